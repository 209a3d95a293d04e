"""The published method: drift control, annealing, and an adaptive Gaussian start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from apis_torch.controllers.with_basis import BasisController
from apis_torch.errors import InputError
from apis_torch.guides.filtering import run_filter
from apis_torch.learning.basis import train_basis, wake_basis
from apis_torch.learning.learner import Learner, OptimiserStep, Record, describe
from apis_torch.learning.lost_modes import lost_modes
from apis_torch.learning.methods import Paper
from apis_torch.learning.moments import RECORDED, measure, padded_columns, start_moments
from apis_torch.learning.optimiser import propose
from apis_torch.learning.pilot import Pilot
from apis_torch.learning.weighting import Weighting
from apis_torch.problem.devices import gigabytes_of
from apis_torch.problem.findings import Finding
from apis_torch.sampling.extinction import extinction
from apis_torch.sampling.final import DEFAULT_PARTICLES, Plan
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.sampling.rollout import Rollout, roll_out
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.weights import effective_fraction

_HOTTEST = 1e30
_PATHS_PER_FEATURE = 10  # effective paths needed before a basis is switched on
_POOLED_SHARE = 1 / 40  # of the span: the default δt once it is


def anneal(log_weights: Tensor, below: float, factor: float, ranks: Ranks = ALONE) -> Tensor:
    """The least temperature βᵏ per series `(B, 1)` at which the ESS reaches `below`."""
    low = log_weights.new_full((len(log_weights), 1), -1.0)
    high = torch.full_like(low, math.ceil(math.log(_HOTTEST, factor)))
    if (effective_fraction(log_weights, ranks) >= below).all():
        return torch.ones_like(low)
    while (high - low > 1).any():  # the ESS grows with the temperature, so k can be bisected
        middle = ((low + high) / 2).ceil()
        enough = effective_fraction(log_weights / factor**middle, ranks)[:, None] >= below
        low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
    return factor**high


def draw_whole_paths(sampler: Sampler, particles: int, *more: str) -> Rollout:
    """Never resampled. In a mixture, they still choose their guide anew at its stops."""
    assert sampler.controller is not None
    stops = () if sampler.shares is None else sampler.controller.resample_at
    return roll_out(sampler, particles, stops=stops, resample=False, record=[*RECORDED, *more])


@torch.no_grad()
def propose_update(
    rollout: Rollout, log_weights: Tensor, interval: float | None = None, ranks: Ranks = ALONE
) -> Weighting:
    """Adapt the start and the standardisation, and leave dQ/dt and H for the optimiser."""
    problem, controller = rollout.stepper.sampler.problem, rollout.stepper.sampler.controller
    assert controller is not None
    weighting = Weighting(rollout, ranks.softmax(log_weights)[None], ranks=ranks)
    if problem.start().has_density:
        weights, start = weighting.weights[0], weighting.of_members(rollout.beginning.start, 0)
        mean, covariance = start_moments(start, weights, ranks)
        # With fewer effective paths than states, the Gaussian would collapse onto them for good.
        few = ranks.sum(weights.square().sum(1)) * (problem.states + 1) > 1
        independent = torch.diag_embed(covariance.diagonal(dim1=1, dim2=2))
        controller.start.assign(mean, independent.masked_fill(few[:, None, None], math.nan))
    if problem.points == 1:
        return weighting
    moments, dt = measure(controller, weighting), weighting.of_members(problem.dt).double()
    change = controller.noise_scale.double() @ moments.noise[0] * dt.sqrt()
    pooled = _pooling(weighting.of_members(problem.times), interval, dt)
    change, curvature = pooled(change), pooled(moments.curvature * dt)
    columns = controller.gain.shape[-1]
    propose(controller.offset, change[..., 0])
    propose(
        controller.gain,
        padded_columns(change[..., 1:], columns),
        padded_columns(curvature, columns, axes=2),
    )
    controller.trained = True
    return weighting


def _pooling(times: Tensor, interval: float | None, dt: Tensor) -> Callable[[Tensor], Tensor]:
    """Sums over the steps of each interval, divided by its length."""
    if interval is None:
        return lambda x: x / dt.clamp_min(1e-300)
    middles = (times[1:] + times[:-1]) / 2 - times[0]
    index = (middles / interval).floor()
    index = (index.diff(dim=0, prepend=index[:1]) > 0).cumsum(0).to(dt.device)[..., None, None]

    def total(x: Tensor) -> Tensor:
        return (
            torch.zeros_like(x).scatter_add_(0, index.expand_as(x), x).gather(0, index.expand_as(x))
        )

    return lambda x: total(x) / total(dt).clamp_min(1e-300)


@dataclass
class PaperState:
    done: bool
    updates: int = 0
    adam: dict[str, Any] = field(default_factory=dict)


class PaperLearner(Learner):
    """Each iteration draws `particles` paths, and updates unless their raw ESS is on target."""

    def __init__(self, method: Paper, *shared: Any) -> None:
        super().__init__(*shared)
        self.method = method
        self.state: PaperState = PaperState(done=method.iterations == 0)
        problem, particles = self.problem, self.ranks.portion(self.particles or DEFAULT_PARTICLES)
        numbers = problem.points * problem.batch * (2 * problem.states + problem.noises) * particles
        gigabytes = numbers * problem.like.element_size() / 1e9
        if method.iterations and gigabytes > (most := gigabytes_of(problem.like.device)):
            raise InputError(
                f"Paper learns with all paths at once, which would need {gigabytes:.3g} GB; the "
                f"limit is {most:.3g} GB. Lower particles, or use the default method."
            )
        shortest = self.problem.times.diff(dim=0)[:, 0].min() if self.problem.points > 1 else 0.0
        if method.update_interval is not None and method.update_interval < shortest * (1 - 1e-6):
            raise InputError(
                f"update_interval={method.update_interval:g} is shorter than the step, "
                f"{shortest:g}. It must be at least dt."
            )

    @property
    def done(self) -> bool:
        return self.state.done

    def iterate(self, step: OptimiserStep) -> Record:
        method, ranks, sampler = self.method, self.ranks, Sampler(self.problem, self.controller)
        particles = ranks.portion(self.particles or DEFAULT_PARTICLES)
        rollout = draw_whole_paths(sampler, particles, "passages")
        log_weights, self.log_weights = rollout.log_weights, rollout.log_weights[0]
        ess = effective_fraction(log_weights, ranks)
        if (ess == 0).any():
            raise extinction(sampler, int(ess.argmin()))
        record = describe(rollout, ranks.softmax(log_weights)[None], ess, ranks)
        if ess.min() >= method.target_ess:
            step()
            self.state.done = True
            return record
        temperature = anneal(log_weights, method.anneal_below, method.anneal_factor, ranks)
        log_weights = log_weights / temperature
        record["temperature"] = temperature.max().item()
        record["annealed_ess"] = effective_fraction(log_weights, ranks).mean().item()
        self._update(rollout, log_weights, float(ess.min()) * particles * ranks.size, step)
        self.state.updates += 1
        self.state.done = self.state.updates >= method.iterations
        return record

    def _update(
        self,
        rollout: Rollout,
        log_weights: Tensor,
        effective: float,
        step: OptimiserStep,
    ) -> None:
        controller, interval, ranks = self.controller, self.method.update_interval, self.ranks
        neural = isinstance(controller, BasisController) and self.problem.points > 1
        if neural and self.state.updates:
            assert isinstance(controller, BasisController)
            if (
                not controller.nonlinear
                and effective > _PATHS_PER_FEATURE * controller.gain.shape[-1]
            ):
                wake_basis(controller)
            if controller.nonlinear and interval is None:
                interval = _POOLED_SHARE * float(
                    self.problem.times[-1, 0] - self.problem.times[0, 0]
                )
        weighting = propose_update(rollout, log_weights, interval, ranks)
        train_basis(controller, weighting, step, self.state.adam)

    def plan(self) -> Plan:
        sampler, particles = (
            Sampler(self.problem, self.controller),
            self.particles or DEFAULT_PARTICLES,
        )
        stops = () if sampler.shares is None else self.controller.resample_at

        def look_for_lost_modes() -> dict[int, list[Finding]]:
            if not self.controller.trained:  # nothing was learned, so nothing was lost
                return {}
            pilot = Pilot.run(sampler, min(particles, DEFAULT_PARTICLES), stops, resample=False)
            filtered, _ = run_filter(self.problem)
            return lost_modes(pilot, filtered, particles, False, "Use the default method.")

        return Plan(
            sampler,
            particles,
            stops=stops,
            resample=False,
            findings=self.ranks.on_first(look_for_lost_modes),
            advice="Raise particles, or use the default method.",
        )
