"""Two models that serve only to check posteriors over parameters."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal, Poisson

from .case import add_positive, tensor
from .hard_models import Started


class Neurons(Started):
    """Three driven neurons, with fourteen parameters."""

    def __init__(self) -> None:
        super().__init__([0.0] * 3, 1.0)
        self.weights = nn.Parameter(tensor([[0.0] * 3] * 3))
        self.threshold = nn.Parameter(tensor([0.0] * 3))
        add_positive(self, noise=0.2, error=0.1)
        self.register_buffer("frequency", tensor([0.5, 0.9, 1.3]))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        drive = self.threshold + 1.5 * torch.sin(self.frequency * t)
        return torch.tanh(x @ self.weights.T + drive) - x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.error)


class Damped(Started):
    """Counts, whose log-rate is pulled back by a bounded force."""

    def __init__(self) -> None:
        super().__init__([0.0], 1.0)
        add_positive(self, rate=0.7, noise=0.5)
        self.level = nn.Parameter(tensor(1.5))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -self.rate * x.tanh()

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Poisson((x + self.level).exp())
