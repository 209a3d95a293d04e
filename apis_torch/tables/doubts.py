"""Warnings about a table that can be read, but probably does not mean what it then says."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import warn
from . import names
from .cells import label
from .table import Column, Table


def ranks(times: Any) -> np.ndarray:
    """The place of each time among the distinct ones, whether numbers, dates or durations."""
    return np.unique(np.asarray(times), return_inverse=True)[1]


def warn_of_pooling(table: Table, order: np.ndarray, advice: str) -> bool:
    """Warn if a column labels groups of rows whose times overlap, and say whether one does."""
    for column in table.columns:
        if names.names_identifier(column.name) and 1 < len(set(column.cells)) < len(column.cells):
            groups = table.groups(column).values()
            spans = sorted((order[rows].min(), order[rows].max()) for rows in groups)
            if any(later[0] <= earlier[1] for earlier, later in pairwise(spans)):
                warn(
                    f"{table.source}: the rows of every {column.name!r} are read as one series. "
                    + advice.format(column.name)
                )
                return True
    return False


def warn_of_jumps(
    table: Table, time: list[Column], order: np.ndarray, groups: Iterable[list[int]]
) -> None:
    """Shuffled rows are just sorted, but a time that starts again is only part of the time."""
    steps = [pair for rows in groups for pair in pairwise(rows)]
    before, after = np.array(steps, dtype=int).reshape(-1, 2).T
    moves = order[after] - order[before]
    jumps = moves < 0 if np.sign(moves).sum() >= 0 else moves > 0  # the newest may come first
    if not jumps.any():
        return

    def in_step(changes: np.ndarray) -> bool:
        return changes[jumps].all() and changes.sum() <= min(3 * jumps.sum(), len(moves) / 2)

    cause, advice = None, "If it is only part of the time, name all parts with time=[...]."
    for column in table.columns:
        cells = np.array(column.cells, dtype=object)
        if column not in time and in_step(cells[after] != cells[before]):
            cause = f"where {column.name!r} changes"
            advice += f" If {column.name!r} labels series, use read_series."
            break
    lines = np.array(table.lines)
    if not cause and table.has_breaks and in_step(lines[after] - lines[before] > 1):
        cause, advice = "after a break", "If another table starts there, give it a file of its own."
    wraps = (2 * np.abs(moves[jumps]) > order.max()).all() and 2 * jumps.sum() < len(moves)
    if not cause and len(time) == 1 and names.names_cycle(time[0].name) and wraps:
        cause = "as if its count began again"
    if cause:
        step = int(jumps.argmax())
        start, end = (label(time[-1].cells[rows[step]]) for rows in (before, after))
        warn(
            f"{table.where(time[-1], after[step])}: the time jumps from {start} to {end} {cause}, "
            f"and the rows are sorted all the same. {advice}"
        )


def warn_of_wrapping(
    table: Table, column: Column, degrees: np.ndarray, order: np.ndarray, groups: list[list[int]]
) -> None:
    """Warn if a longitude passes from one end of its range to the other."""
    if not names.names_longitude(column.name) or (np.abs(degrees) > 360).any():
        return
    for group in groups:
        rows = np.array(group)[np.argsort(order[group], kind="stable")]
        rows = rows[~np.isnan(degrees[rows])]
        if (wraps := np.abs(np.diff(degrees[rows])) > 180).any():
            before, after = rows[wraps.argmax() :][:2]
            warn(
                f"{table.where(column, after)}: the longitude wraps from {degrees[before]:g} to "
                f"{degrees[after]:g}, which a model takes for a leap around the globe. Project the "
                "positions, or apply numpy.unwrap(longitude, period=360)."
            )
            return
