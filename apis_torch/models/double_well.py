"""A state that jumps between two levels."""

from typing import Any

import torch
from torch import Tensor

from apis_torch.problem.observations import Observations

from .arguments import add_positive, add_positive_or_zero, add_real, or_default
from .base import CatalogueModel
from .per_channel import Likelihoods
from .scales import measure


class DoubleWell(CatalogueModel):
    """dX = (rate z (1 − (z / width)²) + tilt) dt + noise dW, with z = X − center. The signal is X.

    `from_data` sets `rate`, `center`, `width` and `noise` if they are None.

    Args:
        rate: How fast the state leaves the barrier; it settles in a well twice as fast.
            4 if None.
        center: The place of the barrier; 0 if None.
        width: The distance from the barrier to each well; 1 if None.
        tilt: A constant force. A positive one favours the upper well.
        noise: The strength of the noise; 0.7 if None.
        start: The mean of the start; by default the given `center`.
        start_std: Its standard deviation, 0 for a known start; by default the given `width`.
        likelihood: By default `Gaussian(0.2)`.
    """

    state_names = ("x",)
    rate: Tensor
    center: Tensor
    width: Tensor
    tilt: Tensor

    def __init__(
        self,
        *,
        rate: float | None = None,
        center: float | None = None,
        width: float | None = None,
        tilt: float = 0.0,
        noise: float | None = None,
        start: float | None = None,
        start_std: float | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        center, width = or_default(center, 0.0), or_default(width, 1.0)
        add_positive(self, "rate", or_default(rate, 4.0))
        add_real(self, "center", center)
        add_positive(self, "width", width)
        add_real(self, "tilt", tilt)
        add_positive_or_zero(self, "noise", or_default(noise, 0.7))
        self._set_start(or_default(start, center), or_default(start_std, width))
        self._set_observed(None)
        self._set_likelihood(likelihood, default_scale=0.2)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        z = x - self.center
        return torch.addcmul(self.tilt, self.rate * z, 1 - (z / self.width).square())

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        if len(series[0].names) > 1:
            return given  # refused by the caller, which names the channels
        scales = measure(series, given.get("likelihood"))
        # A barrier that the noise crosses now and then, and that one step per row can follow.
        rate = min(float(scales.random_walk_noise / scales.state_spread) ** 2, 0.1 / scales.spacing)
        return scales.complete(
            given,
            rate=rate,
            center=scales.mean,
            width=scales.state_spread,
            noise=scales.state_spread * rate**0.5 / 2,
        )
