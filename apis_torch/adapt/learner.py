"""What the two methods have in common, as seen by the loop that drives them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from apis_torch.guides.controllers import Controller
from apis_torch.problem.blocks import time_blocks
from apis_torch.problem.problem import Problem
from apis_torch.smc.deadline import NEVER, Deadline
from apis_torch.smc.final import Plan
from apis_torch.smc.ranks import ALONE, Ranks
from apis_torch.smc.rollout import Rollout
from apis_torch.smc.weights import log_mean

Record = dict[str, float]
# Takes the optimiser's step on these parameters, through a trainer if there is one.
Optimise = Callable[[Iterable[Tensor]], Any]


class Passes(NamedTuple):
    """Of a fit's many estimates: the counted cost of any, and the variance that each may have."""

    overhead: float
    variance: float


class Goal(NamedTuple):
    """What a sampler is wanted for. See `smooth` for the settings."""

    problem: Problem
    particles: int | None = None
    tolerance: float | None = None
    resample: bool = True
    memory: float = 1.0
    ranks: Ranks = ALONE
    deadline: Deadline = NEVER
    passes: Passes | None = None


class Learner(Protocol):
    """Trains a controller one iteration at a time.

    Attributes:
        state: All that carries over between iterations, beside the controller.
        log_weights: Those of the latest iteration, for a histogram.
    """

    state: Any
    controller: Controller
    log_weights: Tensor

    @property
    def done(self) -> bool: ...

    def iterate(self, optimise: Optimise) -> Record:
        """One iteration, which calls `optimise` at most once."""

    def plan(self) -> Plan:
        """How to draw the final sample, under the best controller so far."""


def describe(rollout: Rollout, weights: Tensor, ess: Tensor, ranks: Ranks = ALONE) -> Record:
    """The figures of a pass that kept its passages, given weights `(generations or 1, B, N)`."""
    passages = [
        generation.passage for generation in rollout.generations if generation.passage is not None
    ]
    weights, costs = weights.expand(len(passages), -1, -1), []
    for part in time_blocks(len(passages), weights[0].numel(), weights):
        gain = torch.stack([passage.gain[:, 0] for passage in passages[part]])
        log_g = torch.stack([passage.log_likelihood[:, 0] for passage in passages[part]])
        terms = torch.stack([log_g - gain, -log_g]) * weights[part]
        costs.append(terms.where(weights[part] > 0, 0.0).sum((2, 3)))
    steering, data = ranks.sum(torch.cat(costs, 1)).cpu()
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
