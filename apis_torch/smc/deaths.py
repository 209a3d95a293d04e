"""Paths that break down, or that an observation rules out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.compiler.native import Native, Numbers
from apis_torch.problem.blocks import take
from apis_torch.smc.sampler import Passage

_NEGLIGIBLE = 20.0  # nats below the largest weight


def overflow_limit(like: Tensor) -> float:
    """Far enough below overflow that squares and their sums stay finite."""
    return math.sqrt(torch.finfo(like.dtype).max) / 1e3


def is_sound(x: Tensor) -> Tensor:
    """`(..., N)`, of states `(..., n, N)`."""
    return x.abs().amax(-2) < overflow_limit(x)


def mend(values: Tensor) -> None:
    """In `(..., B, c, N)`, a path that is not finite becomes a copy of a sound one."""
    if not values.numel():
        return
    # A GPU does this after every block, so nothing as large as the values is made.
    limit, axes = overflow_limit(values), (*range(values.ndim - 3), -2)
    broken = ~(torch.maximum(values.amax(axes), -values.amin(axes)) < limit)
    sound = (~broken).to(torch.uint8).argmax(1, keepdim=True)
    stand_in = take(values, sound).nan_to_num(0.0).clamp(-limit, limit)
    torch.where(broken[:, None], stand_in, values, out=values)


@Native
def _all_sound(x: Numbers, gain: Numbers, limit: float) -> int:
    faults = 0
    for series in range(len(x)):
        for state in range(x.shape[1]):
            row = x[series, state]
            for slot in range(len(row)):
                faults += 0 if abs(row[slot]) < limit else 1
        for slot in range(gain.shape[1]):
            faults += 0 if abs(gain[series, slot]) < math.inf else 1
    return faults == 0


class Deaths(NamedTuple):
    """In one block.

    Attributes:
        broken: `(B,)` paths whose state or weight stopped being a finite number.
        excluded: `(B,)` paths with a likelihood of zero.
        mended: Whether any state may have been replaced.
    """

    broken: Tensor
    excluded: Tensor
    mended: bool


def bury(passage: Passage, log_weights: Tensor) -> tuple[Passage, Deaths | None]:
    """Give dead paths the weight zero, and keep their NaN from spreading."""
    passage = passage._replace(end=passage.end.contiguous())  # as a model need not leave it
    x, gain = passage.end, passage.gain[:, 0]
    # Reading a flag back is free on the CPU; on a GPU it would stall the whole loop.
    if x.is_cpu and _all_sound(x, gain, overflow_limit(x)):
        return passage, None
    broken = ~is_sound(x) | ~(gain < math.inf)
    alive = log_weights > -math.inf
    # A guide that is far from home may throw a path out, which says nothing about the model.
    unsteered = alive
    if passage.picks is not None:
        matters = log_weights > log_weights.amax(1, keepdim=True) - _NEGLIGIBLE
        unsteered = matters & (passage.picks[:, 0] == 0)
    deaths = Deaths(
        (unsteered & broken).sum(1),
        (alive & ~broken & gain.isneginf()).sum(1),
        not x.is_cpu or bool(broken.any()),
    )
    if deaths.mended:
        mend(x := x.clone())
    return passage._replace(end=x, gain=gain.masked_fill(broken, -math.inf)[:, None]), deaths
