"""A small run of the present sampler, and what it shows."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import torch
from torch import Tensor

from apis_torch.sampling.genealogy import (
    follow_families,
    forgetting_stages,
    generations,
    smoothing_weights,
)
from apis_torch.sampling.rollout import Rollout, roll_out
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.weights import log_mean

_FAMILY_LIFE = 15.0  # the variance over which families are followed
_FORGOTTEN = 0.35  # correlation
_LAG = 1.5  # a stage is weighted by what follows it, until this much variance has built up


class Pilot:
    """A small rollout, and what it says of its sampler.

    Attributes:
        growth: `(stages, B)`, the variance (N times that of the log-evidence) that each stage adds.
        divergence: `(B,)`, KL(posterior ‖ sampler), which is less noisy than the variance.
    """

    def __init__(self, rollout: Rollout) -> None:
        self.rollout, self.sampler, stages = rollout, rollout.stepper.sampler, rollout.stages
        islands = stages[0].log_totals.shape[2]
        weights = torch.stack([stage.weights for stage in stages]).unflatten(2, (islands, -1))
        never = torch.zeros_like(weights[0, ..., 0], dtype=torch.bool)
        renewed = torch.stack([never if s.resampled is None else s.resampled for s in stages])
        dead = torch.stack([stage.log_totals[:, 0].isneginf() for stage in stages])
        size = weights.shape[-1]

        def added(held: Tensor, if_dead: float) -> Tensor:
            held = held.double().masked_fill(dead, if_dead)
            return (
                held - torch.nn.functional.pad((held * ~renewed)[:-1], (0, 0, 0, 0, 1, 0))
            ).mean(-1)

        growth = added(weights.square().sum(-1) * size - 1, size)
        self.growth, self.variance = growth.clamp_min(0.0), growth.sum(0).clamp_min(0.0)
        logs = (weights * size).clamp_min_(1e-30).log_()
        self.divergence = added(logs.mul_(weights).sum(-1), math.log(size)).sum(0).clamp_min(0.0)
        self.log_evidence = log_mean(rollout.log_weights)

    @classmethod
    def run(
        cls,
        sampler: Sampler,
        particles: int,
        stops: Sequence[int],
        *,
        record: Collection[str] = (),
        recall: Collection[str] = (),
        resample: bool = True,
    ) -> "Pilot":
        return cls(
            roll_out(
                sampler,
                particles,
                stops=stops,
                resample=resample,
                record=["passages", *record],
                recall=recall,
            )
        )

    def marks(self, variance: float) -> list[int]:
        """Stages between which about this much variance builds up, and the last."""
        found, total = [], 0.0
        for index, growth in enumerate(self.growth.amax(1).tolist()[:-1]):
            total += growth
            if total >= variance:
                found.append(index)
                total = 0.0
        return [*found, len(self.growth) - 1]

    def stops(self, variance: float) -> list[int]:
        return [self.rollout.stages[index].point for index in self.marks(variance)[:-1]]

    @cached_property
    def weights(self) -> Tensor:
        """`(stages, B, N)`: of each stage's particles, given the data for some time after it."""
        if self.sampler.shares is None:
            return self.weights_within(self.marks(_LAG))
        # The share that a mixture gives the model knows nothing of the data to come.
        return self.weights_within(self.forgotten[1:])

    @cached_property
    def forgotten(self) -> list[int]:
        """Stages such that the state at each has mostly forgotten that at the one before."""
        stages, lengths = self.rollout.stages, self.sampler.problem.lengths
        return forgetting_stages(generations(stages, lengths.index(max(lengths))), _FORGOTTEN)

    def weights_within(self, marks: Sequence[int]) -> Tensor:
        found = dict(smoothing_weights(self.rollout.stages, marks))
        return torch.stack([found[index] for index in range(len(found))])

    def local_weights(self) -> tuple[Tensor, Tensor]:
        """As `weights`, but only until the state forgets a stage; and as its stretch began."""
        stages = self.rollout.stages
        even = torch.full_like(stages[0].weights, 1 / stages[0].weights.shape[-1])
        before = [
            s.weights if s.resampled is None else even.where(s.resampled, s.weights) for s in stages
        ]
        marks = sorted({*self.forgotten[1:], *self.marks(_LAG)})
        return self.weights_within(marks), torch.stack([even, *before[:-1]])

    @cached_property
    def lasting_variance(self) -> Tensor:
        """`(B,)`, with what comes of a slow state favouring the same families again and again."""
        if self.rollout.stages[0].log_totals.shape[2] > 1:  # families are followed in one island
            return self.variance
        founders = self.rollout.beginning.noise.labels.long() // 2
        if self.sampler.shares is not None:  # much of whose growth is in particles that go nowhere
            marks = [*self.forgotten[2:-1:2], self.forgotten[-1]]
            return follow_families(self.rollout.stages, marks, founders)[1] * founders.shape[1]
        _, variance = follow_families(self.rollout.stages, self.marks(_FAMILY_LIFE), founders)
        return torch.maximum(variance * founders.shape[1], self.variance)
