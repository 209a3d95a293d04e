"""The pair plot. Importing this loads matplotlib."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from apis_torch.errors import InputError
from apis_torch.results.canvas import LITERAL, framed

_MOST_SHOWN = 12
_COLOUR = "#1f5fa8"


def choose(labels: list[str], wanted: str | Sequence[str] | None) -> list[int]:
    if wanted is None:
        return list(range(min(len(labels), _MOST_SHOWN)))
    columns = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        found = [i for i, label in enumerate(labels) if name in (label, label.split("[")[0])]
        if not found:
            raise InputError(f"{name!r} is none of the parameters: {', '.join(labels)}.")
        columns += found
    return columns


def plot_pairs(
    draws: Tensor, labels: list[str], reliable: bool, diagnostics: str, warnings: Sequence[str]
) -> Figure:
    values, count = draws.double().numpy(), len(labels)
    side = max(4.5, min(1.9 * count, 3 + 1.1 * count))
    figure = framed(max(side, 6.0), side, reliable, diagnostics, warnings, footer=0.05)
    low, high = np.quantile(values, [0.002, 0.998], axis=0)
    margin = 0.08 * (high - low) + 1e-9 * (1 + abs(high))
    limits = list(zip(low - margin, high + margin, strict=True))
    grid = figure.add_gridspec(count, count)
    for row in range(count):
        for column in range(row + 1):
            ax = figure.add_subplot(grid[row, column])
            if row == column:
                ax.hist(values[:, row], 30, range=limits[row], color=_COLOUR, alpha=0.75)
                ax.set_yticks([])
                ax.spines["left"].set_visible(False)
            else:
                ax.plot(*values[:, [column, row]].T, ".", color=_COLOUR, ms=2.5, alpha=0.35, mew=0)
                ax.set_ylim(limits[row])
                ax.yaxis.set_major_locator(MaxNLocator(3))
            ax.set_xlim(limits[column])
            ax.xaxis.set_major_locator(MaxNLocator(3))
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
            if row == count - 1:
                ax.set_xlabel(labels[column], fontsize=9, **LITERAL)
            if column == 0 and row:
                ax.set_ylabel(labels[row], fontsize=9, **LITERAL)
    return figure
