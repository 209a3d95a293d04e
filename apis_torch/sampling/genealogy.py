"""What a resampled population says about each time, and how far that can be trusted.

After many resamplings the final paths share few ancestors. But once the state has forgotten a
time, later weights say nothing new about it, so that time is summarised with the weights as they
stood then. A state that never forgets, such as a constant, gets the final weights.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apis_torch.sampling.resampling import Stage
from apis_torch.sampling.weights import family_sums

_MOST_CORRELATION = 0.2


class Generation(NamedTuple):
    """A stage of one series: states `(n, N)`, weights `(N,)`, and the next one's parents."""

    states: Tensor
    weights: Tensor
    ancestors: Tensor | None


def generations(stages: Sequence[Stage], series: int) -> list[Generation]:
    flags = [stage.resampled[series, 0] for stage in stages if stage.resampled is not None]
    did = iter(torch.stack(flags).tolist() if flags else ())
    return [
        Generation(
            stage.end[series],
            stage.weights[series],
            stage.ancestors[series] if stage.ancestors is not None and next(did) else None,
        )
        for stage in stages
    ]


def correlation(earlier: Tensor, later: Tensor, weights: Tensor) -> Tensor:
    """The largest correlation between any two coordinates of states `(..., n, N)`."""

    def standardised(x: Tensor) -> Tensor:
        x = x - x[..., :1]
        x = (x - x @ weights[..., None]) * weights.sqrt()[..., None, :]
        return x / x.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)

    return (standardised(earlier) @ standardised(later).mT).abs().amax((-2, -1))


def forgetting_stages(stages: Sequence[Generation], tolerated: float = 0.0) -> list[int]:
    """Stages such that the state at each has forgotten the state at the one before.

    Their correlation is then no more than chance would give, or than is `tolerated`.
    """
    (n, count), marks, wait = stages[0].states.shape, [0], 1.0
    if not stages[0].states.is_cpu:  # each test would stall a GPU
        stages = list(_moved(stages))
    identity = torch.arange(count)
    origin, chance_level = identity, 1 + math.sqrt(2 * math.log(2 * n**2))
    for index in range(1, len(stages) - 1):
        if (ancestors := stages[index - 1].ancestors) is not None:
            origin = origin.index_select(0, ancestors)
        lag = index - marks[-1]
        if lag < wait:
            continue
        states, weights = stages[index].states, stages[index].weights
        earlier = stages[marks[-1]].states.index_select(1, origin)
        chance = (chance_level * family_sums(weights, origin).norm()).clamp(max=_MOST_CORRELATION)
        if correlation(earlier, states, weights.to(states.dtype)) < chance.clamp_min(tolerated):
            marks.append(index)
            origin, wait = identity, 0.7 * lag
        else:
            wait = 1.2 * lag
    return [*marks, len(stages) - 1]


def _moved(stages: Sequence[Generation]) -> Iterator[Generation]:
    """To the CPU, in three transfers."""
    parents = [stage.ancestors for stage in stages if stage.ancestors is not None]
    ancestors = iter(torch.stack(parents).cpu() if parents else ())
    states, weights = (torch.stack(column).cpu() for column in list(zip(*stages, strict=True))[:2])
    for stage, x, w in zip(stages, states, weights, strict=True):
        yield Generation(x, w, None if stage.ancestors is None else next(ancestors))


def follow_families(
    stages: Sequence[Any], marks: Sequence[int], founders: Tensor
) -> tuple[list[Tensor], Tensor]:
    """Each stage's family labels, which are in order, and the variance of the log-evidence.

    Families are independent, so the variance is the sum of squares of the weight that each gained.
    They are founded anew at every mark, with one period of overlap, before they can die out.
    `founders` labels the particles that are independent at such a time. It needs each stage's
    `weights` and `ancestors` alone, which may have an axis of series.
    """
    even = torch.full_like(stages[0].weights, 1 / founders.shape[-1])
    older = newer = founders
    older_gain, newer_gain, before = torch.zeros_like(even), torch.zeros_like(even), even
    variance = counted = even.new_zeros((), dtype=torch.float64)
    labels, marked = [], set(marks)
    for index, stage in enumerate(stages):
        labels.append(older)
        if index in marked or stage.ancestors is not None:
            gain, before = stage.weights - before, stage.weights
            older_gain.scatter_add_(-1, older, gain)
            newer_gain.scatter_add_(-1, newer, gain)
        if index in marked:
            variance = variance + older_gain.square().sum(-1) - counted
            counted = newer_gain.square().sum(-1)
            older, older_gain = newer, newer_gain
            newer, newer_gain = founders, torch.zeros_like(even)
        if stage.ancestors is not None:
            older, newer = (family.gather(-1, stage.ancestors) for family in (older, newer))
            before = even
    return labels, variance.clamp_min(0.0)


def smoothing_weights(stages: Sequence[Any], marks: Sequence[int]) -> Iterator[tuple[int, Tensor]]:
    """For the stages up to each mark, the weights of their descendants at the next mark.

    The stages are as for `follow_families`.
    """
    for place, mark in enumerate(marks):
        source = marks[min(place + 1, len(marks) - 1)]
        weights = stages[source].weights
        for index in range(source, marks[place - 1] if place else -1, -1):
            if index < source and (ancestors := stages[index].ancestors) is not None:
                weights = family_sums(weights, ancestors)
            if index <= mark:
                yield index, weights
