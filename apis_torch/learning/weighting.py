"""How much each particle counts in the update of each guide, at each step."""

import torch
from torch import Tensor

from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.sampling.rollout import Rollout


class Weighting:
    """A guide learns from the particles that picked it, so by its responsibility for them.

    Args:
        rollout: The pass.
        posterior: `(stages or 1, B, N)`, the weights α of each stage's particles.
        before: The same as they were when each stretch began. These know nothing of its noise, so
            any multiple of them may be taken off α; the best leaves no noise at the optimum.

    Attributes:
        weights: `(stages or 1, M, N)`, summing to one for each member that anybody picked.
        stage: `(K,)`, the place in `weights` of each step.
    """

    def __init__(
        self,
        rollout: Rollout,
        posterior: Tensor,
        before: Tensor | None = None,
        ranks: Ranks = ALONE,
    ) -> None:
        self.rollout, self.ranks = rollout, ranks
        self.guides, like = rollout.stepper.sampler.guides, rollout.stages[0].end
        self.weights = self.centred = self._by_guide(posterior).to(like.dtype)
        self.before = None if before is None else self._by_guide(before).to(like.dtype)
        if (past := self.before) is not None:
            overlap = (self.weights * past).sum(-1) / past.square().sum(-1).clamp_min(1e-30)
            self.centred = torch.addcmul(self.weights, overlap[..., None], past, value=-1)
        ends = torch.tensor([stage.point for stage in rollout.stages])
        stage = torch.bucketize(torch.arange(int(ends[-1])), ends, right=True)
        self.stage = stage.clamp_max(len(self.weights) - 1).to(like.device)

    def _by_guide(self, weights: Tensor) -> Tensor:
        picks = [stage.picks for stage in self.rollout.stages if stage.picks is not None]
        if not picks:
            return weights
        guides = torch.arange(1, self.guides + 1, device=weights.device)[:, None]
        own = (weights[:, :, None] * (torch.stack(picks) == guides)).flatten(1, 2)
        return own / self.ranks.sum(own.sum(-1, keepdim=True)).clamp_min(1e-30)

    def of_members(self, values: Tensor, axis: int = 1) -> Tensor:
        """Something of each series, once for each of its guides."""
        return values if self.guides == 1 else values.repeat_interleave(self.guides, axis)

    def recorded(self, name: str, steps: slice | Tensor) -> Tensor:
        return self.of_members(self.rollout.recorded[name][steps])

    def __call__(self, steps: slice | Tensor) -> tuple[Tensor, Tensor]:
        """α and its centred form at these steps, `(L or 1, M, 1, N)`."""
        stages = self.stage[steps] if len(self.weights) > 1 else slice(None)
        return self.weights[stages][:, :, None], self.centred[stages][:, :, None]

    def effective_paths(self) -> Tensor:
        """`(K, M)`."""
        squares = self.ranks.sum(self.weights.square().sum(-1))
        return 1 / squares.where(squares > 0, 1.0)[self.stage]
