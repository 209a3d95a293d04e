"""The figures of independent populations together. Each counts by its share of the evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from apis_torch.problem.findings import Finding
from apis_torch.sampling.diagnostics import LARGEST_STD_ERROR, judge_deaths, judge_weights
from apis_torch.sampling.pareto import pareto_k
from apis_torch.sampling.summary import Summary

_NEGLIGIBLE = 0.1  # of a state's usual spread


@dataclass
class Pool:
    """Of one series. `particles` includes populations that died out, which have no summary."""

    summaries: Sequence[Summary]
    particles: int

    @cached_property
    def parts(self) -> list[tuple[float, Summary]]:
        return list(zip(self._log_totals().softmax(0).tolist(), self.summaries, strict=True))

    def _log_totals(self) -> Tensor:
        return torch.tensor([one.log_total for one in self.summaries], dtype=torch.float64)

    @property
    def log_evidence(self) -> float:
        return self._log_totals().logsumexp(0).item() - math.log(self.particles)

    @property
    def evidence_error(self) -> float:
        rounding = torch.finfo(self.summaries[0].mean.dtype).eps * abs(self.log_evidence)
        return math.sqrt(self._of_squares("evidence_variance") + rounding**2)

    @property
    def ess(self) -> float:
        return min(1.0, 1 / (self.particles * self._of_squares("path_concentration")))

    @cached_property
    def pareto_k(self) -> float:
        tails = [
            one.tail.cpu() + math.log(share * self.particles / one.particles)
            for share, one in self.parts
            if share
        ]
        return pareto_k(torch.cat(tails), sum(one.tail_of for one in self.summaries))

    def _of_squares(self, name: str) -> float:
        return sum(share**2 * getattr(one, name) for share, one in self.parts)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the standard deviation and the error of the mean, in float64."""
        mean = torch.stack([share * one.mean.double() for share, one in self.parts]).sum(0)
        eps = torch.finfo(self.summaries[0].mean.dtype).eps
        variance, mean_variance = torch.zeros_like(mean), (eps * mean / 4) ** 2
        for share, one in self.parts:
            offset = (one.mean - mean).square()
            variance += share * (one.variance + offset)
            mean_variance += share**2 * (one.mean_variance + one.evidence_variance * offset)
        return mean, variance.sqrt(), mean_variance.sqrt()

    @cached_property
    def relative_std_error(self) -> Tensor:
        """The Monte Carlo error of the standard deviation, as a share of it, `(T, n)`."""
        mean, std, _ = self.moments
        variance, squared = std.square(), torch.zeros_like(mean)
        for share, one in self.parts:
            own = one.variance.double()
            excess = own + (one.mean - mean).square() - variance
            squared += share**2 * (
                one.variance_variance * own.square() + one.evidence_variance * excess.square()
            )
        # The last path of a dying state holds all of its spread, which is then of no interest.
        rounding = torch.finfo(self.summaries[0].mean.dtype).eps * mean.abs()
        scale = std.maximum(_NEGLIGIBLE * std.mean(0)).maximum(rounding / _NEGLIGIBLE**2)
        return (squared.sqrt() / (2 * std * scale)).nan_to_num(0.0, 0.0)

    @property
    def is_enough(self) -> bool:
        """Whether a larger sample has nothing to cure."""
        if not self.summaries or self.doubts(""):
            return False
        return bool(self.relative_std_error.max() <= LARGEST_STD_ERROR)

    def doubts(self, advice: str) -> list[Finding]:
        """About the weights."""
        return judge_weights(
            particles=self.particles,
            effective=1 / self._of_squares("marginal_concentration"),
            evidence_error=self.evidence_error,
            pareto_k=self.pareto_k,
            top_weight=max(share * one.top_weight for share, one in self.parts),
            advice=advice,
        )

    def deaths(self) -> list[Finding]:
        counts = (sum(getattr(s, name) for s in self.summaries) for name in ("broken", "excluded"))
        return judge_deaths(self.particles, *counts)
