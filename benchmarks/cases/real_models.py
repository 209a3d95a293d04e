"""The models of the test problems with real data."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.distributions import Binomial, Distribution, Normal, Poisson, constraints

from apis_torch.problem.model import Model

from .case import add_positive, tensor


class Nile(Model):
    state_names = ("level",)

    def __init__(self, level_variance: float, error_variance: float) -> None:
        super().__init__()
        add_positive(self, level_variance=level_variance, error_variance=error_variance)

    def initial(self) -> Distribution | Tensor:
        return Normal(self.level_variance.new_zeros(1), math.sqrt(1e7))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.level_variance.sqrt()

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.error_variance.sqrt())


class Thalamic(Model):
    state_names = ("log_odds",)

    def __init__(self, variance: float) -> None:
        super().__init__()
        add_positive(self, rate=0.01, variance=variance)

    def initial(self) -> Distribution | Tensor:
        return Normal(self.rate.new_zeros(1), 1.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -self.rate * x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.variance.sqrt()

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Binomial(50, logits=x)


class Volatility(Model):
    state_names = ("log_variance",)

    def __init__(self) -> None:
        super().__init__()
        self.mean = nn.Parameter(tensor(-0.918311))
        self.persistence = nn.Parameter(tensor(0.974324))
        self.constrain("persistence", constraints.interval(-1.0, 1.0))
        add_positive(self, noise=0.169728)

    def initial(self) -> Distribution | Tensor:
        return Normal(self.mean[None], self.noise / (1 - self.persistence**2).sqrt())

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.persistence - 1) * (x - self.mean)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(torch.zeros_like(x), torch.exp(x / 2))


class Seal(Model):
    state_names = ("east", "north", "east_velocity", "north_velocity")

    def __init__(self, first_fix: list[float]) -> None:
        super().__init__()
        add_positive(self, damping=0.107206, noise=0.811594)
        self.register_buffer("start", tensor([*first_fix, 0.0, 0.0]))
        self.register_buffer("spread", tensor([10.0, 10.0, 54.0, 5.4]))
        self.register_buffer("noisy", tensor([0.0, 0.0, 1.0, 1.0]))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, self.spread)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        velocity = x[..., 2:]
        return torch.cat([velocity, -self.damping * velocity], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise * self.noisy

    def observation(self, t: Tensor, x: Tensor, inputs: Mapping[str, Tensor]) -> Distribution:
        return Normal(x[..., :2], inputs["error"])


class LynxHare(Model):
    state_names = ("log_hare", "log_lynx")

    def __init__(self) -> None:
        super().__init__()
        add_positive(self, growth=0.55, predation=0.028, death=0.8, conversion=0.024)
        add_positive(self, noise=0.1, error=0.15)

    def initial(self) -> Distribution | Tensor:
        return Normal(self.noise.new_full((2,), math.log(10)), 1.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        hare, lynx = x.exp().unbind(-1)
        rates = [self.growth - self.predation * lynx, self.conversion * hare - self.death]
        return torch.stack(rates, -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.error)


class Influenza(Model):
    noise_type = "general"
    state_names = ("susceptible", "infected")

    def __init__(self) -> None:
        super().__init__()
        add_positive(self, transmission=1.8, recovery=0.48)
        self.register_buffer("start", tensor([762.0, 1.0]))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, 0.01)

    def flows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        susceptible, infected = x.clamp(min=0).unbind(-1)
        return self.transmission * susceptible * infected / 763, self.recovery * infected

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        infections, recoveries = self.flows(x)
        return torch.stack([-infections, infections - recoveries], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        a, b = (flow.sqrt() for flow in self.flows(x))
        return torch.stack([-a, torch.zeros_like(a), a, -b], -1).unflatten(-1, (2, 2))

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Poisson(x[..., 1:].clamp(min=0) + 0.1)


class Theophylline(Model):
    state_names = ("concentration",)

    def __init__(self) -> None:
        super().__init__()
        add_positive(self, absorption=math.exp(0.466), elimination=math.exp(-2.455))
        add_positive(self, clearance=math.exp(-3.227), noise=0.5, error=0.709)

    def initial(self) -> Distribution | Tensor:
        return self.noise.new_zeros(1)

    def drift(self, t: Tensor, x: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        absorbed = inputs["dose"] * self.absorption * torch.exp(-self.absorption * t)
        return self.elimination * (absorbed / self.clearance - x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.error)


class Balloon(Model):
    """Flow, volume and deoxyhaemoglobin are positive, so the states are their logarithms."""

    state_names = ("neural", "signal", "log_flow", "log_volume", "log_deoxyhaemoglobin")

    def __init__(self, gain: float) -> None:
        super().__init__()
        self.gain = gain
        self.register_buffer("spread", tensor([0.07, 0.05, 0.1, 0.03, 0.05]))
        self.register_buffer("noise", tensor([0.1, 0.0, 0.0, 0.0, 0.0]))

    def initial(self) -> Distribution | Tensor:
        return Normal(torch.zeros_like(self.spread), self.spread)

    def drift(self, t: Tensor, x: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        neural, signal = x[..., :1], x[..., 1:2]
        flow, volume, deoxy = x[..., 2:].exp().split(1, -1)
        drive = self.gain * inputs["event"] if self.gain else 0.0
        outflow = volume ** (1 / 0.32 - 1)
        extraction = (1 - 0.66 ** (1 / flow)) / 0.34
        rates = [
            drive - neural,
            neural - 0.65 * signal - 0.41 * (flow - 1),
            signal / flow,
            (flow / volume - outflow) / 0.98,
            (flow * extraction / deoxy - outflow) / 0.98,
        ]
        return torch.cat(rates, -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        volume, deoxy = x[..., 3:].exp().split(1, -1)
        bold = 2 * (2.38 * (1 - deoxy) + 2 * (1 - deoxy / volume) + 0.48 * (1 - volume))
        return Normal(bold, 0.3)


class CarbonDioxide(Model):
    """A smooth trend and two yearly harmonics, in ppm and weeks."""

    state_names = ("level", "slope", "cos_1", "cos_2", "sin_1", "sin_2")

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("start", tensor([315.0, 0.0, 0.0, 0.0, 0.0, 0.0]))
        self.register_buffer("spread", tensor([5.0, 0.05, 3.0, 3.0, 3.0, 3.0]))
        self.register_buffer("noise", tensor([0.0, 0.002, 0.01, 0.01, 0.01, 0.01]))
        self.register_buffer("frequency", 2 * math.pi * 7 / 365.25 * tensor([1.0, 2.0]))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, self.spread)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x[..., 1:2], torch.zeros_like(x[..., 1:])], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        phase = self.frequency * t
        cycle = x[..., 2:4] * phase.cos() + x[..., 4:] * phase.sin()
        return Normal(x[..., :1] + cycle.sum(-1, keepdim=True), 0.35)
