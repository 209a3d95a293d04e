"""What things cost, and so what is worth doing.

Costs are counted, in about the seconds that one core would take. The clock is never read, so that
a seed repeats.
"""

import math
from typing import NamedTuple

from apis_torch.controllers.controller import Controller
from apis_torch.controllers.with_basis import BasisController
from apis_torch.guides.neural import Size
from apis_torch.problem.problem import Problem
from apis_torch.sampling.final import DEFAULT_PARTICLES

_OPERATION = 0.6e-9  # on one number, in the kernel
_PLAIN_TORCH, _MATRIX_PRODUCT = 2.5, 0.05  # times slower; and what an operation in one then counts
_STAGE_PER_PARTICLE, _STAGE_PER_GUIDE, _STAGE = 120e-9, 30e-9, 0.7e-3
_LAUNCH = 0.06  # of a pass: tracing, checking and summing up
_SWEEPS = 10  # of a linearisation, typically

_PRICE = 4e-4  # the squared error of the log-evidence that is worth one second
_WANTED_ERROR, _NEEDLESS_ERROR = 0.03, 0.005
_LONGEST_SAMPLE, _LONGEST_ENLARGED = 20.0, 80.0
_MOST_PARTICLES, _MOST_ENLARGEMENT = 2_000_000, 16
_IMPATIENCE = 0.3  # below 1, since a steadier result is worth more than its variance alone


class Costs(NamedTuple):
    """Of a problem whose steps are `compiled` or not."""

    problem: Problem
    compiled: bool

    def guide(self, controller: Controller, neural: bool = False) -> float:
        """What one guide adds to a particle's cost."""
        n, m = self.problem.states, self.problem.noises
        awake = isinstance(controller, BasisController) and controller.nonlinear
        features = controller.gain.shape[-1] - n if awake else 0
        operations = (
            6 + (n + m) * m * (1 if self.compiled else _MATRIX_PRODUCT) + features * (12 + n + m)
        )
        if neural or controller.uses_own_noise:
            operations += 20 * m + n * m * (n + m)
        return self._of_steps(operations + neural * Size.of(n).units * (4 + n * (n + 2) / 3))

    def particle(self, controller: Controller | None, stages: int) -> float:
        problem = self.problem
        own = (
            8 * problem.noises
            + 6 * problem.states
            + 12 * problem.rows.channels * len(problem.rows) / (problem.batch * problem.points)
        )
        cost = self._of_steps(own) + problem.batch * stages * _STAGE_PER_PARTICLE
        if controller is None:
            return cost
        neural = controller.cost_to_go is not None
        cost += problem.batch * stages * controller.guides * _STAGE_PER_GUIDE
        return (
            cost
            + (controller.guides - neural) * self.guide(controller)
            + neural * self.guide(controller, True)
        )

    def _of_steps(self, operations: float) -> float:
        slowness = 1 if self.compiled else _PLAIN_TORCH
        return self.problem.points * self.problem.batch * operations * _OPERATION * slowness

    def pilot(self, controller: Controller | None, stages: int, particles: int) -> float:
        return _LAUNCH + stages * _STAGE + particles * self.particle(controller, stages)

    def settling(self, members: int = 1) -> float:
        return _SWEEPS * self.sweep_of_linearising(members)

    def sweep_of_linearising(self, members: int) -> float:
        problem, n = self.problem, self.problem.states
        per_step = 1e-6 * (2 + 2 * n + 0.3 * n * n + 0.002 * n**3)
        return 8e-3 + members * problem.batch * problem.points * per_step

    def sweep(self) -> float:
        """Of a neural cost-to-go."""
        problem = self.problem
        return 0.8 + problem.points * (0.8e-3 + problem.batch * 1e-3 * problem.states)


def final_particles(variance: float, cost: float, spent: float) -> int:
    """For this much variance, cost of a particle, and work that learning took."""
    balanced = math.sqrt(variance / (_PRICE * cost))
    like_learning = min(spent / cost, variance / _NEEDLESS_ERROR**2)
    wanted = max(balanced, like_learning, variance / _WANTED_ERROR**2)
    wanted = min(wanted, _LONGEST_SAMPLE / cost, _MOST_PARTICLES)
    return max(DEFAULT_PARTICLES, 1000 * int(wanted / 1000))


def most_particles(particles: int, cost: float) -> int:
    """How far a sample that is in doubt may grow."""
    return int(min(_MOST_ENLARGEMENT * particles, _LONGEST_ENLARGED / cost))


def pays(gain: float, cost: float, whole: float) -> bool:
    """Whether the variance would fall by a larger share than the `whole` cost would rise."""
    return gain > _IMPATIENCE * cost / whole
