"""Predators and their prey."""

from typing import Any

import torch
from torch import Tensor

from apis_torch.errors import InputError
from apis_torch.problem.observations import Observations

from .arguments import Values, add_positive, add_positive_or_zero, as_values, or_default
from .base import CatalogueModel, Observed, checked
from .likelihoods import LogNormal
from .per_channel import Likelihoods


class LotkaVolterra(CatalogueModel):
    """Prey H and predators L, whose logarithms are the states, so that both stay positive.

        d log H = (growth − predation L) dt + noise dW₁
        d log L = (conversion H − death) dt + noise dW₂

    The data's columns are the prey and then the predators, unless `observed` says otherwise.
    Each population is its measurement's mean; under `LogNormal` it is the median, and under
    `Binomial` the odds. The default rates suit hares and lynx, in thousands and years. Where both
    populations are seen, `from_data` sets the rates, `noise` and `start` if they are None.

    Args:
        growth: The prey's growth rate without predators; 0.55 if None.
        predation: The prey's death rate per predator; 0.028 if None.
        death: The predators' death rate without prey; 0.8 if None.
        conversion: The predators' growth rate per prey; 0.024 if None.
        noise: The noise in the growth rates, one number or two; 0.1 if None.
        start: The median of the first populations, as counts; 10 if None.
        start_std: The standard deviation of their logarithms; 0 for a known start.
        observed: The states that are seen, by position or name; None for both.
        likelihood: By default `LogNormal(0.15)`.
    """

    state_names = ("log_prey", "log_predator")
    growth: Tensor
    predation: Tensor
    death: Tensor
    conversion: Tensor

    def __init__(
        self,
        *,
        growth: float | None = None,
        predation: float | None = None,
        death: float | None = None,
        conversion: float | None = None,
        noise: Values | None = None,
        start: Values | None = None,
        start_std: Values = 1.0,
        observed: Observed | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        add_positive(self, "growth", or_default(growth, 0.55))
        add_positive(self, "predation", or_default(predation, 0.028))
        add_positive(self, "death", or_default(death, 0.8))
        add_positive(self, "conversion", or_default(conversion, 0.024))
        add_positive_or_zero(self, "noise", or_default(noise, 0.1), 2)
        counts = as_values("start", or_default(start, 10.0), 2)
        if (counts <= 0).any():
            raise InputError(f"start is in counts, so it must be positive; got {counts.tolist()}.")
        self._set_start(counts.log(), start_std)
        self._set_observed(observed)
        self._set_likelihood(or_default(likelihood, LogNormal()), default_scale=0.15)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        slopes = torch.stack([-self.predation, self.conversion]).flatten()
        return torch.stack([self.growth, -self.death]).flatten() + slopes * x.exp().flip(-1)

    def signal(self, t: Tensor, x: Tensor) -> Tensor:
        return self.likelihood.by_link(
            super().signal(t, x), lambda logs, link: logs.exp() if link == "identity" else logs
        )

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        likelihood = checked(given.get("likelihood", LogNormal()))
        data = max(series, key=len)
        if "observed" in given or len(data.names) != 2:
            return given
        signal = likelihood.rough_signal(data)
        logs = likelihood.by_link(signal, lambda y, link: y.log() if link == "identity" else y)
        usable = logs.isfinite().all(1)
        logs, gaps = logs[usable], data.times[usable].diff()
        if not gaps.any() or not logs.diff(dim=0).any(0).all():
            return given
        # Over a cycle the means are the equilibrium, and the distance of one population from
        # its mean sets the other's rate of change.
        prey, predators = logs.exp().mean(0)
        speeds = (logs.diff(dim=0).square().sum(0) / gaps.square().sum()).sqrt()
        predation, conversion = speeds / logs.exp().std(0).flip(0)
        growth, death = predation * predators, conversion * prey
        guesses = {
            "growth": growth,
            "predation": predation,
            "death": death,
            "conversion": conversion,
            "noise": 0.12 * (growth * death) ** 0.25,
            "start": logs[0].exp(),
        }
        error = 0.15 * likelihood.by_link(
            logs.exp().mean(0), lambda y, link: y if link == "identity" else torch.ones_like(y)
        )
        shared = error[0] if error[0] == error[1] else error  # a relative error is one parameter
        return {**guesses, **given, "likelihood": likelihood.with_default_scale(shared)}
