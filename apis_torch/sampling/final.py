"""The final sample, drawn in independent populations that fit a memory budget."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apis_torch.compiler.workers import Workers
from apis_torch.errors import InputError
from apis_torch.problem.blocks import room
from apis_torch.problem.calendar import as_times
from apis_torch.problem.findings import Finding
from apis_torch.problem.problem import Problem
from apis_torch.problem.seeding import Stream, seeded
from apis_torch.sampling.extinction import extinction
from apis_torch.sampling.pooling import Pool
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.sampling.rollout import Beginning, roll_out
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.stepping import make_stepper
from apis_torch.sampling.summary import Keep, Summary, summarise

DEFAULT_PARTICLES = 4000
_CACHED_PER_STEP = 2**15  # numbers; a wider step gains nothing on a CPU
_SMALLEST_POPULATION = 64
_NUMBERS_PER_STAGE = 2**18  # beside which its fixed cost is small
_LARGEST_QUICK = 2**15  # particles; more leave the cache
_PARTICLES_PER_VARIANCE = 50  # with fewer, populations differ too much in evidence to be pooled
_BYTES_PER_STAGE = 32  # of a particle's weight, ancestor, family and lineage
# A few particles stay single, so that the error of the mean is never lost in rounding.
_SINGLE_SHARE, _MOST_SINGLES = 1 / 16, 256
_TURNS_PER_WAVE = 4  # populations that a thread draws before it waits for the others
_GROWTH = 4  # of a sample that is in doubt

# Is told how many particles have been drawn, and how many there will be.
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Budget:
    """What the final sample may take up, and what is kept of it. See `smooth`."""

    memory: float = 1.0
    keep_paths: int | None = None
    keep_times: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.memory, Real) or not self.memory > 0:
            raise InputError(f"memory must be a positive number of GB, but is {self.memory!r}.")
        paths = self.keep_paths
        if paths is not None and (not isinstance(paths, Integral) or paths < 0):
            raise InputError(f"keep_paths must be a whole number from 0 up, but is {paths!r}.")

    def kept_points(self, problem: Problem, series: int) -> Tensor | None:
        """The grid points nearest to `keep_times`."""
        if self.keep_times is None:
            return None
        grid, calendar = problem.grids[series].times, problem.series[series].calendar
        wanted = as_times(self.keep_times, "keep_times", calendar=calendar).values
        slack = 1e-6 * (grid[-1] - grid[0])
        if wanted.min() < grid[0] - slack or wanted.max() > grid[-1] + slack:
            raise InputError(f"keep_times must lie within the grid, {grid[0]:g} to {grid[-1]:g}.")
        return torch.bucketize(wanted, (grid[1:] + grid[:-1]) / 2).unique()


@dataclass
class Plan:
    """How the final sample is to be drawn.

    Attributes:
        most_particles: How far it may grow while it is too thin, or a few paths dominate it.
        stops, resample: See `roll_out`.
        variance: What N times the variance of the log-evidence is expected to be.
        findings: For each series, what learning found wrong.
        advice: What to change, if the weights turn out poor.
        fixed_lag: Whether a time that the state has forgotten is summarised with the weights as
            they stood then, and not by the ancestors of the final particles.
    """

    sampler: Sampler
    particles: int
    most_particles: int = 0
    stops: Sequence[int] = ()
    resample: bool = True
    antithetic: bool = False
    variance: float = 0.0
    findings: dict[int, list[Finding]] = field(default_factory=dict)
    advice: str = "Raise particles."
    fixed_lag: bool = True


class Sample(NamedTuple):
    """A pool for each series, and why plain torch drew them, if it did."""

    pools: list[Pool]
    not_compiled: str


def draw_sample(
    plan: Plan, budget: Budget, seed: int, ranks: Ranks = ALONE, progress: Progress | None = None
) -> Sample:
    """Every rank draws its share, and gets the whole.

    When the sample grows, all that was drawn stays in it, each population with its own evidence.
    To drop or repeat one that looks poor would make the evidence too low.
    """
    problem, drawer = plan.sampler.problem, _Drawer(plan, budget, seed, ranks, progress)
    summaries: list[list[Summary]] = [[] for _ in range(problem.batch)]
    wanted = plan.particles
    while True:
        fresh = drawer.grow(wanted)
        for series, earlier in enumerate(summaries):
            with seeded(problem.like.device, seed, Stream.FINAL):
                kept = [one.thinned(drawer.keep(series, one.particles)) for one in earlier]
            summaries[series] = kept + fresh[series]
        pools = [Pool(found, drawer.total) for found in summaries]
        wanted = min(_GROWTH * drawer.total, plan.most_particles)
        if wanted < 1.5 * drawer.total or all(pool.is_enough for pool in pools):
            break
    for series, pool in enumerate(pools):
        if not pool.summaries:
            raise extinction(plan.sampler, series)
    return Sample(pools, drawer.stepper.reason)


class _Drawer:
    """Neither the sizes of populations nor their seeds depend on the number of threads."""

    def __init__(
        self, plan: Plan, budget: Budget, seed: int, ranks: Ranks, progress: Progress | None
    ) -> None:
        self.plan, self.budget, self.seed, self.ranks = plan, budget, seed, ranks
        self.problem, self.progress = plan.sampler.problem, progress or (lambda done, total: None)
        self.stepper = make_stepper(plan.sampler, plan.particles)
        self.total = self.populations = 0
        self.resamples = plan.resample and bool(plan.stops)
        self.replays = False
        if self.resamples and not self.stepper.reason and self.problem.batch == 1:
            # Where large enough populations would not fit, those with descendants are simulated
            # again. Not on a GPU, which would wait to learn how many they are.
            needed = min(self._needed(), plan.particles)
            self.replays = self.problem.like.is_cpu and needed > self._fitting() / 2
        self.kept_points = [budget.kept_points(self.problem, b) for b in range(self.problem.batch)]

    def grow(self, particles: int) -> list[list[Summary]]:
        """To this many in all. It returns the new populations of each series."""
        problem, ranks, threads = self.problem, self.ranks, self.problem.engine.threads
        sizes, done = self._sizes(ranks.portion(particles - self.total)), self.total
        self.total, first = self.total + sum(sizes) * ranks.size, self.populations
        self.populations += len(sizes)
        # Only a kernel leaves the model alone, and torch's generator too.
        fitting = int(self._fitting() / sizes[0])
        alone = self.stepper.reason or not problem.like.is_cpu
        together = 1 if alone else max(min(threads, len(sizes), fitting), 1)
        numbers = 0 if self.replays else problem.points * problem.batch * problem.states
        buffers = [room(problem.like, numbers * sizes[0]) for _ in range(together)]
        workers, found = Workers(threads // together), list[list[Summary | None]]()

        def population(begun: Beginning) -> list[Summary | None]:
            buffer = buffers.pop()
            summaries = self._population(begun, buffer, workers)
            buffers.append(buffer)
            return summaries

        at_once = 1 if together == 1 else _TURNS_PER_WAVE * together
        for wave in range(0, len(sizes), at_once):
            self.progress(done + sum(sizes[:wave]) * ranks.size, self.total)
            tasks = []
            for index, size in enumerate(sizes[wave : wave + at_once], first + wave):
                with seeded(problem.like.device, self.seed, Stream.FINAL, index, ranks.rank):
                    pairs = _pairs(size) if self.plan.antithetic else 0
                    tasks.append(Beginning.draw(self.plan.sampler, size, pairs))
                    found += [population(tasks.pop())] if alone else []
            found += Workers(together).map(population, tasks)
        self.progress(self.total, self.total)
        if ranks.size > 1:  # a pickled CUDA tensor would open a context on its GPU in every rank
            parts = ranks.gather([[one and one.to("cpu") for one in row] for row in found])
            found = [
                [one and one.to(problem.like.device) for one in row]
                for part in parts
                for row in part
            ]
        return [[one for one in column if one] for column in zip(*found, strict=True)]

    def _population(
        self, begun: Beginning, buffer: Tensor, workers: Workers
    ) -> list[Summary | None]:
        plan, problem, size = self.plan, self.problem, begun.start.shape[-1]
        shape = (problem.points, problem.batch, problem.states, size)
        out = None if self.replays else buffer[: math.prod(shape)].view(shape)
        rollout = roll_out(
            self.stepper, begun, stops=plan.stops, resample=plan.resample, out=out, workers=workers
        )
        return [
            summarise(rollout, series, points, self.keep(series, size), fixed_lag=plan.fixed_lag)
            for series, points in enumerate(problem.lengths)
        ]

    def _bytes_per_particle(self) -> int:
        problem, stops = self.problem, sorted({0, *self.plan.stops, self.problem.points - 1})
        longest = max((b - a for a, b in itertools.pairwise(stops)), default=0)
        held = len(stops) + (longest if self.replays else problem.points)
        numbers = held * problem.states + len(stops)
        return problem.batch * (
            numbers * problem.like.element_size() + _BYTES_PER_STAGE * len(stops)
        )

    def _fitting(self) -> float:
        """Particles, in the half of the budget that holds the rollouts."""
        return self.budget.memory * 1e9 / 2 / self._bytes_per_particle()

    def _needed(self) -> float:
        """The smallest population that resamples well."""
        if not self.resamples:
            return 0.0
        return _PARTICLES_PER_VARIANCE * self.plan.variance or math.inf

    def _sizes(self, particles: int) -> list[int]:
        """Two populations fit at a time, unless they must be larger."""
        problem = self.problem
        largest = fitting = self._fitting()
        if problem.like.is_cpu:
            width = problem.batch * problem.states
            per_stage = _NUMBERS_PER_STAGE * len(self.plan.stops) / (problem.points * width)
            quick = max(4096, _CACHED_PER_STEP / width, min(per_stage, _LARGEST_QUICK))
            largest = min(max(min(quick, fitting / 2), self._needed()), fitting)
        count = math.ceil(particles / max(int(largest), _SMALLEST_POPULATION))
        return [(particles + count - 1 - index) // count for index in range(count)]

    def keep(self, series: int, particles: int) -> Keep:
        """For a population of this size. Joining them takes as much memory again."""
        problem, budget, points = self.problem, self.budget, self.kept_points[series]
        path_bytes = problem.points * problem.states * problem.like.element_size()
        affordable = budget.memory * 1e9 / 4 / (problem.batch * path_bytes)
        fewer_times = 1 if points is None else problem.points / len(points)
        paths = affordable * fewer_times if budget.keep_paths is None else budget.keep_paths
        share = particles / self.total
        return Keep(
            paths=None if paths >= self.total else math.ceil(paths * share - 1e-9),
            points=points,
            cloud=max(math.ceil(affordable / 4 * share), 8),
            needs_cloud=points is not None or budget.keep_paths is not None,
            in_place=self.populations == 1,
        )


def _pairs(particles: int) -> int:
    return int(particles - min(particles * _SINGLE_SHARE, _MOST_SINGLES)) // 2
