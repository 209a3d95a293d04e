"""What a posterior holds. `Posterior` adds all that can be done with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from apis_torch.controllers.controller import Controller
from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations
from apis_torch.results.quantiles import Levels, quantiles

Choice = str | int | Sequence[str | int] | None


class ChannelFit(NamedTuple):
    """Small enough to save, so that a posterior plots the same without its model.

    Attributes:
        measures: For each channel, the state on which its law is centred, or None.
        center: `(J, d)`, the posterior mean of that centre.
        bands: `(4, J, d)`, the predictive quantiles at `BAND_LEVELS`. Both are NaN if unknown.
    """

    measures: list[int | None]
    center: Tensor
    bands: Tensor


@dataclass(kw_only=True, eq=False, repr=False)
class PosteriorRecord:
    """See `Posterior` for the fields."""

    times: Tensor
    mean: Tensor
    std: Tensor
    mean_error: Tensor
    paths: Tensor
    weights: Tensor
    path_times: Tensor
    marginals: Tensor  # (T, C, n): draws for each time alone; `paths` itself where those can serve
    marginal_weights: Tensor
    ess: float
    log_evidence: float
    log_evidence_error: float
    pareto_k: float
    reliable: bool
    warnings: list[str]
    particles: int
    resamplings: int
    state_names: tuple[str, ...]
    data: Observations
    dt: float
    scheme: str = "euler"
    not_compiled: str = "it was saved by release 1"
    history: list[dict[str, float]] = field(default_factory=list)
    # From `fit_bayes`: each free parameter as the model stores it, for each column of `marginals`.
    drawn_parameters: dict[str, Tensor] = field(default_factory=dict)
    controller: Controller | None = None
    model: Model | None = None  # code is never saved, so this is None after loading
    _saved_fit: ChannelFit | None = field(default=None, init=False)

    @property
    def compiled(self) -> bool:
        """Whether the fused kernel drew the sample. If not, `not_compiled` says why."""
        return not self.not_compiled

    def quantile(self, q: Levels) -> Tensor:
        """Quantiles of each state at each time: `(T, n)`, or `(len(q), T, n)` for several."""
        return quantiles(self.marginals, self.marginal_weights, q)
