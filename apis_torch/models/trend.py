"""A trend with seasonal cycles."""

import math
from typing import Any

import torch
from torch import Tensor

from apis_torch.errors import InputError, warn
from apis_torch.problem.calendar import SECONDS
from apis_torch.problem.observations import Observations
from apis_torch.tables.names import words

from .arguments import Values, add_positive_or_zero, as_count, as_tensor, as_values, or_default
from .base import CatalogueModel
from .per_channel import Likelihoods
from .scales import measure


class Trend(CatalogueModel):
    """A smooth trend, and cycles whose amplitudes change slowly.

        d level = slope dt + level_noise dW        d slope = slope_noise dW
        d aₖ = cycle_noise dW                      d bₖ = cycle_noise dW
        signal = level + Σₖ aₖ cos(ωₖ t) + bₖ sin(ωₖ t)

    The ωₖ are 2π h / period, for each period and h = 1, ..., `harmonics`. The cycles turn in the
    observation, because Euler steps would inflate an oscillator. `from_data` sets the arguments
    left at None; dated data that span two years then get a yearly cycle.

    Args:
        periods: The cycles' lengths, in the data's time units; no cycle if None or empty.
        harmonics: The number of sine waves for each period.
        level_noise: 0 gives a smooth trend.
        slope_noise: 0.1 if None.
        cycle_noise: 0 gives cycles of constant shape; 0.05 if None.
        start: The mean of the first level; 0 if None. The other states start around 0.
        start_std: The standard deviation of the first level; 1 if None.
        slope_std: That of the first slope; 0.5 if None.
        cycle_std: That of the first amplitudes; 1 if None.
        likelihood: By default `Gaussian(0.5)`.
    """

    level_noise: Tensor
    slope_noise: Tensor
    cycle_noise: Tensor
    frequency: Tensor

    def __init__(
        self,
        *,
        periods: Values | None = None,
        harmonics: int = 2,
        level_noise: float = 0.0,
        slope_noise: float | None = None,
        cycle_noise: float | None = None,
        start: float | None = None,
        start_std: float | None = None,
        slope_std: float | None = None,
        cycle_std: float | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        lengths = as_tensor("periods", or_default(periods, [])).flatten()
        if (lengths <= 0).any():
            raise InputError(f"periods must be positive; got {lengths.tolist()}.")
        orders = torch.arange(1, as_count("harmonics", harmonics) + 1, dtype=torch.float64)
        self.register_buffer("frequency", (2 * math.pi * orders / lengths[:, None]).flatten())
        self.waves = len(self.frequency)
        amplitudes = [f"{wave}_{k + 1}" for wave in ("cos", "sin") for k in range(self.waves)]
        self.state_names = ("level", "slope", *amplitudes)
        add_positive_or_zero(self, "level_noise", level_noise)
        add_positive_or_zero(self, "slope_noise", or_default(slope_noise, 0.1))
        add_positive_or_zero(
            self, "cycle_noise", or_default(cycle_noise, 0.05) if amplitudes else 0
        )
        spreads = self._per_state(
            as_values("start_std", or_default(start_std, 1.0)),
            as_values("slope_std", or_default(slope_std, 0.5)),
            as_values("cycle_std", or_default(cycle_std, 1.0)),
        )
        level = as_values("start", or_default(start, 0.0))
        self._set_start(self._per_state(level, level.new_zeros(1), level.new_zeros(1)), spreads)
        self.channels = 1
        self._set_likelihood(likelihood, default_scale=0.5)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x[..., 1:2], (0, x.shape[-1] - 1))

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._per_state(self.level_noise, self.slope_noise, self.cycle_noise)

    def signal(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.waves:
            return x[..., :1]
        phase = self.frequency * t
        waves = torch.cat([phase.cos(), phase.sin()], -1)
        return x[..., :1] + (x[..., 2:] * waves).sum(-1, keepdim=True)

    def _per_state(self, level: Tensor, slope: Tensor, cycle: Tensor) -> Tensor:
        return torch.cat([level.expand(1), slope.expand(1), cycle.expand(2 * self.waves)])

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        if len(series[0].names) > 1:
            return given  # refused by the caller, which names the channels
        scales = measure(series, given.get("likelihood"))
        calendar = series[0].calendar
        year = SECONDS["year"] / SECONDS[calendar.unit] if calendar else _likely_year(series[0])
        # Rows must be close enough to show the shortest wave, and cover two cycles.
        seasonal = scales.span >= 2 * year and scales.spacing <= year / 3.5
        if seasonal and not calendar and "periods" not in given:
            warn(
                "The times look like decimal years, but only dates get a yearly cycle by "
                "themselves. Set periods=[1] for one, or periods=[] for none."
            )
        # The trend bends over a time between the spacing of the rows and the whole record.
        bending_time = (scales.reach * scales.span) ** 0.5 / 2
        return scales.complete(
            given,
            periods=[year] if seasonal and calendar else None,
            slope_noise=scales.movement / bending_time**1.5,
            cycle_noise=scales.error / scales.span**0.5,
            start=scales.first,
            start_std=scales.wide,
            slope_std=3 * scales.movement / scales.reach,
            cycle_std=scales.spread,
        )


def _likely_year(data: Observations) -> float:
    """1 if times that are plain numbers seem to count years; otherwise infinity."""
    if data.time_unit is not None:
        return 1.0 if data.time_unit == "year" else math.inf
    named = bool({"year", "years", "yr"} & set(words(data.time_name)))
    return 1.0 if named or 1500 < data.times[0] <= data.times[-1] < 2500 else math.inf
