"""The recurrent network on which Ruiz and Kappen tried the method."""

import math

import torch
from torch import Tensor, nn

from .arguments import (
    Matrix,
    Values,
    add_positive_or_zero,
    add_real,
    as_count,
    as_matrix,
    or_default,
)
from .base import CatalogueModel, Observed, numbered
from .per_channel import Likelihoods


class NeuralNetwork(CatalogueModel):
    """dX = (tanh(weights X + threshold + amplitude sin(frequency t)) − X) dt + noise dW.

    The signal is the observed neurons. What is not given is drawn from `seed`, as in Ruiz and
    Kappen's paper; N(m, s) has the standard deviation s.

    Args:
        states: The number of neurons, n; by default the size of `weights`, or else 5.
        seed: Fixes the draws. It leaves torch's global generator alone.
        weights: `(n, n)`; drawn antisymmetric from N(0, 2). A fit moves all entries freely.
        threshold: `(n,)`; drawn from N(0, 0.75).
        amplitude: `(n,)`; drawn from N(0, 2).
        frequency: `(n,)`, in radians per unit of time; drawn from N(π / 5, π).
        noise: A number or `(n,)`; the default is √0.05.
        start: The mean of the start.
        start_std: Its standard deviation; 0 for a known start.
        observed: The neurons that are seen, by position or name; by default the first.
        likelihood: By default `Gaussian(0.1)`.
    """

    threshold: Tensor
    amplitude: Tensor
    frequency: Tensor

    def __init__(
        self,
        *,
        states: int | None = None,
        seed: int = 0,
        weights: Matrix | None = None,
        threshold: Values | None = None,
        amplitude: Values | None = None,
        frequency: Values | None = None,
        noise: Values = 0.05**0.5,
        start: Values = 0.0,
        start_std: Values = 0.0,
        observed: Observed | None = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        super().__init__()
        implied = 5 if weights is None else len(as_matrix("weights", weights, None, None))
        size = as_count("states", or_default(states, implied))
        self.state_names = numbered("neuron", size)
        generator = torch.Generator().manual_seed(as_count("seed", seed, least=0))

        def draw(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")

        upper = 2 * draw(size, size).triu(1)
        self.weights = nn.Parameter(
            as_matrix("weights", or_default(weights, upper - upper.T), size, size)
        )
        add_real(self, "threshold", or_default(threshold, 0.75 * draw(size)), size)
        add_real(self, "amplitude", or_default(amplitude, 2 * draw(size)), size)
        add_real(self, "frequency", or_default(frequency, math.pi / 5 + math.pi * draw(size)), size)
        add_positive_or_zero(self, "noise", noise, size)
        self._set_start(start, start_std)
        self._set_observed(or_default(observed, 0))
        self._set_likelihood(likelihood, default_scale=0.1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        drive = self.threshold + self.amplitude * torch.sin(self.frequency * t)
        if x.ndim == 1:
            return torch.tanh(self.weights @ x + drive) - x
        # Multiplying from the left keeps the sampler's layout, particles last, without a copy.
        return torch.tanh((self.weights @ x.mT).mT + drive) - x
