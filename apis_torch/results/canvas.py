"""The frame of a figure: its panels, time axis and verdict. Importing this loads matplotlib."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from apis_torch.problem.observations import Observations

ALARM, MUTED = "#b3151b", "#555555"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # names come from users' files
_LINE, _LETTERS_PER_INCH = 0.17, 15  # inches per line of the header, and its letters
_GAP = 0.06
_MOST_WARNINGS = 4


class Picture(Figure):
    """A figure that pyplot does not hold on to, yet which a notebook displays."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=cast(Any, lambda *_, **__: self))
        pyplot.show()


def framed(
    width: float,
    height: float,
    reliable: bool,
    diagnostics: str,
    warnings: Sequence[str],
    footer: float,
) -> Figure:
    """So many inches of room for panels, under the verdict."""
    notes = _wrapped(warnings, int(width * _LETTERS_PER_INCH))
    header = 0.36 + _LINE * len(notes)
    height += header + footer
    figure = Picture(figsize=(width, height), dpi=110)
    room = (0, footer / height, 1, 1 - (header + _GAP + footer) / height)
    figure.set_layout_engine("constrained", rect=room)
    _write_header(figure, header, reliable, diagnostics, notes)
    return figure


def lay_out(
    panels: int,
    data: Observations,
    reliable: bool,
    diagnostics: str,
    warnings: Sequence[str],
    *,
    one_column: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Empty panels, in columns that read downwards, under the verdict and above a legend's room."""
    columns = 1 if panels <= 4 or one_column else 2 if panels <= 12 else 3 if panels <= 21 else 4
    rows = math.ceil(panels / columns)
    width = (8.0, 11.0, 13.5, 16.0)[columns - 1]
    height = 0.5 + max(2.9, rows * (1.7 if columns == 1 else 1.35))
    figure = framed(width, height, reliable, diagnostics, warnings, footer=0.32)
    grid = figure.add_gridspec(rows, columns)
    axes: list[Axes] = []
    for index in range(panels):
        place = grid[index % rows, index // rows]
        ax = figure.add_subplot(place, sharex=axes[0] if axes else None)
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0.015)
        ax.tick_params(labelsize=9)
        if index % rows == rows - 1:
            ax.set_xlabel(_time_label(data), **LITERAL)
        elif index < panels - 1:
            ax.tick_params(labelbottom=False)
            ax.xaxis.get_offset_text().set_visible(False)
        axes.append(ax)
    _set_time_ticks(axes[0], data, most=10 if columns == 1 else 6)
    return figure, axes


def add_legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    """Under the panels, which make room for any line after the first."""
    figure.legend(handles, labels, loc="lower center", ncols=4, frameon=False, fontsize=9)
    engine = cast(Any, figure.get_layout_engine())
    left, bottom, width, height = engine.get()["rect"]
    more = (len(labels) - 1) // 4 * (_LINE + _GAP) / figure.get_figheight()
    engine.set(rect=(left, bottom + more, width, height - more))


def positions(times: Tensor, data: Observations) -> np.ndarray:
    """Where times lie on the axis."""
    if data.calendar is None:
        return times.numpy()
    stamps = data.calendar.to_dates(times)
    return dates.date2num((stamps if stamps.tz is None else stamps.tz_convert(None)).to_numpy())


def label(ax: Axes, name: str) -> None:
    lines = textwrap.wrap(name, 20, max_lines=3, placeholder="…")
    ax.set_ylabel("\n".join(lines), **LITERAL)


def _time_label(data: Observations) -> str:
    name = data.time_name if len(data.time_name) <= 40 else f"{data.time_name[:39]}…"
    if data.calendar is not None:
        return f"{name} ({data.calendar.zone})" if data.calendar.zone else name
    unit = data.time_unit
    return f"{name} ({unit}s)" if unit and unit not in name.lower() else name


def _set_time_ticks(ax: Axes, data: Observations, most: int) -> None:
    if data.calendar is None:
        ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
        return
    zone = data.calendar.to_dates([0.0]).tz
    ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=most + 2)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def _wrapped(warnings: Sequence[str], letters: int) -> list[str]:
    lines = [line for text in warnings[:_MOST_WARNINGS] for line in textwrap.wrap(text, letters)]
    more = len(warnings) - _MOST_WARNINGS
    return [*lines, f"… and {more} more: print the result."] if more > 0 else lines


def _write_header(
    figure: Figure, header: float, reliable: bool, diagnostics: str, notes: list[str]
) -> None:
    width, height = figure.get_size_inches()

    def write(x: float, depth: float, text: str, color: str, **style: Any) -> None:
        color = color if reliable else "white"
        figure.text(x, 1 - depth / height, text, color=color, va="center", **style, **LITERAL)

    if not reliable:
        corner, frame = (0, 1 - header / height), figure.transFigure
        figure.add_artist(Rectangle(corner, 1, header / height, color=ALARM, transform=frame))
    margin = 0.12 / width
    verdict = "reliable" if reliable else "NOT RELIABLE"
    write(margin, 0.18, verdict, "#1b6e3c", weight="bold", size=10 if reliable else 13)
    write(1 - margin, 0.18, diagnostics, MUTED, ha="right", size=9)
    for index, line in enumerate(notes):
        write(margin, 0.4 + _LINE * index, line, "#8a5200", size=8.5)
