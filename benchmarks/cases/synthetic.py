"""Test problems with made-up data."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations

from .case import Case, tensor


class Brownian(Model):
    def __init__(self, noise: float, error: float) -> None:
        super().__init__()
        self.noise, self.error = noise, error
        self.register_buffer("start", tensor([0.0]))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, 2.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.error)


class Network(Model):
    def __init__(self, generator: torch.Generator, known_start: bool) -> None:
        super().__init__()
        upper = 2 * _randn(generator, 5, 5).triu(1)
        self.register_buffer("weights", upper - upper.T)
        self.register_buffer("threshold", 0.75 * _randn(generator, 5))
        self.register_buffer("amplitude", 2 * _randn(generator, 5))
        self.register_buffer("frequency", math.pi / 5 + math.pi * _randn(generator, 5))
        self.known_start = known_start

    def initial(self) -> Distribution | Tensor:
        rest = torch.zeros_like(self.threshold)
        return rest if self.known_start else Normal(rest, 1.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        drive = self.threshold + self.amplitude * torch.sin(self.frequency * t)
        return torch.tanh(x @ self.weights.T + drive) - x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return math.sqrt(0.05)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., :1], 0.1)


class DoubleWell(Model):
    def __init__(self, start: float, spread: float, noise: float, error: float) -> None:
        super().__init__()
        self.spread, self.noise, self.error = spread, noise, error
        self.register_buffer("start", tensor([start]))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, self.spread)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return 4 * x * (1 - x**2)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return self.noise

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, self.error)


class TwoModes(Model):
    def __init__(self, shift: float) -> None:
        super().__init__()
        self.register_buffer("start", tensor([shift]))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, 1.0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 1.0

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x**2, 0.3)


class Ring(Model):
    """Two wells on a circular valley, which is far easier to follow than to cut across."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("start", tensor([-1.0, 0.0]))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, 0.05)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        inward = 8 * x * (1 - x.square().sum(-1, keepdim=True))
        return inward - 1.5 * x * x.new_tensor([0.0, 1.0])

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 0.6

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x, 0.3)


class Lorenz96(Model):
    def __init__(self, states: int) -> None:
        super().__init__()
        self.register_buffer("start", tensor([0.0] * states))

    def initial(self) -> Distribution | Tensor:
        return Normal(self.start, 0.1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 4.8801

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor | float:
        return 0.1

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., :-2], 0.1)


def bridge(dtype: torch.dtype = torch.float64) -> Case:
    """Brownian motion with an unlikely second observation."""
    data = Observations([0.0, 1.0], [0.0, 5.0])
    return Case(Brownian(1.0, 1.0).to(dtype), data, 0.01, 0.0, -7.62169)


def brownian(observations: int = 300, seed: int = 0, dtype: torch.dtype = torch.float64) -> Case:
    """Brownian motion seen at evenly spaced times on (0, 3]."""
    model = Brownian(math.sqrt(0.75), math.sqrt(0.9))
    data = _simulate(model, 3 / observations, observations, 0.001, _generator(seed))
    return Case(model.to(dtype), data, 0.001, 0.0)


def network(
    seed: int = 0, observations: int = 100, start: str = "known", dtype: torch.dtype = torch.float64
) -> Case:
    """The five neurons of Ruiz and Kappen, of which the first is seen every ten steps."""
    if start not in ("known", "random"):
        raise ValueError(f"start must be 'known' or 'random', not {start!r}.")
    generator = _generator(seed)
    model = Network(generator, known_start=start == "known")
    data = _simulate(model, 0.1, observations, 0.01, generator)
    return Case(model.to(dtype), data, 0.01, 0.0)


def double_well(dtype: torch.dtype = torch.float64) -> Case:
    """A rare crossing from one well to the other, at an unknown time."""
    model = DoubleWell(start=-1.0, spread=0.05, noise=0.7, error=0.2)
    return Case(model.to(dtype), Observations([4.0], [1.0]), 0.01, 0.0, -2.84178)


def long_double_well(dtype: torch.dtype = torch.float64) -> Case:
    """Sixty observations, far enough apart for crossings to fall between them."""
    model = DoubleWell(start=-1.0, spread=0.05, noise=1.0, error=0.2)
    data = _simulate(model, 1.0, 60, 0.05, _generator(0))
    return Case(model.to(dtype), data, 0.05, 0.0)


def ring(dtype: torch.dtype = torch.float64) -> Case:
    """A crossing in two dimensions, along either half of a circle and at an unknown time."""
    return Case(Ring().to(dtype), Observations([3.0], [[1.0, 0.0]]), 0.01, 0.0)


def two_modes(shift: float = 0.0, dtype: torch.dtype = torch.float64) -> Case:
    """The square of the state is seen. `shift`, the mean of the start, favours one sign."""
    data = Observations([k / 5 for k in range(1, 11)], [4.0] * 10)
    return Case(TwoModes(shift).to(dtype), data, 0.02, 0.0, None if shift else -20.40479)


def lorenz96(states: int = 8, seed: int = 0, dtype: torch.dtype = torch.float64) -> Case:
    """A ring of `states` variables, all but two of them seen at t = 0, 0.1, ..., 10."""
    model = Lorenz96(states)
    data = _simulate(model, 0.1, 100, 0.01, _generator(seed), see_start=True)
    return Case(model.to(dtype), data, 0.01, 0.0)


def _simulate(
    model: Model,
    gap: float,
    gaps: int,
    dt: float,
    generator: torch.Generator,
    see_start: bool = False,
) -> Observations:
    """Euler steps in float64, apart from the package, so that the data never change with it."""

    def draw(law: Normal) -> Tensor:
        return law.loc + law.scale * _randn(generator, *law.loc.shape)

    start = model.initial()
    x = start if isinstance(start, torch.Tensor) else draw(start)
    steps = math.ceil(gap / dt - 1e-9)
    step = gap / steps
    values = [draw(model.observation(0.0, x))] if see_start else []
    for k in range(gaps * steps):
        t = k * step
        x = draw(Normal(x + model.drift(t, x) * step, model.diffusion(t, x) * math.sqrt(step)))
        if (k + 1) % steps == 0:
            values.append(draw(model.observation(t + step, x)))
    times = gap * torch.arange(0 if see_start else 1, gaps + 1, dtype=torch.float64)
    return Observations(times, torch.stack(values))


def _generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _randn(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
