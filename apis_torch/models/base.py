"""What the catalogue's models share: a start, a swappable likelihood, and `from_data`."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from apis_torch.errors import InputError
from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations

from .arguments import NO_INPUTS, Inputs, Values, as_values, check_call, describe
from .likelihoods import Gaussian, Likelihood
from .per_channel import Likelihoods, PerChannel

Observed = Sequence[int | str] | int | str


class CatalogueModel(Model):
    """Built in float64, so that no argument loses digits; `.float()` gives float32."""

    state_names: Sequence[str]
    likelihood: Likelihood
    channels: int
    start: Tensor
    start_std: Tensor
    noise: Tensor

    @classmethod
    def from_data(cls, data: Observations | Mapping[str, Observations], **arguments: Any) -> Self:
        """The model, with the arguments that are left out or None set from the data's scale.

        The values are rough starting points for `fit`, not estimates. Models whose defaults do
        not depend on the data's scale only check that they fit the data's channels.
        """
        series = list(data.values()) if isinstance(data, Mapping) else [data]
        if not series or not all(isinstance(one, Observations) for one in series):
            raise InputError(
                f"data must be Observations or a mapping of them; got {type(data).__name__}."
            )
        given = {name: value for name, value in arguments.items() if value is not None}
        check_call(cls, given, cls.__name__)
        model = cls(**cls._complete(series, given))
        for one in series:
            if len(one.names) != model.channels:
                raise InputError(
                    f"{cls.__name__} as configured is seen in {model.channels} channel(s), but the "
                    f"data have {len(one.names)}: {', '.join(one.names)}. Choose the columns with "
                    "values=, or change what the model observes."
                )
        return model

    @classmethod
    def _complete(cls, series: list[Observations], given: dict[str, Any]) -> dict[str, Any]:
        return given

    def initial(self) -> Distribution | Tensor:
        return self.start if self.known_start else Normal(self.start, self.start_std)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise

    def observation(
        self, t: Tensor, x: Tensor, inputs: Inputs = NO_INPUTS
    ) -> Distribution | list[Distribution]:
        return self.likelihood(self.signal(t, x), inputs)

    def signal(self, t: Tensor, x: Tensor) -> Tensor:
        """What the likelihood measures, `(..., d)`, on the scale of its link."""
        return x[..., self._observed]

    def __repr__(self) -> str:
        return describe(self)

    def _set_start(self, start: Values, std: Values) -> None:
        size = len(self.state_names)
        spread = as_values("start_std", std, size).expand(size).clone()
        self.known_start = not spread.any()
        if not (self.known_start or (spread > 0).all()):
            raise InputError(
                "The standard deviations of the start must all be positive, or all be 0 for a "
                f"known start; got {spread.tolist()}."
            )
        self.register_buffer("start", as_values("start", start, size).expand(size).clone())
        self.register_buffer("start_std", spread)

    def _set_observed(self, observed: Observed | None) -> None:
        names = list(self.state_names)
        chosen = [observed] if isinstance(observed, int | str) else observed
        try:
            index = [
                names.index(item)
                if isinstance(item, str)
                else range(len(names))[operator.index(item)]
                for item in (names if chosen is None else chosen)
            ]
        except (ValueError, IndexError, TypeError):
            index = []
        if not index:
            raise InputError(
                f"observed must list states by name ({', '.join(names)}) or by position, "
                f"from 0; got {observed!r}."
            )
        self.channels = len(index)
        # A slice is a view, where a list of positions makes a copy.
        adjacent = index == list(range(index[0], index[-1] + 1))
        self._observed = slice(index[0], index[-1] + 1) if adjacent else index

    def _set_likelihood(self, likelihood: Likelihoods | None, default_scale: float) -> None:
        self.likelihood = checked(likelihood).with_default_scale(default_scale)
        self.likelihood.check_channels(self.channels)


def checked(likelihood: Any) -> Likelihood:
    if likelihood is None:
        return Gaussian()
    if isinstance(likelihood, list | tuple) and likelihood:
        laws = [checked(law) for law in likelihood]
        return laws[0] if len(laws) == 1 else PerChannel(laws)
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            "likelihood must be one of apis.models' likelihoods, such as Gaussian(0.5) or "
            f"Poisson(), or a list with one for each channel; got {likelihood!r}. For another "
            "law, override the method observation."
        )
    return likelihood


def numbered(name: str, count: int) -> tuple[str, ...]:
    return (name,) if count == 1 else tuple(f"{name}{i}" for i in range(count))


def named_channels(series: list[Observations], states: Sequence[str]) -> dict[str, Any]:
    """The argument `observed`, if every channel is named after a state, in whichever case."""
    known = {name.casefold(): name for name in states} | {name: name for name in states}
    found = [known.get(name, known.get(name.casefold())) for name in series[0].names]
    return {} if None in found else {"observed": found}


def signal_of(amount: Tensor, link: str) -> Tensor:
    return amount if link == "identity" else safe_log(amount)


def amount_of(signal: Tensor, link: str) -> Tensor:
    return signal if link == "identity" else signal.exp()


def count_signal(mean: Tensor, population: Tensor, link: str) -> Tensor:
    """For a number of people. Under `Binomial` the chance is their share of the population."""
    if link == "logit":
        return safe_log(mean) - safe_log(population - mean)
    return signal_of(mean, link)


def safe_root(variance: Tensor) -> Tensor:
    """The floor keeps the derivatives finite where a variance has reached zero."""
    return variance.clamp(min=1e-24).sqrt()


def safe_log(amount: Tensor) -> Tensor:
    """An amount that noise has pushed below zero counts as next to nothing."""
    return torch.log(amount.clamp(min=1e-12))
