"""The equations, written a second time and apart from the torch models of `cases`."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln

from benchmarks.chains.chain import Array, Chain, log_gaussian


class Reverting(Chain):
    rate, level = 1.0, 0.0

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return self.rate * (self.level - x)


class Wells(Chain):
    error = 0.2

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return 4 * x * (1 - x * x)


class Valley(Chain):
    """Two wells on the unit circle. `tilt` and `twist` are two ways to make them."""

    start, spread, tilt, twist = (-1, 0), 0.05, 0.0, 0.0
    seen = slice(0, 2)

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        a, b = x
        inward = 8 * (1 - a * a - b * b)
        along = (self.twist * b * b, -self.twist * a * a - self.tilt)
        return xp.stack([a * (inward + along[0]), b * (inward + along[1])])


class Curved(Chain):
    """One state, seen through a function with Gaussian error."""

    blur = 1.0

    def signal(self, x: Array) -> tuple[Array, Array]:
        """The function and its slope."""
        raise NotImplementedError

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        return log_gaussian(y - self.signal(x)[0], self.blur)[0]

    def stand_in(self, x: Array, y: Array) -> tuple[Array, Array]:
        value, slope = self.signal(x)
        slope = np.copysign(np.maximum(abs(slope), 1e-3), slope)
        return (y - value) / slope, (self.blur / slope) ** 2

    def observe(self, x: Array, random: np.random.Generator) -> Array:
        return self.signal(x)[0] + self.blur * random.standard_normal()


class Growth(Curved):
    spread, scale = math.sqrt(5), math.sqrt(10)

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return x * (25 / (1 + x * x) - 0.5) + 8 * math.cos(1.2 * (forcing + 1))

    def signal(self, x: Array) -> tuple[Array, Array]:
        return x * x / 20, x / 10


class Phase(Curved):
    dt, gap, scale, blur = 0.1, 5, 0.5, 0.3

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return 1.0

    def signal(self, x: Array) -> tuple[Array, Array]:
        return np.sin(x), np.cos(x)


class TwoModes(Curved, Reverting):
    blur = 0.3

    def signal(self, x: Array) -> tuple[Array, Array]:
        return x * x, 2 * x


class Ricker(Chain):
    rows, scale = 50, 0.3

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return 3.8 - xp.exp(x)

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        return (y * (x + math.log(10)) - 10 * xp.exp(x) - gammaln(y + 1))[0]

    def stand_in(self, x: Array, y: Array) -> tuple[Array, Array]:
        return np.log((y + 0.5) / 10) - x, 1 / (y + 1e-6)

    def observe(self, x: Array, random: np.random.Generator) -> Array:
        return random.poisson(10 * np.exp(x))


class Counts(Reverting):
    """Successes among `trials`, whose log-odds are the state plus `offset`."""

    rate, trials, offset = 0.01, 50, 0.0

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        ways = math.lgamma(self.trials + 1) - gammaln(y + 1) - gammaln(self.trials - y + 1)
        odds = x + self.offset
        return (y * odds - self.trials * xp.log1p(xp.exp(odds)) + ways)[0]

    def stand_in(self, x: Array, y: Array) -> tuple[Array, Array]:
        chance = 1 / (1 + np.exp(-x - self.offset))
        variance = 1 / (self.trials * chance * (1 - chance))
        return (y - self.trials * chance) * variance, variance


class Spikes(Counts):
    rows, spread, scale, trials, offset = 20_000, 0.7, 0.1, 1, -4.9

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return 3.0 * (forcing % 1000 == 500) - self.rate * x

    def observe(self, x: Array, random: np.random.Generator) -> Array:
        return random.random() * (1 + np.exp(-x - self.offset)) < 1


class Volatility(Reverting):
    @classmethod
    def of(cls, mean: Array, persistence: Array, noise: Array, **settings: Any) -> Chain:
        spread = noise / (1 - persistence**2) ** 0.5
        chain = cls(level=mean, rate=1 - persistence, scale=noise, spread=spread, **settings)
        chain.start = chain.start + mean
        return chain

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        return -0.5 * (x + y * y * xp.exp(-x) + math.log(2 * math.pi))[0]

    def stand_in(self, x: Array, y: Array) -> tuple[Array, Array]:
        return y * y * np.exp(-x) - 1, 2.0


class FitzHughNagumo(Chain):
    dt, gap, start, spread, error = 0.01, 10, (-0.5, -0.6), 0.1, 0.01
    loading = np.array([0.0, 0.3]).reshape(2, 1, 1)

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        voltage, recovery = x
        fast = 10 * (voltage * (1 - voltage * voltage) - recovery)
        return xp.stack([fast, 1.5 * voltage - recovery + 0.8])

    def noise(self, x: Array, forcing: Array) -> Array:
        return self.loading


class Cir(Reverting):
    dt, gap, start, spread, error, rate, level = 1 / 120, 10, 0.06, 0.0, 6e-5, 0.5, 0.06

    def noise(self, x: Array, forcing: Array) -> Array:
        return 0.15 * np.sqrt(np.maximum(x, 0))


class Heston(Chain):
    rows, start, spread = 250, (0, 0.1), (1e-3, 0.02)
    loading = np.array([[1, 0], [-0.2, 0.15]])[..., None]

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return xp.stack([0.05 - 0.5 * x[1], 0.3 - 3 * x[1]])

    def noise(self, x: Array, forcing: Array) -> Array:
        return self.loading * np.sqrt(np.maximum(x[1], 0))


class Lorenz63(Chain):
    dt, gap, start = 0.01, 10, (1.509, -1.531, 25.46)
    spread = scale = error = math.sqrt(2)

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        a, b, c = x
        return xp.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])


class Advection(Chain):
    dt, gap, rows, error, seen = 0.05, 5, 40, 1.0, slice(0, None, 2)

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        ring = xp.concatenate([x[-1:], x, x[:1]])
        return 2 * ring[:-2] + ring[2:] - 3.5 * x


class Lorenz96(Advection):
    dt, force = 0.01, 8.0

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        ring = xp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + self.force

    @classmethod
    def on_attractor(cls, states: int, **settings: Any) -> Chain:
        x, drift = 8 + np.random.default_rng(states).standard_normal(states), cls().drift
        for _ in range(2000):
            x = x + 0.005 * drift(x, 0.0)
        return cls(start=x, **settings)


class Network(Chain):
    dt, scale, error = 0.01, math.sqrt(0.05), 0.1
    weights: Array
    threshold: Array
    amplitude: np.ndarray
    frequency: np.ndarray

    def forcing(self, t: Array) -> Array:
        wave = self.amplitude[:, None] * np.sin(self.frequency[:, None] * t)
        return self.threshold[:, None] + wave

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return xp.tanh(self.weights @ x + forcing) - x


class LynxHare(Chain):
    dt, start, scale, error, seen = 0.02, (math.log(10),) * 2, 0.1, 0.15, slice(0, 2)
    growth, predation, death, conversion = 0.55, 0.028, 0.8, 0.024

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        hare, lynx = xp.exp(x)
        return xp.stack([self.growth - self.predation * lynx, self.conversion * hare - self.death])
