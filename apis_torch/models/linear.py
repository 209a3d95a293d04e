"""Any linear SDE with constant matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from apis_torch.errors import InputError

from .arguments import (
    NO_INPUTS,
    Inputs,
    Matrix,
    Values,
    add_positive_or_zero,
    add_real,
    add_with_fixed_zeros,
    as_matrix,
    as_tensor,
    or_default,
)
from .base import CatalogueModel, numbered
from .per_channel import Likelihoods


class Linear(CatalogueModel):
    """dX = (A X + b + B u) dt + G dW, where u holds inputs. The signal is H X.

    Entries of A, B and G that are given as 0 stay 0 in a fit. The default is a damped oscillator.

    Args:
        drift_matrix: A, `(n, n)`.
        offset: b, a number or `(n,)`; by default there is none.
        noise: G, as a number or `(n,)` for independent noise, or as a matrix `(n, m)`.
        inputs: The names of the inputs u.
        input_matrix: B, `(n, len(inputs))`.
        observation_matrix: H, `(d, n)`, which is not fitted; by default every state is seen.
        start: The mean of the start, a number or `(n,)`.
        start_std: Its standard deviation; 0 for a known start.
        state_names: A label for each state.
        likelihood: By default `Gaussian(0.5)`.
    """

    drift_matrix: Tensor
    offset: Tensor
    input_matrix: Tensor
    observation_matrix: Tensor

    def __init__(
        self,
        *,
        drift_matrix: Matrix = ((0.0, 1.0), (-1.0, -0.5)),
        offset: Values | None = None,
        noise: Values | Matrix = 0.5,
        inputs: Sequence[str] = (),
        input_matrix: Matrix | None = None,
        observation_matrix: Matrix | None = None,
        start: Values = 0.0,
        start_std: Values = 1.0,
        state_names: Sequence[str] | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        size = len(as_matrix("drift_matrix", drift_matrix, None, None))
        add_with_fixed_zeros(
            self, "drift_matrix", as_matrix("drift_matrix", drift_matrix, size, size)
        )
        self.state_names = _names(or_default(state_names, numbered("x", size)))
        if not size == len(self.state_names) == len(set(self.state_names)):
            raise InputError(f"state_names must be {size} different names; got {state_names!r}.")
        if offset is None:
            self.register_buffer("offset", as_tensor("offset", 0.0))
        else:
            add_real(self, "offset", offset, size)
        if as_tensor("noise", noise).ndim > 1:
            self.noise_type = "general"
            add_with_fixed_zeros(self, "noise", as_matrix("noise", noise, size, None))
        else:
            add_positive_or_zero(self, "noise", noise, size)
        self.input_names = _names(inputs)
        if bool(self.input_names) != (input_matrix is not None):
            raise InputError("inputs and input_matrix go together: give both or neither.")
        if self.input_names:
            gains = as_matrix("input_matrix", input_matrix, size, len(self.input_names))
            add_with_fixed_zeros(self, "input_matrix", gains)
        view = or_default(observation_matrix, torch.eye(size))
        self.register_buffer(
            "observation_matrix", as_matrix("observation_matrix", view, None, size)
        )
        self.channels = len(self.observation_matrix)
        self._set_start(start, start_std)
        self._set_likelihood(likelihood, default_scale=0.5)

    def drift(self, t: Tensor, x: Tensor, inputs: Inputs = NO_INPUTS) -> Tensor:
        push = self.offset
        for column, name in enumerate(self.input_names):
            push = push + self.input_matrix[:, column] * inputs[name]
        return x @ self.drift_matrix.T + push

    def signal(self, t: Tensor, x: Tensor) -> Tensor:
        return x @ self.observation_matrix.T


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))
