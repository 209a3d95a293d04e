"""Quantiles of weighted draws."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from apis_torch.errors import InputError
from apis_torch.problem.blocks import time_blocks

Levels = float | Sequence[float] | Tensor


def as_levels(q: Levels, name: str = "q") -> Tensor:
    refusal = InputError(f"{name} must be a number, or a list of them, from 0 to 1, but is {q!r}.")
    try:
        levels = torch.as_tensor(q, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError, RuntimeError):
        raise refusal from None
    if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise refusal
    return levels


def quantiles(
    draws: Tensor, weights: Tensor | None, q: Levels, points: Tensor | None = None
) -> Tensor:
    """The least draw at which the weight up to it reaches `q`. Draws of weight zero never count.

    Args:
        draws: `(T, N, n)`.
        weights: `(N,)`, or None for equal ones.
        q: One level, which gives `(T, n)`, or several, which give `(len(q), T, n)`.
        points: The places on the first axis to look at; by default all.
    """
    levels = as_levels(q)
    flat, alive = levels.reshape(-1).to(draws.device), None
    if weights is not None:
        alive = None if (weights > 0).all() else weights > 0
        weights = (weights if alive is None else weights[alive]).double()
        weights = None if (weights == weights[0]).all() else weights / weights.sum()
    count = len(draws if points is None else points)
    found = draws.new_empty(count, draws.shape[2], len(flat))
    for block in time_blocks(count if len(flat) else 0, draws[0].numel(), draws):
        values = draws[block if points is None else points[block]].mT
        values = (values if alive is None else values[..., alive]).contiguous()
        found[block] = (
            _unweighted(values, flat) if weights is None else _weighted(values, weights, flat)
        )
    return found.movedim(-1, 0).contiguous() if levels.ndim else found[..., 0]


def _unweighted(values: Tensor, levels: Tensor) -> Tensor:
    ranks = (levels * values.shape[-1] * (1 - 1e-12)).long()
    # On a CPU, numpy sorts many times faster than torch.
    ordered = torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values
    return ordered[..., ranks]


def _weighted(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    order = torch.from_numpy(np.argsort(values.numpy())) if values.is_cpu else values.argsort()
    ladder = weights.expand_as(order).gather(-1, order).cumsum_(-1)
    ranks = torch.searchsorted(ladder, levels * ladder[..., -1:])
    # The last weights may be too small to move the sum.
    ranks[..., levels == 1] = len(weights) - 1
    return values.gather(-1, order.gather(-1, ranks))
