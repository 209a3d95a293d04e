"""A neuron that spikes."""

from typing import Any

import torch
from torch import Tensor

from apis_torch.problem.observations import Observations

from .arguments import (
    NO_INPUTS,
    Inputs,
    Values,
    add_positive,
    add_positive_or_zero,
    add_real,
    or_default,
)
from .base import CatalogueModel, Observed
from .per_channel import Likelihoods
from .scales import start_where_seen


class FitzHughNagumo(CatalogueModel):
    """A fast voltage v and a slow recovery w. The signal is the observed states.

        dv = (v − v³ − w + u) / timescale dt + noise₁ dW₁
        dw = (coupling v − w + offset) dt + noise₂ dW₂

    The variables have no units: v spikes from about −1 to 1, and w relaxes in one unit of time.
    `from_data` sets `start` if it is None, and the likelihood's scale.

    Args:
        timescale: How much faster v is than w. Keep `dt` well below it.
        coupling: How strongly v drives w.
        offset: The constant drive of w. A larger one makes spikes rarer.
        noise: One number or two. By default only w has noise.
        stimulus: The name of an input that holds the current u; None for no current.
        start: The mean of the start; (−0.5, −0.6) if None.
        start_std: Its standard deviation, 0 for a known start; 0.5 if None.
        observed: The states that are seen, by position or name.
        likelihood: By default `Gaussian(0.1)`.
    """

    state_names = ("voltage", "recovery")
    timescale: Tensor
    coupling: Tensor
    offset: Tensor

    def __init__(
        self,
        *,
        timescale: float = 0.1,
        coupling: float = 1.5,
        offset: float = 0.8,
        noise: Values = (0.0, 0.3),
        stimulus: str | None = None,
        start: Values | None = None,
        start_std: Values | None = None,
        observed: Observed = "voltage",
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        add_positive(self, "timescale", timescale)
        add_positive(self, "coupling", coupling)
        add_real(self, "offset", offset)
        add_positive_or_zero(self, "noise", noise, 2)
        self.stimulus = stimulus
        self._set_start(or_default(start, (-0.5, -0.6)), or_default(start_std, 0.5))
        self._set_observed(observed)
        self._set_likelihood(likelihood, default_scale=0.1)

    def drift(self, t: Tensor, x: Tensor, inputs: Inputs = NO_INPUTS) -> Tensor:
        v, w = x.split(1, -1)
        current = 0.0 if self.stimulus is None else inputs[self.stimulus]
        fast = (v - v * v * v - w + current) / self.timescale
        return torch.cat([fast, self.coupling * v - w + self.offset], -1)

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        return start_where_seen(cls(**given), series, given)
