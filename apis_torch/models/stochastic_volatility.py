"""Returns whose variance wanders."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.nn.utils import parametrize

from apis_torch.errors import InputError
from apis_torch.problem.observations import Observations

from .arguments import NO_INPUTS, Inputs, add_between, add_positive, add_real, or_default
from .base import CatalogueModel, checked
from .likelihoods import Gaussian, StudentT
from .per_channel import Likelihoods
from .scales import measure


class StochasticVolatility(CatalogueModel):
    """dX = (persistence − 1)(X − mean) dt + noise dW, and y = offset + exp(X / 2) ε.

    With `dt=1` this is the usual autoregression of the log-variance, and the start is its
    stationary law. `from_data` sets `mean` and `offset` if they are None.

    Args:
        mean: The long-run mean of the log-variance; 0 if None.
        persistence: The autocorrelation over one unit of time, between −1 and 1.
        noise: The standard deviation of the log-variance's innovations.
        offset: The mean return; 0 if None.
        likelihood: The law of ε: `Gaussian()`, the default, or `StudentT(df=...)`, with no scale.
    """

    state_names = ("log_variance",)
    channels = 1
    likelihood: Gaussian | StudentT
    mean: Tensor
    persistence: Tensor
    offset: Tensor

    def __init__(
        self,
        *,
        mean: float | None = None,
        persistence: float = 0.97,
        noise: float = 0.17,
        offset: float | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        add_real(self, "mean", or_default(mean, 0.0))
        add_between(self, "persistence", persistence, -1.0, 1.0)
        add_positive(self, "noise", noise)
        add_real(self, "offset", or_default(offset, 0.0))
        likelihood = checked(likelihood)
        if not isinstance(likelihood, Gaussian | StudentT) or likelihood.scale_given:
            raise InputError(
                "The state of StochasticVolatility is the scale of the returns, so its likelihood "
                "must be Gaussian() or StudentT(df=...), without a scale. For counts with a "
                "wandering rate, use OrnsteinUhlenbeck."
            )
        # A fresh copy without the scale, which a fit could not tell apart from `mean`.
        self.likelihood = likelihood.with_default_scale(1.0)
        parametrize.remove_parametrizations(self.likelihood, "scale")
        del self.likelihood.scale

    def initial(self) -> Distribution:
        return Normal(self.mean.expand(1), self.noise / (1 - self.persistence.square()).sqrt())

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.persistence - 1) * (x - self.mean)

    def observation(self, t: Tensor, x: Tensor, inputs: Inputs = NO_INPUTS) -> Distribution:
        return self.likelihood.law(self.offset, torch.exp(x / 2))

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        scales = measure(series, None)
        if scales.channels > 1:
            return given  # refused by the caller, which names the channels
        return {"mean": 2 * math.log(scales.spread), "offset": scales.mean, **given}
