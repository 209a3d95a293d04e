"""Tracks of animals and vehicles."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from apis_torch.errors import InputError
from apis_torch.problem.observations import Observations

from .arguments import Values, add_positive, add_positive_or_zero, as_count, as_values, or_default
from .base import CatalogueModel, checked, numbered
from .per_channel import Likelihoods
from .scales import measure


class IntegratedVelocity(CatalogueModel):
    """A correlated random walk. On each axis, dx = v dt and dv = −damping v dt + noise dW.

    The states are the positions and then the velocities; the signal is the position. Each number
    may be a list, with one value per axis. `from_data` sets those left at None.

    Args:
        damping: The inverse of the time over which the velocity persists; 0.5 if None.
        noise: The strength of the velocity's noise; 1 if None.
        start: The mean of the first position; 0 if None.
        start_std: Its standard deviation; 1 if None.
        velocity_std: The standard deviation of the first velocity, whose mean is 0. If None it
            follows the stationary value, noise / √(2 damping).
        axes: The number of coordinates; 2 if None.
        likelihood: By default `Gaussian(0.5)`.
    """

    damping: Tensor

    def __init__(
        self,
        *,
        damping: Values | None = None,
        noise: Values | None = None,
        start: Values | None = None,
        start_std: Values | None = None,
        velocity_std: Values | None = None,
        axes: int | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        self.axes = size = as_count("axes", or_default(axes, 2))
        positions = ("x", "y", "z")[:size] if size <= 3 else numbered("x", size)
        self.state_names = (*positions, *(f"{name}_velocity" for name in positions))
        add_positive_or_zero(self, "damping", or_default(damping, 0.5), size)
        add_positive(self, "noise", or_default(noise, 1.0), size)
        self.stationary_velocity = velocity_std is None
        if self.stationary_velocity and not self.damping.all():
            raise InputError("With a damping of 0 there is no stationary speed. Give velocity_std.")
        centre = as_values("start", or_default(start, 0.0), size).expand(size)
        spreads = [
            as_values(name, or_default(value, 1.0), size).expand(size)
            for name, value in (("start_std", start_std), ("velocity_std", velocity_std))
        ]
        self._set_start(torch.cat([centre, torch.zeros_like(centre)]), torch.cat(spreads))
        self._set_observed(positions)
        self._set_likelihood(likelihood, default_scale=0.5)

    def initial(self) -> Distribution | Tensor:
        if not self.stationary_velocity:
            return super().initial()
        speed = (self.noise / (2 * self.damping).sqrt()).expand(self.axes)
        return Normal(self.start, torch.cat([self.start_std[: self.axes], speed]))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        velocity = x[..., self.axes :]
        return torch.cat([velocity, -self.damping * velocity], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.noise.expand(self.axes), (self.axes, 0))

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        scales = measure(series, given.get("likelihood"))
        # One speed and one error for all axes, since a track has no preferred direction.
        speed = scales.movement.square().mean().sqrt() / scales.reach
        error = scales.error.square().mean().sqrt()
        likelihood = checked(given.get("likelihood"))
        guesses = {
            "damping": 1 / scales.reach,
            "noise": speed * (2 / scales.reach) ** 0.5,
            "start": scales.first,
            "start_std": scales.wide,
            "axes": scales.channels,
        }
        return {**guesses, **given, "likelihood": likelihood.with_default_scale(error)}
