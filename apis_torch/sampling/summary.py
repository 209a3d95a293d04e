"""What is kept of one population of particles once its buffer is reused."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apis_torch.problem.blocks import room, time_blocks
from apis_torch.problem.devices import moved
from apis_torch.sampling import genealogy
from apis_torch.sampling.genealogy import Generation
from apis_torch.sampling.pareto import tail_length
from apis_torch.sampling.rollout import Rollout
from apis_torch.sampling.weights import family_sums, systematic

_MOST_GROUPS = 256  # of families, whose scatter gives an error; it is then itself off by 4%
_LONGER_BLOCKS = 8  # than usual, or threads would spend their time waiting for Python's lock


@dataclass(frozen=True)
class Keep:
    """How much of a population to keep.

    Attributes:
        paths: How many whole paths; None for all, with their weights.
        points: The grid points at which paths are kept; None for all.
        cloud: How many draws per grid point for quantiles, if the paths cannot serve.
        needs_cloud: Whether they cannot, even without resampling.
        in_place: Whether the rollout's buffer is ours to keep.
    """

    paths: int | None
    points: Tensor | None
    cloud: int
    needs_cloud: bool = False
    in_place: bool = False


@dataclass
class Summary:
    """One population of one series. Weights sum to one within it."""

    particles: int
    log_total: float  # the log of the sum of its raw weights
    evidence_variance: float  # relative
    mean: Tensor  # (T, n)
    variance: Tensor
    mean_variance: Tensor  # the squared Monte Carlo error of the mean
    variance_variance: Tensor  # and that of the variance, relative to it
    path_concentration: float  # Σ w² over the ancestors at the first time
    marginal_concentration: float  # the largest Σ w² over families, at any time
    top_weight: float
    tail: Tensor  # the largest log-weights
    tail_of: int
    resamplings: int
    broken: int
    excluded: int
    paths: Tensor  # (kept times, n, M)
    path_weights: Tensor
    cloud: Tensor | None  # (T, n, C), equally weighted

    def to(self, device: torch.device | str) -> "Summary":
        values: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        return Summary(**moved(values, torch.device(device)))

    def thinned(self, keep: Keep) -> "Summary":
        """With no more paths than `keep` allows, now that the sample has grown."""
        chosen, weights = _kept_paths(self.path_weights, keep.paths, None)
        cloud = self.cloud
        if cloud is not None and cloud.shape[-1] > keep.cloud:
            cloud = cloud[..., systematic(cloud.new_ones(cloud.shape[-1]), keep.cloud)]
        paths = self.paths if chosen is None else self.paths[..., chosen]
        return replace(self, paths=paths, path_weights=weights, cloud=cloud)


def summarise(
    rollout: Rollout, series: int, points: int, keep: Keep, *, fixed_lag: bool = True
) -> Summary | None:
    """One series of the batch, over its `points` grid points; None if every path died."""
    log_weights = rollout.log_weights[series]
    log_total = log_weights.logsumexp(0).item()
    if not math.isfinite(log_total):
        return None
    weights, count = (log_weights - log_total).exp(), len(log_weights)
    stages = genealogy.generations(rollout.stages, series)
    resampled = [stage for stage in stages if stage.ancestors is not None]
    marks = genealogy.forgetting_stages(stages) if resampled and fixed_lag else [len(stages) - 1]
    founders = rollout.beginning.noise.labels[0].long() // 2
    if resampled:
        labels, evidence_variance = genealogy.follow_families(stages, marks, founders)
        pooled = torch.cat([stage.weights for stage in [*resampled, stages[-1]]])
    else:
        labels, pooled = [founders] * len(stages), weights
        evidence_variance = family_sums(weights - 1 / count, founders).square().sum()
    tail = _largest(pooled, tail_length(len(pooled)) + 1) if resampled else weights
    generator = torch.Generator(weights.device).manual_seed(
        rollout.beginning.noise.key + 1 + series
    )
    chosen, path_weights = _kept_paths(weights, keep.paths, generator)
    gatherer = _Gatherer(rollout, series, points, keep, stages, chosen, generator)
    concentrations = []
    smoothing = genealogy.smoothing_weights(stages, marks)
    for index, own in smoothing if resampled else ((i, weights) for i in range(len(stages))):
        gatherer.add(index, own, labels[index])
        concentrations.append(
            (family_sums(own, labels[index]) if resampled else own).square().sum()
        )
    ancestral = weights
    for stage in reversed(resampled):
        assert stage.ancestors is not None
        ancestral = family_sums(ancestral, stage.ancestors)
    return Summary(
        particles=count,
        log_total=log_total,
        evidence_variance=float(evidence_variance),
        mean=gatherer.mean,
        variance=gatherer.variance,
        mean_variance=gatherer.mean_variance,
        variance_variance=gatherer.variance_variance,
        path_concentration=float(ancestral.square().sum()),
        marginal_concentration=float(torch.stack(concentrations).max()),
        top_weight=float(tail.max()),
        tail=tail.double().log() + math.log(count),
        tail_of=len(pooled),
        resamplings=len(resampled),
        broken=int(rollout.deaths.broken[series]),
        excluded=int(rollout.deaths.excluded[series]),
        paths=gatherer.paths,
        path_weights=path_weights,
        cloud=gatherer.cloud,
    )


def _largest(values: Tensor, count: int) -> Tensor:
    count = min(count, len(values))
    if values.is_cpu:  # NumPy selects several times faster
        return torch.from_numpy(np.partition(values.numpy(), -count)[-count:].copy())
    return values.topk(count).values


def _kept_paths(
    weights: Tensor, count: int | None, generator: torch.Generator | None
) -> tuple[Tensor | None, Tensor]:
    """Which to keep, or None for all; and their weights."""
    if count is None or count >= len(weights):
        return None, weights
    chosen = systematic(weights, max(count, 1), generator)[:count]
    return chosen, weights.new_full((count,), 1 / max(count, 1))


class _Gatherer:
    """Takes moments, paths and draws for quantiles from one stretch at a time."""

    def __init__(
        self,
        rollout: Rollout,
        series: int,
        points: int,
        keep: Keep,
        stages: list[Generation],
        chosen: Tensor | None,
        generator: torch.Generator,
    ) -> None:
        self.rollout, self.series, self.points, self.generator = rollout, series, points, generator
        like, (n, count) = stages[0].states, stages[0].states.shape
        resampled = any(stage.ancestors is not None for stage in stages)
        moments = like.new_empty(4, points, n)
        self.mean, self.variance, self.mean_variance, self.variance_variance = moments
        wants_cloud = keep.needs_cloud or resampled
        self.cloud = room(like, points, n, min(keep.cloud, count)) if wants_cloud else None
        self.kept = torch.arange(points) if keep.points is None else keep.points
        self.lineage: list[Tensor] = []
        if (
            chosen is None
            and not resampled
            and keep.points is None
            and "states" in rollout.recorded
        ):
            whole = rollout.states[:points, series]
            self.paths = whole if keep.in_place else room(like, *whole.shape).copy_(whole)
            return
        self.lineage = [torch.arange(count, device=like.device) if chosen is None else chosen]
        for stage in reversed(stages[:-1]):
            last = self.lineage[-1]
            self.lineage.append(
                last if stage.ancestors is None else stage.ancestors.index_select(0, last)
            )
        self.lineage.reverse()
        self.paths = room(like, len(self.kept), n, len(self.lineage[0]))

    def add(self, index: int, weights: Tensor, families: Tensor) -> None:
        stages = self.rollout.stages
        first = stages[index - 1].point + 1 if index else 0
        end = min(stages[index].point + 1, self.points)
        if first >= end:
            return
        lineage = self.lineage[index] if self.lineage else None
        if index == 0 or "states" in self.rollout.recorded:
            states = self.rollout.states[first:end] if index else stages[0].end[None]
        else:  # only the particles that have descendants are simulated again
            needed = weights > 0
            if lineage is not None:
                needed[lineage] = True
                lineage = needed.cumsum(0).index_select(0, lineage) - 1
            alive = needed.nonzero()[:, 0]
            weights, families = weights.index_select(0, alive), families.index_select(0, alive)
            states = self.rollout.stretch(index, ["states"], alive[None], sound=True)["states"]
        states, weights = states[:, self.series], weights.to(states.dtype)
        self._add_moments(first, states, weights / weights.sum(), _Groups(families))
        if self.cloud is not None:
            drawn = systematic(weights, self.cloud.shape[-1], self.generator)
            _pick(states, drawn, self.cloud[first:end])
        if lineage is not None:
            low, high = torch.searchsorted(self.kept, torch.tensor([first, end])).tolist()
            source = states if high - low == end - first else states[self.kept[low:high] - first]
            _pick(source, lineage, self.paths[low:high])

    def _add_moments(self, first: int, states: Tensor, weights: Tensor, groups: "_Groups") -> None:
        shares = groups.sums(torch.ones_like(weights)[None], weights)[0]
        for block in time_blocks(len(states), states[0].numel() // _LONGER_BLOCKS, states):
            at = slice(first + block.start, first + block.stop)
            rough = states[block] @ weights  # deviations from it do not cancel in float32
            deviation = states[block] - rough[..., None]
            sums = groups.sums(deviation, weights)
            squares = groups.sums(deviation.square_(), weights)
            rest, total = sums.sum(-1), squares.sum(-1, keepdim=True)
            self.mean[at] = rough + rest
            self.variance[at] = (total[..., 0] - rest.square()).clamp_min_(0.0)
            self.mean_variance[at] = (
                sums.addcmul_(rest[..., None], shares, value=-1).square_().sum(-1)
            )
            self.variance_variance[at] = (
                (squares / total - shares).square_().sum(-1).nan_to_num(0.0)
            )


class _Groups:
    """Runs of whole families, which are independent of each other."""

    def __init__(self, families: Tensor) -> None:
        self.size = 2 * math.ceil(len(families) / (2 * _MOST_GROUPS))  # even, for antithetic pairs
        self.firsts = torch.searchsorted(families, families[:: self.size].contiguous())
        self.equal = families.is_cpu and self.firsts.equal(
            torch.arange(0, len(families), self.size)
        )
        self.firsts = self.firsts.unique_consecutive() if families.is_cpu else self.firsts

    def sums(self, values: Tensor, weights: Tensor) -> Tensor:
        if self.equal:  # as without resampling; one product is then several times quicker
            whole, rows = len(weights) // self.size * self.size, values.flatten(0, -2)
            runs = rows[:, :whole].unflatten(1, (-1, self.size)).permute(1, 2, 0)
            sums = (weights[:whole].view(-1, 1, self.size) @ runs)[:, 0].T
            rest = rows[:, whole:] @ weights[whole:, None]
            return torch.cat([sums, rest], 1).unflatten(0, values.shape[:-1])
        terms = values * weights
        if terms.is_cpu:
            return torch.from_numpy(np.add.reduceat(terms.numpy(), self.firsts.numpy(), -1))
        running = torch.nn.functional.pad(terms.cumsum(-1, dtype=torch.float64), (1, 0))
        return running[..., self.firsts].diff(append=running[..., -1:]).to(terms.dtype)


def _pick(states: Tensor, chosen: Tensor, out: Tensor) -> None:
    # With two axes this is twice as fast as `gather`; with three, twenty times slower.
    for block in time_blocks(len(states), math.prod(states.shape[1:]), states):
        torch.index_select(states[block].flatten(0, 1), 1, chosen, out=out[block].flatten(0, 1))
