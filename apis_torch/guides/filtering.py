"""First paths, from a bootstrap filter whose islands cannot crowd each other out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.guides.marginals import Paths
from apis_torch.problem.problem import Problem
from apis_torch.sampling.rollout import Beginning, Rollout, roll_out
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.weights import log_mean, systematic, take

PATH_RECORDS = ("states", "shocks")
_ISLANDS, _ISLAND = 16, 64
_AFFORDABLE = 3e7  # states simulated, beyond which the islands are half as large
_VARIANCE_PER_STOP = 1.0
_SCOUTS = 4  # islands that each begin in their own part of the start
_REACH = 2.5  # by which the two outer ones are stretched into its tails
_TRIED_ROWS = 50


class Filtered(NamedTuple):
    """What the islands of a bootstrap filter found.

    Attributes:
        paths: One from each island, the island of greatest evidence first.
        log_evidence: `(B, islands)`, in that order.
        width: `(T, B, n)`, half the spread of an island's particles.
    """

    paths: Paths
    log_evidence: Tensor
    width: Tensor


def run_filter(problem: Problem, islands: int = _ISLANDS) -> tuple[Filtered, Rollout]:
    numbers = problem.batch * problem.states * problem.points * islands * _ISLAND
    size = 2 * _ISLAND if islands == 1 else _ISLAND if numbers < _AFFORDABLE else _ISLAND // 2
    sampler = Sampler(problem)
    start, owed = _spread_start(problem, islands, size)
    rollout = roll_out(
        sampler,
        Beginning.draw(sampler, islands * size, start=start),
        stops=_stops(problem),
        islands=islands,
        record=["passages"],
        recall=PATH_RECORDS,
    )
    # Settled only now, or the first resampling would undo the stretch.
    slots = torch.arange(islands * size, device=owed.device).expand_as(owed)
    owed = owed.gather(1, rollout.lineage(slots)[0])
    rollout.log_weights = rollout.log_weights + owed
    grouped = (problem.batch, islands, size)
    log_evidence, order = log_mean(rollout.log_weights.view(grouped)).sort(1, descending=True)
    weights = (
        (rollout.stages[-1].weights.log() + owed).view(grouped).softmax(-1).nan_to_num(1 / size)
    )
    chosen = systematic(weights, 1)[..., 0]
    lineage = rollout.lineage(chosen.gather(1, order) + size * order)
    # Beside each stage's ancestors go some particles of the best island, for their spread.
    neighbours = size * order[:, :1] + torch.arange(0, size, size // 16, device=order.device)
    traced = rollout.trace(PATH_RECORDS, [torch.cat([own, neighbours], 1) for own in lineage])
    paths = Paths(*(traced[name][..., :islands].contiguous() for name in Paths._fields))
    return Filtered(paths, log_evidence, traced["states"][..., islands:].std(-1) / 2), rollout


def _spread_start(problem: Problem, islands: int, size: int) -> tuple[Tensor, Tensor]:
    """Draws of the start, sorted among a few islands, lest the likelier mode take them all.

    A mode far out in a Gaussian start may hold little of the posterior and much of its variance, so
    the outer islands reach out for it. With the log-weights that this owes, `(B, N)`, the islands'
    mean evidence is that of plain draws.
    """
    start = problem.start()
    x = start.draw(problem.batch, islands * size)
    owed = torch.zeros_like(x[:, 0], dtype=torch.float64)
    scouts = x[..., : _SCOUTS * size]
    spread = problem.emptied(0, scouts.clone()).std(-1, keepdim=True)
    across = torch.where(spread > 0, 1 / spread, 0.0)
    scouts.copy_(take(scouts, (scouts * across).sum(1).argsort(-1)))
    if start.is_gaussian and islands > _SCOUTS:
        along = start.moments()[1].to(x) @ across
        along = (along / (along * across).sum(1, keepdim=True)).nan_to_num(0.0)
        place, last = (scouts * across).sum(1, keepdim=True), (_SCOUTS - 1) * size
        for island, edge in ((slice(size), size), (slice(last, last + size), last - 1)):
            before = start.log_density(x[..., island])
            x[..., island] += (_REACH - 1) * along * (place[..., island] - place[..., edge, None])
            owed[:, island] = start.log_density(x[..., island]) - before + math.log(_REACH)
        owed *= along.any(1)
    return problem.emptied(0, x), owed


def _stops(problem: Problem) -> list[int]:
    """Every row; or, of many weak ones, as few as the first would need."""
    points = problem.rows.observed_points()
    if len(points) < 4 * _TRIED_ROWS:
        return points
    early = roll_out(Sampler(problem.beginning(points[_TRIED_ROWS])), 256, stops=points)
    flags = [stage.resampled.any() for stage in early.stages if stage.resampled is not None]
    needed = int(torch.stack(flags).sum()) if flags else 0  # each after a variance of about 1
    return points[:: max(int(_VARIANCE_PER_STOP * _TRIED_ROWS / (needed + 1)), 1)]
