"""How a model's signal becomes a measurement."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, distributions, nn
from torch.distributions import Distribution
from torch.nn.utils.parametrize import type_before_parametrizations

from apis_torch.errors import InputError
from apis_torch.problem.inputs import OfChannel
from apis_torch.problem.observations import Observations

from .arguments import (
    NO_INPUTS,
    Inputs,
    Values,
    add_positive,
    as_tensor,
    as_values,
    describe,
    longest,
)

Names = str | Sequence[str]


class Likelihood(nn.Module):
    """Maps a signal η, `(..., d)` and on the scale of `link`, to the law of the measurement."""

    link: ClassVar[Literal["identity", "log", "logit"]]

    def forward(self, signal: Tensor, inputs: Inputs = NO_INPUTS) -> Distribution:
        raise NotImplementedError

    def rough_signal(self, data: Observations) -> Tensor:
        """The data on the signal's scale, good enough for starting values."""
        return data.values

    def with_default_scale(self, scale: Values) -> Self:
        """This likelihood, or a new one with `scale` if it needs one and was given none."""
        return self

    def by_link(self, x: Tensor, convert: Callable[[Tensor, str], Tensor]) -> Tensor:
        """Convert each channel of `x` as suits the link of its law."""
        return convert(x, self.link)

    def check_channels(self, channels: int) -> None:
        for name in ("scale", "dispersion", "trials"):
            if hasattr(self, name):
                as_values(f"The likelihood's {name}", getattr(self, name), channels)

    def __repr__(self) -> str:
        return describe(self)


class ScaledLikelihood(Likelihood):
    """A likelihood whose width is a parameter, or comes with each row."""

    scale: Tensor

    def __init__(self, scale: Values | Names | None = None) -> None:
        super().__init__()
        self.scale_given = scale is not None
        self.scale_input = _input_names("scale", scale)
        if self.scale_input is None:
            add_positive(self, "scale", 1.0 if scale is None else scale, longest(scale=scale))

    def forward(self, signal: Tensor, inputs: Inputs = NO_INPUTS) -> Distribution:
        names = self.scale_input
        return self.law(signal, self.scale if names is None else _gather(names, inputs, signal))

    def law(self, location: Tensor, scale: Tensor) -> Distribution:
        raise NotImplementedError

    def with_default_scale(self, scale: Values) -> Self:
        if self.scale_given:
            return self
        return type_before_parametrizations(self)(scale, **self._other_arguments())

    def _other_arguments(self) -> dict[str, Any]:
        return {}


class Gaussian(ScaledLikelihood):
    """y ~ N(η, scale).

    Args:
        scale: The standard deviation: a number, or the name of an input that gives each row its
            own; or a list of either, one per channel. By default the model chooses it.
    """

    link = "identity"

    def law(self, location: Tensor, scale: Tensor) -> Distribution:
        return distributions.Normal(location, scale)


class StudentT(ScaledLikelihood):
    """y = η + scale · T(df), for data with outliers.

    Args:
        scale: A number or the name of an input, or one per channel. By default the model
            chooses it.
        df: The degrees of freedom. Fewer give heavier tails.
    """

    link = "identity"
    df: Tensor

    def __init__(self, scale: Values | Names | None = None, df: float = 4.0) -> None:
        super().__init__(scale)
        add_positive(self, "df", df)

    def law(self, location: Tensor, scale: Tensor) -> Distribution:
        return distributions.StudentT(self.df, location, scale)

    def _other_arguments(self) -> dict[str, Any]:
        return {"df": self.df}


class LogNormal(ScaledLikelihood):
    """log y ~ N(η, scale), for positive data with a relative error.

    Args:
        scale: The standard deviation of log y: a number or the name of an input, or one per
            channel. By default the model chooses it.
    """

    link = "log"

    def law(self, location: Tensor, scale: Tensor) -> Distribution:
        return distributions.LogNormal(location, scale)

    def rough_signal(self, data: Observations) -> Tensor:
        return data.values.log()


class Poisson(Likelihood):
    """y ~ Poisson(exp η)."""

    link = "log"

    def forward(self, signal: Tensor, inputs: Inputs = NO_INPUTS) -> Distribution:
        return distributions.Poisson(signal.exp())

    def rough_signal(self, data: Observations) -> Tensor:
        return (data.values + 0.5).log()


class NegativeBinomial(Likelihood):
    """Counts with mean m = exp η and variance m + m² / dispersion.

    Args:
        dispersion: A number, or one per channel. A large one approaches the Poisson law.
    """

    link = "log"
    dispersion: Tensor

    def __init__(self, dispersion: Values = 10.0) -> None:
        super().__init__()
        add_positive(self, "dispersion", dispersion, longest(dispersion=dispersion))

    def forward(self, signal: Tensor, inputs: Inputs = NO_INPUTS) -> Distribution:
        dispersion = self.dispersion
        return distributions.NegativeBinomial(dispersion, logits=signal - dispersion.log())

    def rough_signal(self, data: Observations) -> Tensor:
        return (data.values + 0.5).log()


class Binomial(Likelihood):
    """y ~ Binomial(trials, logistic η).

    Args:
        trials: A whole number, or the name of an input that gives each row's; or one per channel.
    """

    link = "logit"
    trials: Tensor

    def __init__(self, trials: Values | Names = 1) -> None:
        super().__init__()
        self.trials_input = _input_names("trials", trials)
        if self.trials_input is None:
            counts = as_tensor("trials", trials)
            if counts.ndim > 1 or (counts < 1).any() or (counts % 1).any():
                raise InputError(f"trials must be whole numbers of at least 1; got {trials!r}.")
            self.register_buffer("trials", counts)

    def forward(self, signal: Tensor, inputs: Inputs = NO_INPUTS) -> Distribution:
        names = self.trials_input
        trials = self.trials if names is None else _gather(names, inputs, signal)
        return distributions.Binomial(trials, logits=signal)

    def rough_signal(self, data: Observations) -> Tensor:
        names = self.trials_input
        if names is None:
            return torch.logit((data.values + 0.5) / (self.trials + 1))
        each = [names] if isinstance(names, str) else _one_per_channel(names, data.values)
        trials = torch.stack([data.input_at_rows(name) for name in each], 1)
        return torch.logit((data.values + 0.5) / (trials + 1))


def _input_names(argument: str, value: Any) -> Names | None:
    """The input that `value` names, or one for each channel; None if it holds numbers."""
    if isinstance(value, str):
        return value
    if not isinstance(value, Sequence) or not any(isinstance(item, str) for item in value):
        return None
    if not all(isinstance(item, str) for item in value):
        raise InputError(
            f"{argument} must list only numbers or only names of inputs; got {list(value)}. "
            "An input may be a constant: inputs={'name': 0.5}."
        )
    if len(value) == 1:
        return value[0]
    return [OfChannel.of(name, channel) for channel, name in enumerate(value)]


def _one_per_channel(names: Sequence[str], signal: Tensor) -> Sequence[str]:
    if len(names) != signal.shape[-1]:
        raise InputError(
            f"The likelihood names {len(names)} inputs ({', '.join(names)}), but there are "
            f"{signal.shape[-1]} channel(s). Name one input, or one for each channel."
        )
    return names


def _gather(names: Names, inputs: Inputs, signal: Tensor) -> Tensor:
    if isinstance(names, str):
        return inputs[names]
    return torch.cat([torch.atleast_1d(inputs[n]) for n in _one_per_channel(names, signal)], -1)
