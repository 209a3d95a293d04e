"""Convection in three variables, the classic example of chaos."""

from typing import Any

import torch
from torch import Tensor

from apis_torch.problem.observations import Observations

from .arguments import Values, add_positive, add_positive_or_zero, or_default
from .base import CatalogueModel, Observed, named_channels
from .per_channel import Likelihoods
from .scales import start_where_seen


class Lorenz63(CatalogueModel):
    """Lorenz's three equations, each with noise dW added. The signal is the observed states.

        x' = sigma (y − x)        y' = x (rho − z) − y        z' = x y − beta z

    `from_data` sets `observed` from columns that are named after states, `start` if it is None,
    and the likelihood's scale. Use a `dt` of 0.01 or less.

    Args:
        sigma: The Prandtl number.
        rho: The relative Rayleigh number. The system is chaotic at 28.
        beta: The shape of the convection cell.
        noise: One number or three.
        start: The mean of the start; (0, 0, 24), the middle of the attractor, if None.
        start_std: Its standard deviation, 0 for a known start; 8, the attractor's, if None.
        observed: The states that are seen, by position or name; None for all.
        likelihood: By default `Gaussian(1)`.
    """

    state_names = ("x", "y", "z")
    sigma: Tensor
    rho: Tensor
    beta: Tensor

    def __init__(
        self,
        *,
        sigma: float = 10.0,
        rho: float = 28.0,
        beta: float = 8 / 3,
        noise: Values = 1.0,
        start: Values | None = None,
        start_std: Values | None = None,
        observed: Observed | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        add_positive(self, "sigma", sigma)
        add_positive(self, "rho", rho)
        add_positive(self, "beta", beta)
        add_positive_or_zero(self, "noise", noise, 3)
        self._set_start(or_default(start, (0.0, 0.0, 24.0)), or_default(start_std, 8.0))
        self._set_observed(observed)
        self._set_likelihood(likelihood, default_scale=1.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        a, b, c = x.split(1, -1)
        return torch.cat([self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c], -1)

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        given = named_channels(series, cls.state_names) | given
        return start_where_seen(cls(**given), series, given)
