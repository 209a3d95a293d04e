"""A toy atmosphere, the usual test of data assimilation."""

from torch import Tensor

from .arguments import Values, add_positive_or_zero, add_real, as_count
from .base import CatalogueModel, Observed, numbered
from .per_channel import Likelihoods


class Lorenz96(CatalogueModel):
    """dXᵢ = ((Xᵢ₊₁ − Xᵢ₋₂) Xᵢ₋₁ − Xᵢ + forcing) dt + noise dWᵢ, on a ring.

    The signal is the observed states.

    Args:
        states: The size of the ring, n, at least 4.
        forcing: A number or `(n,)`. The ring is chaotic at 8.
        noise: A number or `(n,)`.
        start: The mean of the start.
        start_std: Its standard deviation; 0 for a known start.
        observed: The states that are seen, by position or name; None for all.
        likelihood: By default `Gaussian(0.1)`.
    """

    forcing: Tensor

    def __init__(
        self,
        *,
        states: int = 8,
        forcing: Values = 8.0,
        noise: Values = 0.1,
        start: Values = 0.0,
        start_std: Values = 0.1,
        observed: Observed | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        size = as_count("states", states, least=4)
        self.state_names = numbered("x", size)
        add_real(self, "forcing", forcing, size)
        add_positive_or_zero(self, "noise", noise, size)
        self._set_start(start, start_std)
        self._set_observed(observed)
        self._set_likelihood(likelihood, default_scale=0.1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing
