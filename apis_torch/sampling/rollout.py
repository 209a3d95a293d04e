"""The one rollout. Simulation, the bootstrap filter and both methods are settings of it."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.compiler.workers import Workers
from apis_torch.problem.blocks import room
from apis_torch.sampling.deaths import Deaths, mend
from apis_torch.sampling.resampling import Resampler, Stage
from apis_torch.sampling.sampler import Passage, Sampler
from apis_torch.sampling.stepping import FusedStepper, Noise, Stepper, draw_noise, make_stepper
from apis_torch.sampling.weights import take

# To record so many numbers takes as long as to simulate a stretch again.
_NUMBERS_PER_LAUNCH, _MOST_UNASKED = 5e4, 1e7


class Beginning(NamedTuple):
    """All that a rollout takes from the model's start. A compiled one takes no other randomness."""

    start: Tensor  # (B, n, N), as drawn
    start_noise: Tensor  # (B, n, N), its ε
    passage: Passage
    noise: Noise

    @classmethod
    @torch.no_grad()
    def draw(
        cls, sampler: Sampler, particles: int, pairs: int = 0, start: Tensor | None = None
    ) -> "Beginning":
        """`start`: equally weighted states to go on from, instead of the model's own."""
        problem = sampler.problem
        start_noise = draw_noise((problem.batch, problem.states, particles), problem.like, pairs)
        if start is None:
            start, passage = sampler.begin(start_noise)
        else:
            passage = sampler.arrive(start.contiguous(), start[:, :0], {})
        noise = Noise.draw(problem.batch, particles, pairs, problem.like.device)
        return cls(start, start_noise, passage, noise)


@dataclass
class Rollout:
    """Weighted paths, held as they were drawn: after a resampling, a slot changes its owner.

    Attributes:
        log_weights: `(B, N)`, float64. Their exponentials average to the evidence.
        stages: One for the start, and one for each stretch after it.
        recorded: Any of `states` `(T, B, n, N)`; and for each step, `(T − 1, B, ·, N)`, its
            `noises` ε, `shocks` ΔW / √dt and `anchors`.
    """

    stepper: Stepper
    beginning: Beginning
    log_weights: Tensor
    deaths: Deaths
    stages: list[Stage]
    recorded: dict[str, Tensor]
    workers: Workers | None

    @property
    def states(self) -> Tensor:
        return self.recorded["states"]

    def stretch(
        self, index: int, names: Collection[str], chosen: Tensor | None = None, sound: bool = False
    ) -> dict[str, Tensor]:
        """What the steps up to a stage gave, `(L, B, ·, M)`, for its particles `(B, M)` or all.

        What was not recorded, the kernel simulates again, with the very same noise. `sound`
        promises that none of them died.
        """
        before, stage = self.stages[index - 1], self.stages[index]
        first, end = before.point, stage.point
        if set(names) <= self.recorded.keys():
            found = {name: _of_steps(name, self.recorded[name], first, end) for name in names}
            return found if chosen is None else {k: take(v, chosen) for k, v in found.items()}
        assert isinstance(self.stepper, FusedStepper)
        sampler, noise = self.stepper.sampler, self.beginning.noise
        if chosen is None:
            chosen = torch.arange(noise.labels.shape[1], device=stage.end.device)
            chosen = chosen.expand(len(stage.end), -1)
        if end == first + 1 and set(names) == {"states"}:
            return {"states": take(stage.end, chosen)[None]}
        parents = chosen if before.ancestors is None else before.ancestors.gather(1, chosen)
        given = {"begin": take(before.end, parents)}
        if stage.picks is not None:
            picks = take(stage.picks, chosen)
            others = picks != torch.arange(1 + sampler.guides, device=picks.device)[:, None]
            given |= {"log_odds": picks.new_zeros(others.shape).masked_fill_(others, -math.inf)}
            given |= {"uniform": torch.zeros_like(picks)}
        found = _allocate(sampler, names, end - first, chosen.shape[1])
        noise = noise._replace(labels=noise.labels.gather(1, chosen))
        self.stepper.cross(first, end, given, found, noise, self.workers)
        for values in found.values() if end in self.deaths.troubled and not sound else ():
            mend(values)
        return found

    def lineage(self, chosen: Tensor, first: int = 0, last: int = -1) -> list[Tensor]:
        """At each stage from `first` on, the ancestors of particles `(B, M)` of the `last`."""
        found = [chosen]
        for stage in reversed(self.stages[first:last]):
            found.append(
                found[-1] if stage.ancestors is None else stage.ancestors.gather(1, found[-1])
            )
        return found[::-1]

    def trace(self, names: Collection[str], lineage: Sequence[Tensor]) -> dict[str, Tensor]:
        """Whole paths through the given particles of each stage, shaped as in `recorded`.

        The `start` as it was drawn comes with them.
        """
        problem, count = self.stepper.sampler.problem, lineage[0].shape[1]
        paths = _allocate(self.stepper.sampler, names, problem.points - 1, count, whole=True)
        if "states" in paths:
            paths["states"][0] = take(self.stages[0].end, lineage[0])
        for index, chosen in enumerate(lineage[1:], 1):
            ends = self.stages[index - 1].point, self.stages[index].point
            for name, values in self.stretch(index, names, chosen).items():
                _of_steps(name, paths[name], *ends).copy_(values)
        return paths | {"start": take(self.beginning.start, lineage[0])}


def _of_steps(name: str, whole: Tensor, first: int, end: int) -> Tensor:
    return whole[first + 1 : end + 1] if name == "states" else whole[first:end]


def _allocate(
    sampler: Sampler, names: Iterable[str], steps: int, particles: int, whole: bool = False
) -> dict[str, Tensor]:
    problem = sampler.problem
    return {
        name: room(
            problem.like,
            steps + (whole and name == "states"),
            problem.batch,
            problem.states if name in ("states", "anchors") else problem.noises,
            particles,
        )
        for name in names
    }


@torch.no_grad()
def roll_out(
    sampler: Sampler | Stepper,
    particles: int | Beginning,
    *,
    stops: Sequence[int] = (),
    resample: bool = True,
    islands: int = 1,
    record: Collection[str] = (),
    recall: Collection[str] = (),
    out: Tensor | None = None,
    workers: Workers | None = None,
) -> Rollout:
    """Simulate paths for every series.

    Args:
        sampler: What to simulate; or its stepper, if several rollouts share one.
        particles: How many; or their beginning.
        stops: The grid points at which one stretch ends and the next begins.
        resample: Whether to resample at those, if the twisted ESS has halved.
        islands: Independent groups, each of which resamples within itself.
        record: See `Rollout.recorded`. With `passages`, each stage keeps its own.
        recall: What will be asked for later, of some particles. Plain torch must record it.
        out: A buffer for the states.
        workers: The kernel's threads, if not all.
    """
    stepper = sampler
    sampler = sampler if isinstance(sampler, Sampler) else sampler.sampler
    begun = Beginning.draw(sampler, particles) if isinstance(particles, int) else particles
    problem, count = sampler.problem, begun.start.shape[-1]
    stepper = make_stepper(sampler, count) if isinstance(stepper, Sampler) else stepper
    numbers = problem.points * problem.batch * problem.states * count
    small = numbers < min(_NUMBERS_PER_LAUNCH * (len(stops) + 1), _MOST_UNASKED)
    names = {*record, *(recall if stepper.reason or small else ())} - {"passages"}
    recorded = _allocate(
        sampler, names - ({"states"} if out is not None else set()), problem.points - 1, count, True
    )
    recorded |= {} if out is None else {"states": out}
    generator = torch.Generator(problem.like.device).manual_seed(begun.noise.key)
    resampler, deaths = (
        Resampler(sampler, count, islands, generator),
        Deaths(problem.like, problem.batch),
    )
    last, stages, given = problem.points - 1, list[Stage](), dict[str, Tensor]()
    stops = [point for point in stops if point < last]
    for point in sorted({0, *stops, last}):
        records, passage = {}, begun.passage
        if stages:
            first = stages[-1].point
            records = {name: _of_steps(name, x, first, point) for name, x in recorded.items()}
            passage = stepper.cross(first, point, given, records, begun.noise, workers)
        raw, passage = passage, deaths.bury(point, passage, resampler.log_weights)
        for values in records.values() if point in deaths.troubled else ():
            mend(values)
        if point == last:
            stage = resampler.finish(point, passage)
        else:
            stage, given = resampler.weigh(point, passage, resample and bool(stops))
        stage.passage = raw if "passages" in record else None
        stages.append(stage)
    if "states" in recorded:
        recorded["states"][0] = stages[0].end
    return Rollout(stepper, begun, resampler.log_weights, deaths, stages, recorded, workers)
