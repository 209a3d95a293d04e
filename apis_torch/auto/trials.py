"""Trying a controller out, and keeping the best. Every stage of the default method does this."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from apis_torch.auto.costs import Costs, final_particles, pays
from apis_torch.auto.state import AutoState
from apis_torch.compiler.engine import TOO_SMALL
from apis_torch.controllers.controller import Controller
from apis_torch.learning.learner import Record, describe
from apis_torch.learning.pilot import Pilot
from apis_torch.problem.problem import Problem
from apis_torch.sampling.final import DEFAULT_PARTICLES
from apis_torch.sampling.sampler import Sampler

_PILOT_COST, _FEWEST, _MOST = 0.08, 256, 2048  # and its particles
_RECORDED_NUMBERS = 6e7
_FIRST_STOPS, _STOPS_IF_EXACT = 60, 8
_VARIANCE_PER_STOP = 0.15  # with less, stopping costs more than resampling in good time gains
_CROWDED = 1.0  # the mean variance of a stretch from which a pilot needs more stops
_WHOLE_PATHS_BELOW = 0.5  # divergence


@dataclass
class Trials:
    """The pilots of one iteration.

    Attributes:
        controller: The best so far. While it is not trained, the bootstrap filter is.
        particles: The size of the final sample, if the user gave one.
        latest: The pilot of that controller, if this iteration ran one.
    """

    problem: Problem
    controller: Controller
    state: AutoState
    particles: int | None
    latest: Pilot | None = None

    @property
    def costs(self) -> Costs:
        return Costs(self.problem, self.state.compiled)

    @property
    def steering(self) -> Controller | None:
        return self.controller if self.controller.trained else None

    def particle_cost(self) -> float:
        return self.costs.particle(self.steering, len(self.state.final_stops) + 2)

    def final_particles(self) -> int:
        state = self.state
        if state.figures.get("log_evidence") == -math.inf:  # no path lived to show a variance
            return self.particles or DEFAULT_PARTICLES
        return self.particles or final_particles(state.variance, self.particle_cost(), state.spent)

    def pays(self, gain: float, cost: float) -> bool:
        """Whether it is worth `cost` to lower the logarithm of the variance by `gain`."""
        return pays(gain, cost, self.state.spent + self.final_particles() * self.particle_cost())

    def run(
        self,
        controller: Controller | None,
        stops: Sequence[int],
        *,
        record: Collection[str] = (),
        recall: Collection[str] = (),
        effort: int = 1,
    ) -> Pilot:
        problem, stages = self.problem, len(stops) + 2
        fixed = self.costs.pilot(controller, stages, 0)
        wanted = max(_PILOT_COST, fixed) / self.costs.particle(controller, stages)
        numbers = problem.points * problem.batch * (problem.states + problem.noises)
        particles = effort * min(max(wanted, _FEWEST), _MOST)
        particles = int(max(min(particles, _RECORDED_NUMBERS / numbers), _FEWEST // 2))
        pilot = Pilot.run(
            Sampler(problem, controller), particles, stops, record=record, recall=recall
        )
        if controller is not None:
            self.state.compiled = pilot.rollout.stepper.reason in ("", TOO_SMALL)
        self.state.spent += self.costs.pilot(controller, stages, particles)
        return pilot

    def run_alone(self, controller: Controller, likely_exact: bool = False) -> Pilot:
        """Of a single guide, with no more stops than it needs."""
        rows = self.problem.rows.observed_points()
        if likely_exact:
            pilot = self.run(controller, thinned(rows, _STOPS_IF_EXACT))
            if pilot.variance.max() < _VARIANCE_PER_STOP:
                return pilot
        stops = thinned(rows, _FIRST_STOPS)
        while True:
            pilot = self.run(controller, stops)
            wanted = float(pilot.variance.max()) / _CROWDED
            if len(stops) == len(rows) or wanted < len(stops):
                return pilot
            stops = thinned(rows, int(4 * wanted))

    def adopt(self, controller: Controller | None, pilot: Pilot) -> None:
        """As the best so far; None for the bootstrap filter."""
        state, self.latest = self.state, pilot
        if controller is None:
            self.controller.reset(self.problem)
        elif controller is not self.controller:
            self.controller.load_state_dict(controller.state_dict())
        state.stops = [stage.point for stage in pilot.rollout.stages[1:-1]]
        state.variance = float(pilot.lasting_variance.max())
        state.divergence = float(pilot.divergence.max())
        if pilot.sampler.shares is not None:  # the shares belong to these stretches
            state.final_stops = state.stops or [0]
        elif state.divergence < _WHOLE_PATHS_BELOW and state.variance < 4:
            state.final_stops = []
        else:
            state.final_stops = pilot.stops(_VARIANCE_PER_STOP)
        state.figures = figures_of(pilot)


def figures_of(pilot: Pilot) -> Record:
    """The ESS is that of independent whole paths which would give the evidence as precisely."""
    record = describe(pilot.rollout, pilot.weights, 1 / (1 + pilot.lasting_variance))
    record["divergence"] = pilot.divergence.mean().item()
    sampler, controller = pilot.sampler, pilot.sampler.controller
    shares = [float(controller is None), float(controller is not None)]
    if sampler.shares is not None:
        shares = sampler.shares.mean((0, 1)).tolist()
    neural = shares.pop() if controller is not None and controller.cost_to_go is not None else 0.0
    kinds = {"filter": shares[0], "quadratic": math.fsum(shares[1:]), "neural": neural}
    return (
        record
        | {f"shares/{kind}": share for kind, share in kinds.items()}
        | {"guides": float(sampler.guides)}
    )


def thinned(points: list[int], count: int) -> list[int]:
    return points[:: max(len(points) // max(count, 1), 1)]


def squared_errors(pilots: Sequence[Pilot]) -> Tensor:
    """N times each one's squared error. One that is steadily too low misses something."""
    variance = torch.stack([pilot.lasting_variance for pilot in pilots])
    count = variance.new_tensor([[pilot.rollout.log_weights.shape[1]] for pilot in pilots])
    evidence, error = (
        torch.stack([pilot.log_evidence for pilot in pilots]),
        (variance / count).sqrt(),
    )
    deficit = ((evidence - 3 * error).amax(0) - evidence - 2 * error).clamp_min(0.0)
    return (variance + count * deficit**2).nan_to_num(math.inf).sum(1)
