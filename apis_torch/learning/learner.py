"""What the two methods have in common, as seen by the loop that drives them."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from apis_torch.controllers.controller import Controller
from apis_torch.problem.devices import moved
from apis_torch.problem.problem import Problem
from apis_torch.sampling.final import Plan
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.sampling.rollout import Rollout
from apis_torch.sampling.weights import log_mean

Record = dict[str, float]
# The optimiser's `step`, or what a trainer puts in its place.
OptimiserStep = Callable[[], Any]


class Learner(ABC):
    """Trains a controller one iteration at a time.

    All that carries over between iterations is in the controller and in `state`, a dataclass of
    what a checkpoint can store. So a run can be resumed at any iteration.

    Attributes:
        log_weights: Those of the latest iteration, for a histogram.
    """

    state: Any

    def __init__(
        self, problem: Problem, controller: Controller, particles: int | None, ranks: Ranks
    ) -> None:
        self.problem, self.controller = problem, controller
        self.particles, self.ranks = particles, ranks
        self.log_weights = problem.like.new_empty(0)

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether the method has stopped."""

    @abstractmethod
    def iterate(self, step: OptimiserStep) -> Record:
        """One iteration, which calls `step` exactly once."""

    @abstractmethod
    def plan(self) -> Plan:
        """Settle on the best controller so far, and say how to draw the final sample."""

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.state))

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.state = dataclasses.replace(self.state, **moved(saved, self.problem.like.device))


def describe(rollout: Rollout, weights: Tensor, ess: Tensor, ranks: Ranks = ALONE) -> Record:
    """The figures of a pass that kept its passages, given weights `(stages or 1, B, N)`."""
    passages = [stage.passage for stage in rollout.stages if stage.passage is not None]
    gain = torch.stack([passage.gain[:, 0] for passage in passages])
    log_g = torch.stack([passage.log_likelihood[:, 0] for passage in passages])
    costs = torch.where(weights > 0, torch.stack([log_g - gain, -log_g]) * weights, 0.0)
    steering, data = ranks.sum(costs.sum((2, 3))).cpu()
    return {
        "ess": ess.mean().item(),
        "annealed_ess": ess.mean().item(),
        "temperature": 1.0,
        "log_evidence": log_mean(rollout.log_weights, ranks).sum().item(),
        "start_cost": steering[0].item(),
        "control_cost": steering[1:].sum().item(),
        "observation_cost": data.sum().item(),
        "particles": float(weights.shape[-1] * ranks.size),
    }
