"""The look that all figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

COLOURS = {
    "Paper": "#d55e00",
    "Auto": "#7b3294",
    "FS": "#009e73",
    "FFBSi": "#0072b2",
    "FFBSi, all N": "#56b4e9",
}


@contextmanager
def figure(
    folder: Path, number: int, columns: int = 1, rows: int = 1, **options: Any
) -> Iterator[Any]:
    """Yields the axes, and saves them as figure_<number>.png."""
    canvas = Figure(figsize=(2.2 + 3.4 * columns, 0.6 + 2.7 * rows), layout="constrained")
    axes = canvas.subplots(rows, columns, **options)
    yield axes
    entries = {}
    for axis in canvas.axes:
        axis.spines[["top", "right"]].set_visible(False)
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        canvas.legend(
            entries.values(), entries, loc="outside right center", frameon=False, fontsize=8
        )
    canvas.savefig(folder / f"figure_{number}.png", dpi=90)
