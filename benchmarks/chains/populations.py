"""The chains of reactions and epidemics."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln

from benchmarks.chains.chain import Array, Chain, log_gaussian


class Reactions(Chain):
    """A chemical Langevin equation. Each column of `effects` belongs to one of the `hazards`."""

    effects: np.ndarray

    def hazards(self, x: Array, forcing: Array) -> Array:
        raise NotImplementedError

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return self.effects @ self.hazards(x, forcing)

    def noise(self, x: Array, forcing: Array) -> Array:
        return self.effects[..., None] * np.sqrt(self.hazards(x, forcing))


class Predation(Reactions):
    dt, gap, rows, start, spread, seen = 0.1, 10, 50, (100, 100), 0.0, slice(0, 2)
    effects = np.array([[1.0, -1, 0], [0, 1, -1]])

    def hazards(self, x: Array, forcing: Array) -> Array:
        prey, predators = np.maximum(x, 1e-9)
        return np.stack([0.5 * prey, 0.0025 * prey * predators, 0.3 * predators])


class Reported(Reactions):
    """Negative binomial counts of the last state."""

    reporting, dispersion = 1.0, 10.0

    def expected(self, x: Array) -> Array:
        return self.reporting * np.maximum(x[-1], 0) + 0.1

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        mean, size, count = self.expected(x), self.dispersion, float(y[0, 0])
        ways = math.lgamma(count + size) - math.lgamma(size) - math.lgamma(count + 1)
        return ways - size * np.log1p(mean / size) - count * np.log1p(size / mean)

    def observe(self, x: Array, random: np.random.Generator) -> Array:
        size = self.dispersion
        return random.negative_binomial(size, size / (size + self.expected(x)))


class Measles(Reported):
    gap, rows, spread, emptied = 7, 208, 0.0, 3
    people, reporting, dispersion = 3e6, 0.488, 0.116**-2
    start = (0.033 * people, 5e-4 * people, 5e-4 * people, 0)
    effects = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1]])

    def forcing(self, t: Array) -> Array:
        return 2.5 * (1 + 0.2 * math.cos(2 * math.pi * t / 365)) / self.people

    def hazards(self, x: Array, forcing: Array) -> Array:
        susceptible, exposed, ill = np.maximum(x[:3], 1e-9)
        return np.stack([forcing * (ill + 2.9) * susceptible, exposed / 12.6, ill / 12])

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        change = super().drift(x, forcing)
        change[:3] -= 0.02 / 365 * x[:3]
        change[0] += 0.02 / 365 * self.people
        return change

    def noise(self, x: Array, forcing: Array) -> Array:
        variances = self.hazards(x, forcing)
        variances[0] *= 1 + variances[0] / 4
        return self.effects[..., None] * np.sqrt(variances)


class Outbreak(Reported):
    people, transmission, recovery, spread = 763, 1.8, 0.48, 0.01
    effects = np.array([[-1.0, 0], [1, -1]])

    def hazards(self, x: Array, forcing: Array) -> Array:
        susceptible, ill = np.maximum(x, 0)
        return np.stack([self.transmission / self.people * susceptible * ill, self.recovery * ill])


class Influenza(Outbreak):
    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        mean = self.expected(x)
        return (y * np.log(mean) - mean - gammaln(y + 1))[0]


class Smoulder(Outbreak):
    dt, gap, rows, start = 0.25, 4, 50, (4999, 1)
    people, transmission, recovery = 5000, 0.8, 0.4

    def simulate(self, random: np.random.Generator) -> Array:
        """The first epidemic that stays small for ten rows, and then breaks out."""
        while True:
            values = super().simulate(random)
            if values[:10].max() <= 4 and values.max() > 200:
                return values


class Cholera(Chain):
    """`covariates` has the population, its growth and six seasons, at the start of each step."""

    dt, spread, emptied = 1 / 240, 0.0, 5
    covariates: np.ndarray

    def forcing(self, t: Array) -> Array:
        people, growth, *season = self.covariates[round(t / self.dt)]
        contacts = np.dot(season, [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]) - 0.00498 * (t - 25.08)
        water = np.dot(season, np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]))
        return people, growth, math.exp(contacts), math.exp(water)

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        (people, growth, contacts, water), waning = forcing, 3 * 19.1
        infections = (water + contacts / people * x[1]) * x[0]
        change = np.empty_like(x)
        change[0] = growth + 0.02 * (people - x[0]) + waning * x[4] - infections
        change[1] = infections - (0.06 + 0.02 + 20.8) * x[1]
        change[2], change[3:5], change[5] = 20.8 * x[1], waning * x[2:4], 0.06 * x[1]
        change[2:5] -= (waning + 0.02) * x[2:5]
        change[:, x.min(0) < 0] = np.nan
        return change

    def noise(self, x: Array, forcing: Array) -> Array:
        loading = np.zeros((6, 1, x.shape[1]))
        loading[1, 0] = 3.13 / forcing[0] * x[0] * x[1]
        loading[0] = -loading[1]
        return loading

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        return log_gaussian(y - x[5], 0.23 * x[5])[0]
