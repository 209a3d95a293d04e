"""A price whose variance wanders."""

import math
from typing import Any

import torch
from torch import Tensor

from apis_torch.errors import InputError
from apis_torch.problem.observations import Observations

from .arguments import Values, add_between, add_positive, add_real, as_values, or_default
from .base import CatalogueModel, checked, safe_root
from .likelihoods import LogNormal
from .per_channel import Likelihoods

# As with daily prices: the variance forgets in some 80 rows, and a price is known to within a
# tenth of its usual move.
_MEMORY, _ERROR = 80, 0.1


class Heston(CatalogueModel):
    """The logarithm of a price P, and its variance V per unit of time.

        d log P = (growth − V / 2) dt + √V dW₁
        dV = rate (mean − V) dt + noise √V (ρ dW₁ + √(1 − ρ²) dW₂)

    ρ is `correlation`, and V is clipped at 0 under the roots. The data are prices, not logarithms
    or returns. The defaults suit a share, in years. `from_data` sets all that are None.

    Args:
        growth: The expected return per unit of time; 0.05 if None.
        rate: The inverse of the time over which the variance forgets; 3 if None.
        mean: The long-run variance; 0.1 if None.
        noise: The volatility of the variance; 0.25 if None.
        correlation: That of the moves of price and variance, between −1 and 1.
        start: The median of the first price; 100 if None.
        start_variance: The mean of the first variance; by default the given `mean`.
        start_std: The standard deviations of log P and V at the start, or 0 for a known start;
            by default 0.01, and 0.3 `start_variance`.
        likelihood: By default `LogNormal(0.002)`. Prices cannot be exact: keep the scale small
            beside a row's move, and hold it fixed in a fit.
    """

    noise_type = "general"
    state_names = ("log_price", "variance")
    channels = 1
    growth: Tensor
    rate: Tensor
    mean: Tensor
    correlation: Tensor

    def __init__(
        self,
        *,
        growth: float | None = None,
        rate: float | None = None,
        mean: float | None = None,
        noise: float | None = None,
        correlation: float = -0.5,
        start: float | None = None,
        start_variance: float | None = None,
        start_std: Values | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        mean = or_default(mean, 0.1)
        add_real(self, "growth", or_default(growth, 0.05))
        add_positive(self, "rate", or_default(rate, 3.0))
        add_positive(self, "mean", mean)
        add_positive(self, "noise", or_default(noise, 0.25))
        add_between(self, "correlation", correlation, -1.0, 1.0)
        price = float(as_values("start", or_default(start, 100.0)))
        variance = float(as_values("start_variance", or_default(start_variance, mean)))
        if min(price, variance) <= 0:
            raise InputError(
                f"start is a price and start_variance a variance, so both must be positive; got "
                f"{price:g} and {variance:g}."
            )
        self._set_start([math.log(price), variance], or_default(start_std, [0.01, 0.3 * variance]))
        self._set_likelihood(or_default(likelihood, LogNormal()), default_scale=0.002)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        variance = x[..., 1:]
        return torch.cat([self.growth - variance / 2, self.rate * (self.mean - variance)], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        rho = self.correlation
        price = torch.stack([torch.ones_like(rho), torch.zeros_like(rho)]).flatten()
        variance = self.noise * torch.stack([rho, (1 - rho.square()).sqrt()]).flatten()
        return torch.stack([price, variance]) * safe_root(x[..., 1:]).unsqueeze(-1)

    def signal(self, t: Tensor, x: Tensor) -> Tensor:
        return x[..., :1].exp() if self.likelihood.link == "identity" else x[..., :1]

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        likelihood = checked(given.get("likelihood", LogNormal()))
        runs = [(one.times, one.values[:, 0]) for one in series]
        if any((prices <= 0).any() for _, prices in runs):
            raise InputError(
                "Heston takes prices, but some values are not positive. For returns, use "
                "StochasticVolatility."
            )
        runs = [(times[p.isfinite()], p[p.isfinite()].log()) for times, p in runs]
        gaps, moves = (torch.cat([run[part].diff() for run in runs]) for part in (0, 1))
        firsts = torch.cat([logs[:1] for _, logs in runs])
        guesses: dict[str, Any] = {"start": firsts.mean().exp()} if len(firsts) else {}
        if not (gaps.any() and moves.any()):
            return guesses | given
        variance, rate = moves.square().sum() / gaps.sum(), 1 / (_MEMORY * gaps.mean())
        move = moves.square().mean().sqrt()
        guesses |= {
            "growth": moves.sum() / gaps.sum() + variance / 2,
            "rate": rate,
            "mean": variance,
            "noise": (rate * variance / 2).sqrt(),  # the variance then varies by half its mean
            "start_std": torch.stack([move + firsts.std(correction=0), 0.3 * variance]),
        }
        error = _ERROR * move * (guesses["start"] if likelihood.link == "identity" else 1.0)
        return guesses | given | {"likelihood": likelihood.with_default_scale(error)}
