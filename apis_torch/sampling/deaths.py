"""Paths that break down, or that an observation rules out."""

import math

import torch
from torch import Tensor

from apis_torch.sampling.sampler import Passage
from apis_torch.sampling.weights import take

_NEGLIGIBLE = 20.0  # nats below the largest weight


def _limit(like: Tensor) -> float:
    """Far enough below overflow that squares and their sums stay finite."""
    return math.sqrt(torch.finfo(like.dtype).max) / 1e3


def is_sound(x: Tensor) -> Tensor:
    """`(..., N)`, of states `(..., n, N)`."""
    return x.abs().amax(-2) < _limit(x)


def mend(values: Tensor) -> None:
    """In `(..., B, c, N)`, a path that is not finite becomes a copy of a sound one."""
    limit = _limit(values)
    broken = ~is_sound(values).reshape(-1, *values.shape[-3::2]).all(0)
    sound = (~broken).to(torch.uint8).argmax(1, keepdim=True)
    stand_in = take(values, sound).nan_to_num(0.0).clamp(-limit, limit)
    values.copy_(torch.where(broken[:, None], stand_in, values))


class Deaths:
    """Gives dead paths the weight zero, counts them, and keeps their NaN from spreading.

    Attributes:
        broken: `(B,)` paths whose state or weight stopped being a finite number.
        excluded: `(B,)` paths with a likelihood of zero.
        troubled: The grid points that end a stretch in which some path may have broken.
    """

    def __init__(self, like: Tensor, batch: int) -> None:
        self.broken, self.excluded = like.new_zeros(2, batch, dtype=torch.long)
        self.troubled: set[int] = set()

    def bury(self, point: int, passage: Passage, log_weights: Tensor) -> Passage:
        x, gain, limit = passage.end, passage.gain[:, 0], _limit(passage.end)
        # Reading a flag back is free on the CPU; on a GPU it would stall the whole loop.
        if x.is_cpu:
            low, high = x.aminmax()
            if max(-low.item(), high.item()) < limit and math.isfinite(gain.sum()):
                return passage
        broken = ~is_sound(x) | ~(gain < math.inf)
        alive = log_weights > -math.inf
        # A guide that is far from home may throw a path out, which says nothing about the model.
        unsteered = alive
        if passage.picks is not None:
            matters = log_weights > log_weights.amax(1, keepdim=True) - _NEGLIGIBLE
            unsteered = matters & (passage.picks[:, 0] == 0)
        self.broken = self.broken + (unsteered & broken).sum(1)
        self.excluded = self.excluded + (alive & ~broken & gain.isneginf()).sum(1)
        if not x.is_cpu or broken.any():
            self.troubled.add(point)
            x = x.clone()
            mend(x)
        return passage._replace(end=x, gain=gain.masked_fill(broken, -math.inf)[:, None])
