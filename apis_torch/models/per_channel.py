"""A different likelihood for each channel."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from apis_torch.errors import InputError
from apis_torch.problem.inputs import OfChannel
from apis_torch.problem.observations import Observations

from . import likelihoods
from .arguments import NO_INPUTS, Inputs, Values, as_values
from .likelihoods import Likelihood

Likelihoods = Likelihood | Sequence[Likelihood]

_BY_NAME: dict[str, type[Likelihood]] = {
    "gaussian": likelihoods.Gaussian,
    "student_t": likelihoods.StudentT,
    "log_normal": likelihoods.LogNormal,
    "poisson": likelihoods.Poisson,
    "binomial": likelihoods.Binomial,
    "negative_binomial": likelihoods.NegativeBinomial,
}


class PerChannel(Likelihood):
    """What a list of likelihoods becomes. Their parameters are `0.scale`, `1.df` and so on."""

    def __init__(self, laws: Sequence[Likelihood]) -> None:
        super().__init__()
        for channel, law in enumerate(laws):
            self.add_module(str(channel), law)

    def __len__(self) -> int:
        return len(self._modules)

    def __getitem__(self, channel: int) -> Likelihood:
        return self.laws()[channel]

    def __repr__(self) -> str:
        return repr(self.laws())

    def laws(self) -> list[Likelihood]:
        return [law for law in self._modules.values() if isinstance(law, Likelihood)]

    def forward(  # type: ignore[override]
        self, signal: Tensor, inputs: Inputs = NO_INPUTS
    ) -> list[Distribution]:
        return [
            law(signal[..., channel : channel + 1], _InputsOfChannel(inputs, channel))
            for channel, law in enumerate(self.laws())
        ]

    def by_link(self, x: Tensor, convert: Callable[[Tensor, str], Tensor]) -> Tensor:
        columns = zip(self.laws(), x.split(1, -1), strict=True)
        return torch.cat([law.by_link(column, convert) for law, column in columns], -1)

    def rough_signal(self, data: Observations) -> Tensor:
        self.check_channels(len(data.names))
        columns = []
        for law, values in zip(self.laws(), data.values.split(1, 1), strict=True):
            alone = copy.copy(data)
            alone.values = values
            columns.append(law.rough_signal(alone))
        return torch.cat(columns, 1)

    def with_default_scale(self, scale: Values) -> Self:
        scales = as_values("scale", scale, len(self)).expand(len(self))
        return type(self)([law.with_default_scale(scales[i]) for i, law in enumerate(self.laws())])

    def check_channels(self, channels: int) -> None:
        if len(self) != channels:
            raise InputError(
                f"likelihood lists {len(self)} laws, but there are {channels} channel(s). Give "
                "one law for each channel, or one for all."
            )
        for law in self.laws():
            law.check_channels(1)


class _InputsOfChannel(Mapping[str, Tensor]):
    """So that a channel's error column may be missing wherever the channel is."""

    def __init__(self, inputs: Inputs, channel: int) -> None:
        self.inputs, self.channel = inputs, channel

    def __getitem__(self, name: str) -> Tensor:
        return self.inputs[OfChannel.of(name, self.channel)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.inputs)

    def __len__(self) -> int:
        return len(self.inputs)


def from_config(laws: Any, **arguments: Any) -> list[Likelihood]:
    """`likelihood=per_channel`. An argument is one value for all laws that take it, or a list."""
    if not isinstance(laws, list) or not laws or not all(str(law) in _BY_NAME for law in laws):
        raise InputError(
            f"likelihood.laws must list a law for each channel, out of {', '.join(_BY_NAME)}; "
            f"got {laws!r}."
        )
    own: list[dict[str, Any]] = [{} for _ in laws]
    for key, value in arguments.items():
        takes = [key in inspect.signature(_BY_NAME[law]).parameters for law in laws]
        if not isinstance(value, list):
            value = [value if taken or not any(takes) else None for taken in takes]
        if len(value) != len(laws):
            raise InputError(
                f"likelihood.{key} must be one value or a list of {len(laws)}, with null where a "
                f"law needs none; got {value}."
            )
        for law, taken, entry, given in zip(laws, takes, value, own, strict=True):
            if entry is not None and not taken:
                raise InputError(f"The law {law} has no {key}. Write null in its place.")
            given.update({} if entry is None else {key: entry})
    return [_BY_NAME[law](**given) for law, given in zip(laws, own, strict=True)]
