"""Whether a filter has found a part of the posterior that a sampler would never reach."""

import math

import torch
from torch import Tensor

from apis_torch.guides.filtering import Filtered
from apis_torch.learning.coverage import Coverage
from apis_torch.learning.pilot import Pilot
from apis_torch.problem.findings import Finding

_NOTABLE = 0.02  # of the posterior


def steepest_rise(log_weights: Tensor) -> Tensor:
    """The most that a path gains over any run of stretches, which are the first axis."""
    running = log_weights.clamp(-1e6, 1e6).cumsum(0)
    return (running - running.cummin(0).values.clamp_max(0.0)).amax(0)


def lost_shares(pilot: Pilot, filtered: Filtered, particles: int, resamples: bool) -> Tensor:
    """`(B,)`: the part of the posterior that is out of reach.

    A path is, if once drawn it would outweigh all other particles together.
    """
    coverage = Coverage(pilot, filtered.paths)
    gains = coverage.log_weights(coverage.present_shares())
    excess = steepest_rise(gains) if resamples else gains.sum(0)
    evidence = filtered.log_evidence.masked_fill(excess < math.log(particles), -math.inf)
    lost = evidence.logsumexp(1) - math.log(evidence.shape[1]) - pilot.log_evidence
    return torch.sigmoid(lost)


def lost_modes(
    pilot: Pilot, filtered: Filtered, particles: int, resamples: bool, advice: str
) -> dict[int, list[Finding]]:
    shares = lost_shares(pilot, filtered, particles, resamples)
    return {
        series: [
            Finding(
                f"A bootstrap filter found paths that the controller does not reach, and they hold "
                f"about {share:.0%} of the posterior: a lost mode. {advice}",
                grave=True,
            )
        ]
        for series, share in enumerate(shares.tolist())
        if share > _NOTABLE
    }
