"""Carrying particles across a stretch: in plain torch, or in a kernel checked against it."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.compiler.engine import DISPATCH
from apis_torch.compiler.graph import NotCompilable
from apis_torch.compiler.kernel import Launch, Schedule
from apis_torch.compiler.program import NOISE, Routine
from apis_torch.compiler.workers import Workers
from apis_torch.errors import InputError
from apis_torch.problem.blocks import time_blocks
from apis_torch.problem.problem import Problem
from apis_torch.problem.seeding import seeded
from apis_torch.sampling.sampler import CARRIED, Passage, Sampler

_STEP, _ROW, _ROW_WITH_LIMITS = 1, 2, 3  # the routines that a schedule names
_NETWORK = 8  # what a neural guide adds to a step in plain torch, in linear guides
_TRIAL_PARTICLES, _TRIAL_STEPS = 24, 2


class Noise(NamedTuple):
    """Particles 2i and 2i + 1 mirror each other's noise, for i below `pairs`."""

    key: int
    labels: Tensor  # (B, N); see `Launch`
    pairs: int

    @classmethod
    def draw(cls, batch: int, particles: int, pairs: int, device: torch.device) -> "Noise":
        slots = torch.arange(particles, dtype=torch.int32, device=device)
        labels = torch.where(slots < 2 * pairs, slots, 2 * slots).expand(batch, -1)
        return cls(int(torch.randint(2**62, ())), labels, pairs)


def draw_noise(shape: Sequence[int], like: Tensor, pairs: int = 0) -> Tensor:
    """Standard normal noise from torch's own generator."""
    *leading, particles = shape
    # Torch draws float64 four times more slowly, and the last bits of noise carry nothing.
    noise = torch.randn(*leading, particles - pairs, dtype=torch.float32, device=like.device)
    if not pairs:
        return noise.to(like.dtype)
    mirrored = like.new_empty(*shape)
    mirrored[..., : 2 * pairs : 2], mirrored[..., 2 * pairs :] = (
        noise[..., :pairs],
        noise[..., pairs:],
    )
    torch.neg(noise[..., :pairs].to(like.dtype), out=mirrored[..., 1 : 2 * pairs : 2])
    return mirrored


class PlainStepper:
    """Torch's own operations. `reason` says why there is no kernel."""

    def __init__(self, sampler: Sampler, reason: str) -> None:
        self.sampler, self.reason = sampler, reason

    def cross(
        self,
        first: int,
        end: int,
        given: Mapping[str, Tensor],
        records: Mapping[str, Tensor],
        noise: Noise | Tensor,
        workers: Workers | None = None,
    ) -> Passage:
        """From the grid point `first` to `end`.

        Args:
            first, end: The grid points.
            given: What `Sampler.open` reads.
            records: Where to write any of the things that `Sampler.step` gives, `(L, B, ·, N)`.
            noise: How to draw it; or the noise itself, `(L, B, m, N)`.
            workers: For the kernel.
        """
        sampler, problem = self.sampler, self.sampler.problem
        held = sampler.open(first, given.__getitem__)
        batch, n, particles = held["x"].shape
        width = batch * max(n, problem.noises) * particles
        for steps in time_blocks(end, width // 4, problem.like, first):
            own = slice(steps.start - first, steps.stop - first)
            shape = (own.stop - own.start, batch, problem.noises, particles)
            block = (
                noise[own]
                if isinstance(noise, Tensor)
                else draw_noise(shape, problem.like, noise.pairs)
            )
            made = []
            for step, held[NOISE] in enumerate(block, steps.start):
                made.append(sampler.step(step, held.__getitem__))
                held |= made[-1]
            for name, record in records.items():
                torch.stack([one[name] for one in made], out=record[own])
            if problem.rows.first[steps.start + 1] < problem.rows.first[steps.stop + 1]:
                stacked = "states" in records
                states = records["states"][own] if stacked else torch.stack([s["x"] for s in made])
                log_g = problem.log_likelihoods(states, steps.start + 1)
                held["log_g"] = held["log_g"] + log_g.sum(0, dtype=torch.float64)[:, None]
        return Passage(**sampler.close(end, held.__getitem__))


class FusedStepper:
    """The same, in one kernel. Its noise can be had again, for any of the particles."""

    reason = ""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, problem = sampler, sampler.problem
        observing: Callable[..., Mapping[str, Tensor]]
        routines = [Routine(sampler.open), Routine(sampler.step)]
        for limits in [False, True][
            : bool(len(problem.rows)) + bool(problem.rows.has_limits.any())
        ]:
            observing = functools.partial(sampler.observe, limits=limits)
            routines.append(Routine(observing, axes=1))
        with seeded(problem.like.device, 0):
            given = self._trial_inputs()
            examples = {name: x[:1, :, :1] for name, x in given.items()}
            examples[NOISE] = problem.like.new_zeros(1, problem.noises, 1)
            self.kernel, key = problem.engine.kernel(
                [*routines, Routine(sampler.close)], examples, CARRIED, _schedule(problem)
            )
            if key not in problem.engine.trusted:
                self._compare_with_torch(given)
                problem.engine.trusted.add(key)

    def cross(
        self,
        first: int,
        end: int,
        given: Mapping[str, Tensor],
        records: Mapping[str, Tensor],
        noise: Noise,
        workers: Workers | None = None,
    ) -> Passage:
        x, guides = given["begin"], self.sampler.guides
        batch, _, particles = x.shape
        sums = x.new_empty(batch, 2 + guides, particles, dtype=torch.float64)
        passage = Passage(
            torch.empty_like(x),
            sums[:, :1],
            sums[:, 1:2],
            sums[:, 2:] if guides else None,
            x.new_empty(batch, guides, particles) if guides else None,
            None if self.sampler.shares is None else x.new_empty(batch, 1, particles),
        )
        arrays = {**given, **records, **passage._asdict()}
        workers = workers or Workers(self.sampler.problem.engine.threads)
        self.kernel(Launch(first, end, arrays, noise.labels, noise.key, workers))
        return passage

    def _trial_inputs(self) -> dict[str, Tensor]:
        problem = self.sampler.problem
        x = problem.start().draw(problem.batch, _TRIAL_PARTICLES)
        return {
            "begin": x + 0.01 * (x.abs() + 0.1) * torch.rand_like(x),
            "log_odds": torch.rand_like(x[:, :1].expand(-1, 1 + self.sampler.guides, -1)),
            "uniform": torch.rand_like(x[:, :1]),
        }

    def _compare_with_torch(self, given: Mapping[str, Tensor]) -> None:
        """On a few steps into rows, early and late."""
        problem, x = self.sampler.problem, given["begin"]
        plain, controller = PlainStepper(self.sampler, ""), self.sampler.controller
        precision = (
            x.dtype if controller is None or controller.cost_to_go is None else torch.float32
        )
        noise = Noise.draw(problem.batch, x.shape[-1], 0, x.device)
        ends = [point for point in problem.rows.observed_points() if point] or [problem.points - 1]
        limits = problem.rows.point[problem.rows.has_limits.to(x.device)][-1:].tolist()
        for end in sorted({ends[0], ends[len(ends) // 2], ends[-1], *limits} - {0}):
            first = max(end - _TRIAL_STEPS, 0)
            drawn = x.new_empty(end - first, problem.batch, problem.noises, x.shape[-1])
            fused = self.cross(first, end, given, {"noises": drawn}, noise)
            exact = plain.cross(first, end, given, {}, drawn)
            pairs = [
                (fused.end - x, exact.end - x, x),
                (fused.gain, exact.gain, exact.log_likelihood),
            ]
            if not (drawn.std() > 0 and all(_agree(*pair, precision) for pair in pairs)):
                raise NotCompilable("the kernel did not agree with torch on a trial")


def _agree(found: Tensor, exact: Tensor, size: Tensor, dtype: torch.dtype) -> bool:
    """For nearly all particles: rounding may tip a comparison, or be magnified by a sharp row."""
    eps = torch.finfo(dtype).eps
    spread = exact.nan_to_num(0.0, 0.0, 0.0).abs().amax(-1, keepdim=True)
    slack = 30 * math.sqrt(eps) * spread + 300 * eps * (size.abs() + (found.dtype != dtype) + eps)
    close = ((found - exact).abs() <= slack) | ~(found.isfinite() | exact.isfinite())
    return bool((close.double().mean((0, 2)) > 0.8).all())


def _schedule(problem: Problem) -> Schedule:
    """For each series: a step, then the rows at its end, and so on."""
    rows, points, batch = problem.rows, problem.points, problem.batch
    point, series = rows.point.cpu(), rows.series.cpu()
    later = ((point > 0) & (point < points)).nonzero()[:, 0]
    later = later[series[later].argsort(stable=True)]
    slots = series[later] * points + point[later]
    counts = torch.bincount(slots, minlength=batch * points).view(batch, points)
    counts[:, 1:] += 1
    bounds = counts.flatten().cumsum(0).view(batch, points)
    found = torch.full((int(bounds[-1, -1]), 2), _ROW)
    is_row = torch.ones(len(found), dtype=torch.bool)
    is_row[bounds[:, :-1].flatten()] = False
    found[~is_row] = torch.stack(
        [torch.full((points - 1,), _STEP), torch.arange(points - 1)], 1
    ).repeat(batch, 1)
    found[is_row] = torch.stack(
        [torch.where(rows.has_limits[later], _ROW_WITH_LIMITS, _ROW), later], 1
    )
    return Schedule(found, bounds.T.contiguous())


Stepper = PlainStepper | FusedStepper


def make_stepper(sampler: Sampler, particles: int) -> Stepper:
    """The one that suits this many particles in all."""
    problem, engine = sampler.problem, sampler.problem.engine
    numbers = particles * problem.batch * (problem.states + problem.noises)
    controller, steps = sampler.controller, problem.points - 1 + len(problem.rows) / problem.batch
    neural = controller is not None and controller.cost_to_go is not None
    work = steps * (1 + sampler.guides + _NETWORK * neural) * (DISPATCH / 2 + numbers)
    reason = "there is no step to take" if problem.points == 1 else engine.objection(work)
    if reason is not None:
        return PlainStepper(sampler, reason)
    try:
        return FusedStepper(sampler)
    except NotCompilable as refusal:
        if engine.compile:
            raise InputError(
                f"compile=True, but the step cannot be compiled, because {refusal}. With "
                "compile=None it runs in plain torch."
            ) from None
        return PlainStepper(sampler, str(refusal))
