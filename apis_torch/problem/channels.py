"""The measured part of a series: its values, their names, and which of them are limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .calendar import as_array, as_numbers

_FLAGS = "-1 where the value is an upper limit (<), 1 where it is a lower one (>), and else 0"


def as_values(values: Any, rows: int) -> Tensor:
    """Float64 `(rows, d)`."""
    table = torch.atleast_1d(torch.from_numpy(as_numbers(values, "values")))
    if table.ndim > 2 or len(table) != rows or not table.numel():
        hint = " Time is the first axis: transpose them." if table.shape[1:] == (rows,) else ""
        raise InputError(
            f"Expected values of shape ({rows},) or ({rows}, d), one row for each time; "
            f"got {tuple(table.shape)}.{hint}"
        )
    return table.reshape(rows, -1)


def as_censored(censored: Any, values: Tensor) -> Tensor | None:
    """Int8 flags shaped like `values`, and 0 where those are missing; None if all are 0."""
    if censored is None:
        return None
    raw = as_array(censored, "censored")
    if raw.dtype.kind == "b" and raw.any():
        raise InputError(f"censored must be {_FLAGS}. True does not say which: pass -1 * flags.")
    flags = torch.atleast_1d(torch.from_numpy(as_numbers(raw, "censored")))
    if (flags[:, None] if flags.ndim == 1 else flags).shape != values.shape:
        raise InputError(
            f"censored must have the shape of the values, {tuple(values.shape)}; "
            f"got {tuple(flags.shape)}."
        )
    flags = flags.reshape(values.shape).masked_fill(values.isnan(), 0.0)
    if (wrong := (flags != 0) & (flags.abs() != 1)).any():
        row = int(wrong.nonzero()[0, 0])
        raise InputError(f"censored must be {_FLAGS}; got {flags[wrong][0]:g} at position {row}.")
    return flags.to(torch.int8) if flags.any() else None


def name_of(column: Any) -> str | None:
    """The name that a pandas column or index carries."""
    name = getattr(column, "name", None)
    return name if isinstance(name, str) else None


def channel_names(names: Sequence[str] | None, values: Any, count: int) -> tuple[str, ...]:
    """Those that were given, or else those that `values` carries, or else y0, y1 and so on."""
    if names is None:
        names = getattr(values, "columns", None)
    if names is None:
        return (name_of(values) or "y",) if count == 1 else tuple(f"y{i}" for i in range(count))
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(labels) != count or len(set(labels)) != count:
        raise InputError(f"Expected {count} different names, one per channel; got {list(labels)}.")
    return labels
