"""The models of the hard problems: standard ones, with the sources of their equations."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, NegativeBinomial, Normal, Poisson

from apis_torch.problem.model import Model

from .case import add_positive, tensor
from .synthetic import Ring


class Started(Model):
    """A Gaussian start; or a known one, without a `spread`."""

    def __init__(self, start: Sequence[float], spread: float | list[float] | None = None) -> None:
        super().__init__()
        self.register_buffer("start", tensor(start))
        self.register_buffer("spread", None if spread is None else tensor(spread))

    def initial(self) -> Distribution | Tensor:
        return self.start if self.spread is None else Normal(self.start, self.spread)


class Growth(Started):
    """Gordon, Salmond and Smith (1993). The square hides the sign."""

    def __init__(self) -> None:
        super().__init__([0.0], math.sqrt(5))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return 25 * x / (1 + x.square()) - x / 2 + 8 * torch.cos(1.2 * (t + 1))

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return math.sqrt(10)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x.square() / 20, 1.0)


class FitzHughNagumo(Started):
    """Ditlevsen and Samson (2019). The voltage is seen, and only the recovery has noise."""

    noise_type, state_names = "general", ("voltage", "recovery")

    def __init__(self, error: float) -> None:
        super().__init__([-0.5, -0.6], 0.1)
        add_positive(self, time_scale=0.1, coupling=1.5, offset=0.8, noise=0.3)
        self.error = error

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        voltage, recovery = x.split(1, -1)
        fast = (voltage - voltage**3 - recovery) / self.time_scale
        return torch.cat([fast, self.coupling * voltage - recovery + self.offset], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise * x.new_tensor([[0.0], [1.0]])

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., :1], self.error)


class Predation(Started):
    """Lotka-Volterra as a chemical Langevin equation (Golightly and Wilkinson 2011)."""

    noise_type, state_names = "general", ("prey", "predators")

    def __init__(self, error: float) -> None:
        super().__init__([100.0, 100.0])
        add_positive(self, birth=0.5, predation=0.0025, death=0.3)
        self.register_buffer("effects", tensor([[1, -1, 0], [0, 1, -1]]))
        self.error = error

    def rates(self, x: Tensor) -> Tensor:
        prey, predators = x.clamp(min=1e-9).split(1, -1)
        meetings = self.predation * prey * predators
        return torch.cat([self.birth * prey, meetings, self.death * predators], -1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rates(x) @ self.effects.T

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.effects * self.rates(x).sqrt().unsqueeze(-2)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.error)


class Cir(Started):
    """An interest rate, seen almost exactly (Durham and Gallant 2002)."""

    def __init__(self) -> None:
        super().__init__([0.06])

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.5 * (0.06 - x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 0.15 * x.clamp(min=0).sqrt()

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, 6e-5)


class Heston(Started):
    """Aït-Sahalia and Kimmel (2007), with a correlation of −0.8."""

    noise_type, state_names = "general", ("log_price", "variance")

    def __init__(self, error: float) -> None:
        super().__init__([0.0, 0.1], [1e-3, 0.02])
        self.register_buffer("mixing", tensor([[1.0, 0.0], [-0.2, 0.15]]))
        self.error = error

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        variance = x[..., 1:]
        return torch.cat([0.05 - variance / 2, 3 * (0.1 - variance)], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.mixing * x[..., 1:, None].clamp(min=0).sqrt()

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., :1], self.error)


class Lorenz63(Started):
    """Miller, Ghil and Gauthiez (1994), with the first state seen."""

    def __init__(self) -> None:
        super().__init__([1.509, -1.531, 25.46], math.sqrt(2))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        u, v, w = x.split(1, -1)
        return torch.cat([10 * (v - u), u * (28 - w) - v, u * v - 8 / 3 * w], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return math.sqrt(2)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., :1], math.sqrt(2))


class Ricker(Started):
    """A chaotic population, as its logarithm (Wood 2010)."""

    def __init__(self) -> None:
        super().__init__([0.0], 1.0)
        add_positive(self, growth=3.8, noise=0.3, sampling=10.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.growth - x.exp()

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Poisson(self.sampling * x.exp())


class Phase(Started):
    """An angle that turns unsteadily, of which the sine is seen."""

    def __init__(self) -> None:
        super().__init__([0.0], 1.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.ones_like(x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 0.5

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x.sin(), 0.3)


class Measles(Started):
    """A seasonal SEIR model in days, with weekly reports (after He, Ionides and King 2010)."""

    noise_type, state_names = "general", ("susceptible", "exposed", "infectious", "cases")
    accumulators = ("cases",)
    people, dispersion = 3e6, 0.116**-2

    def __init__(self) -> None:
        super().__init__([share * self.people for share in (0.033, 5e-4, 5e-4, 0.0)])
        self.register_buffer("effects", tensor([[-1, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1]]))

    def rates(self, t: Tensor, x: Tensor) -> Tensor:
        susceptible, exposed, infectious = x[..., :3].clamp(min=1e-9).split(1, -1)
        contacts = 2.5 * (1 + 0.2 * torch.cos(2 * math.pi / 365 * t))
        infections = contacts * susceptible * (infectious + 2.9) / self.people
        return torch.cat([infections, exposed / 12.6, infectious / 12], -1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        births, deaths = x.new_tensor([self.people, 0, 0, 0]), x * x.new_tensor([1, 1, 1, 0])
        return self.rates(t, x) @ self.effects.T + 0.02 / 365 * (births - deaths)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        rates = self.rates(t, x)
        variances = rates * (1 + rates * x.new_tensor([0.25, 0, 0]))
        return self.effects * variances.sqrt().unsqueeze(-2)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        mean = 0.488 * x[..., 3:].clamp(min=0) + 0.1
        return NegativeBinomial(self.dispersion, logits=torch.log(mean / self.dispersion))


class Advection(Started):
    """A linear flow round a ring, of which every other site is seen."""

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return 2 * x.roll(1, -1) + x.roll(-1, -1) - 3.5 * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 1.0

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., ::2], 1.0)


class ChaoticRing(Advection):
    """Lorenz 96, with a forcing of 8."""

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8


class Spikes(Started):
    """Rare spikes of a neuron that is kicked once a second, in ms (after Smith and Brown 2003)."""

    def __init__(self) -> None:
        super().__init__([0.0], 0.7)

    def drift(self, t: Tensor, x: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        return 3 * inputs["stimulus"] - 0.01 * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 0.1

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Bernoulli(logits=x - 4.9)


class RareRing(Ring):
    """With less noise, and higher passes between the wells."""

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        squares = x.square()
        along = x.new_tensor([2.5, -2.5]) * squares.flip(-1)
        return x * (8 * (1 - squares.sum(-1, keepdim=True)) + along)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 0.5

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, 0.2)
