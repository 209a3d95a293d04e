"""Between two stretches: weigh the particles by the cost-to-go, and resample if that is due."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apis_torch.sampling.sampler import Passage, Sampler
from apis_torch.sampling.weights import systematic, take

RESAMPLE_BELOW = 0.5


@dataclass
class Stage:
    """The end of a stretch, at a grid point. The first stage is the start.

    Attributes:
        end: `(B, n, N)`, the states before resampling.
        picks: See `Passage`.
        weights: `(B, N)`, twisted and in float32. They sum to one in each island.
        log_totals: `(B, components, islands)`: log Σ w ψ for each guide, and in a mixture first
            for the model, whose ψ is 1. −∞ where all paths have died.
        resampled: `(B, islands)`, or None if nobody was.
        ancestors: `(B, N)`, in order.
        passage: All else of the stretch, with dead paths as they were, if that was asked for.
    """

    point: int
    end: Tensor
    picks: Tensor | None
    weights: Tensor
    log_totals: Tensor
    resampled: Tensor | None = None
    ancestors: Tensor | None = None
    passage: Passage | None = None

    def onward(self, tensor: Tensor) -> Tensor:
        """Something `(B, c, N)` of the particles, as those that go on have it."""
        return tensor if self.ancestors is None else take(tensor, self.ancestors)


class Resampler:
    """It resamples on w Σ π ψ / ⟨ψ⟩, so that each component gets its share π of the particles.

    Attributes:
        log_weights: `(B, N)`, float64, without the twist.
    """

    def __init__(
        self, sampler: Sampler, particles: int, islands: int, generator: torch.Generator
    ) -> None:
        problem = sampler.problem
        self.sampler, self.generator = sampler, generator
        self.shape = (problem.batch, islands, particles // islands)
        self.log_weights = problem.like.new_zeros(problem.batch, particles, dtype=torch.float64)
        # Kept apart from the weights, so that an extinct island goes on tracking the data.
        self.extinct = problem.like.new_zeros(problem.batch, islands, 1, dtype=torch.bool)
        self.slots = torch.arange(particles, device=problem.like.device).view(self.shape[1:])
        self.last = torch.tensor(problem.lengths).to(self.slots.device)[:, None] - 1

    def weigh(
        self, point: int, passage: Passage, resample: bool
    ) -> tuple[Stage, dict[str, Tensor]]:
        """The stage, and what the next stretch begins with."""
        shares, twists, size = self.sampler.shares, passage.log_twists, self.shape[2]
        self.log_weights = self.log_weights + passage.gain[:, 0]
        if twists is not None and shares is not None:
            twists = torch.nn.functional.pad(twists, (0, 0, 1, 0))
        joint = self.log_weights[:, None] if twists is None else self.log_weights[:, None] + twists
        terms, totals, log_totals = self._exponentiate(joint)
        if shares is None:
            weights = terms[:, 0].div_(totals[:, 0])
        else:
            weights = terms.mul_(shares[point + 1][..., None, None] / totals).sum(1)
        stage = Stage(point, passage.end, passage.picks, weights.flatten(1), log_totals[..., 0])
        dead = log_totals[:, 0].isneginf()
        if not dead.is_cpu or dead.any():
            weights.masked_fill_(dead, 1 / size)
            self.extinct = self.extinct | dead
            self.log_weights = self.log_weights.view(self.shape).masked_fill(dead, 0.0).flatten(1)
        if resample:
            self._resample(stage, weights)
        given = {"begin": stage.onward(passage.end)}
        if twists is not None and shares is not None:
            levels = shares[point + 1].log()[..., None, None] - log_totals.nan_to_num(neginf=0.0)
            levels = (levels - levels.amax(1, keepdim=True)).to(twists.dtype)
            odds = stage.onward(twists).unflatten(2, self.shape[1:]) + levels
            uniform = torch.empty_like(passage.end[:, :1]).uniform_(generator=self.generator)
            given |= {"log_odds": odds.flatten(2), "uniform": uniform}
        return stage, given

    def _exponentiate(self, joint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        joint = joint.unflatten(2, self.shape[1:])
        peak = joint.amax(-1, keepdim=True).nan_to_num_(neginf=0.0)
        terms = (joint - peak).float().exp_()
        totals = terms.sum(-1, keepdim=True)
        return terms, totals, totals.double().log() + peak

    def _resample(self, stage: Stage, weights: Tensor) -> None:
        size = self.shape[2]
        due = (weights.square().sum(-1) * (RESAMPLE_BELOW * size) > 1) & (stage.point < self.last)
        count = int(due.sum()) if due.is_cpu else None  # reading it would stall a GPU
        if count == 0:
            return
        ancestors = systematic(weights, size, self.generator)
        ancestors = ancestors if self.shape[1] == 1 else ancestors + self.slots[:, :1]
        fresh = self.log_weights - (stage.weights * size).log_()
        if count != due.numel():
            ancestors = torch.where(due[..., None], ancestors, self.slots)
            fresh = fresh.view(self.shape).where(due[..., None], self.log_weights.view(self.shape))
        stage.resampled, stage.ancestors = due, ancestors.flatten(1)
        self.log_weights = fresh.flatten(1).gather(1, stage.ancestors)

    def finish(self, point: int, passage: Passage) -> Stage:
        self.log_weights = self.log_weights + passage.gain[:, 0]
        terms, totals, log_totals = self._exponentiate(self.log_weights[:, None])
        weights = (terms / totals).nan_to_num_(1 / self.shape[2]).flatten(1)
        grouped = self.log_weights.view(self.shape).masked_fill(self.extinct, -math.inf)
        self.log_weights = grouped.flatten(1)
        return Stage(point, passage.end, passage.picks, weights, log_totals[..., 0])
