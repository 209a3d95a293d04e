"""Warnings about a table that can be read, but probably does not mean what it then says."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import warn
from . import names
from .table import Table


def warn_of_pooling(table: Table, times: Any, advice: str) -> None:
    """Warn if a column labels groups of rows whose times overlap."""
    values = np.unique(np.asarray(times), return_inverse=True)[1]
    for column in table.columns:
        if names.names_identifier(column.name) and 1 < len(set(column.cells)) < len(column.cells):
            groups = table.groups(column).values()
            spans = sorted((values[rows].min(), values[rows].max()) for rows in groups)
            if any(later[0] <= earlier[1] for earlier, later in pairwise(spans)):
                warn(
                    f"{table.source}: the rows of every {column.name!r} are read as one series. "
                    + advice.format(column.name)
                )
                return
