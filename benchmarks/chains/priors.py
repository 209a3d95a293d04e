"""The problems with a prior over their parameters, and a reference for those with one state."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from benchmarks.chains import models
from benchmarks.chains.chain import Array, Chain, log_gaussian
from benchmarks.chains.references import filter_on_grid


class Prior(NamedTuple):
    """Of one parameter, with the value from which every method starts.

    The `law` is `normal` or `log-normal`, with a mean and a standard deviation; `beta`, stretched
    to (−1, 1); or `root-inverse-gamma`, where the square has that shape and scale.
    """

    law: str
    first: float
    second: float
    start: Any

    def natural(self, z: Array, xp: Any) -> Array:
        return z if self.law == "normal" else xp.tanh(z) if self.law == "beta" else xp.exp(z)

    def free(self) -> np.ndarray:
        return np.ravel({"normal": np.array, "beta": np.arctanh}.get(self.law, np.log)(self.start))

    def log_density(self, z: Array, xp: Any) -> Array:
        """On the free scale."""
        law, a, b, _ = self
        if law == "beta":
            logs = a * xp.logaddexp(0, -2 * z) + b * xp.logaddexp(0, 2 * z)
            return math.log(2 / special.beta(a, b)) - logs
        if law == "root-inverse-gamma":
            return math.log(2 * b**a / math.gamma(a)) - 2 * a * z - b * xp.exp(-2 * z)
        return log_gaussian(z - a, b)


class Bayesian(NamedTuple):
    """All parameters make one vector `z` on the free scale, in the order of the `priors`."""

    make: Callable[..., Chain]
    priors: dict[str, Prior]

    def start(self) -> np.ndarray:
        return np.concatenate([prior.free() for prior in self.priors.values()])

    def _split(self, z: Array) -> list[tuple[Prior, Array]]:
        pieces, first = [], 0
        for prior in self.priors.values():
            pieces.append((prior, z[..., first : (first := first + np.size(prior.start))]))
        return pieces

    def log_prior(self, z: Array, xp: Any = np) -> Array:
        return sum(prior.log_density(piece, xp).sum(-1) for prior, piece in self._split(z))

    def flat(self, z: np.ndarray) -> np.ndarray:
        """On the natural scale."""
        return np.concatenate([prior.natural(piece, np) for prior, piece in self._split(z)], -1)

    def chain(self, problem: Mapping[str, Any], z: Array, xp: Any = np) -> Chain:
        values = [p.natural(piece, xp).reshape(np.shape(p.start)) for p, piece in self._split(z)]
        if xp is np:  # a Python float leaves float32 states as they are
            values = [value if value.ndim else float(value) for value in values]
        return self.make(**problem, **dict(zip(self.priors, values, strict=True)))


def _around(median: float, spread: float, start: float | None = None) -> Prior:
    return Prior("log-normal", math.log(median), spread, start or median)


def _neurons(noise: Array, **settings: Any) -> Chain:
    drive = {"amplitude": np.full(3, 1.5), "frequency": np.array([0.5, 0.9, 1.3])}
    grid = {"dt": 0.1, "gap": 3, "start": np.zeros(3), "seen": slice(0, 3)}
    return models.Network(scale=noise, **drive, **grid, **settings)


class Damped(Chain):
    dt, gap, rows, rate, level = 0.5, 2, 20, 0.5, 1.0

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return -self.rate * xp.tanh(x)

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        return (y * (x + self.level) - xp.exp(x + self.level) - special.gammaln(y + 1))[0]

    def observe(self, x: Array, random: np.random.Generator) -> Array:
        return random.poisson(np.exp(x + self.level))


BAYESIAN = {
    # The priors of Kim, Shephard and Chib (1998).
    "volatility": Bayesian(
        models.Volatility.of,
        {
            "mean": Prior("normal", 0.0, math.sqrt(10), -0.918311),
            "persistence": Prior("beta", 20.0, 1.5, 0.974324),
            "noise": Prior("root-inverse-gamma", 2.5, 0.025, 0.169728),
        },
    ),
    # Rates of about one a year, which balance near 20 thousand pelts; noises of some tenths.
    "lynx-hare": Bayesian(
        lambda noise, **settings: models.LynxHare(scale=noise, **settings),
        {
            "growth": _around(1.0, 0.5, 0.55),
            "predation": _around(0.05, 1.0, 0.028),
            "death": _around(1.0, 0.5, 0.8),
            "conversion": _around(0.05, 1.0, 0.024),
            "noise": _around(0.15, 0.5, 0.1),
            "error": _around(0.15, 0.5),
        },
    ),
    # These two simulate their data, from parameters that are drawn from the prior.
    "neurons": Bayesian(
        _neurons,
        {
            "weights": Prior("normal", 0.0, 0.7, np.zeros((3, 3))),
            "threshold": Prior("normal", 0.0, 0.5, np.zeros(3)),
            "noise": _around(0.2, 0.3),
            "error": _around(0.1, 0.3),
        },
    ),
    "damped": Bayesian(
        lambda noise, **settings: Damped(scale=noise, **settings),
        {
            "rate": _around(0.7, 0.4),
            "noise": _around(0.5, 0.4),
            "level": Prior("normal", 1.5, 0.5, 1.5),
        },
    ),
}


def simulate(name: str, seed: int) -> dict[str, Any]:
    """For priors that are Gaussian on the free scale."""
    bayesian, random = BAYESIAN[name], np.random.default_rng(seed)
    priors = bayesian.priors.values()
    z = np.concatenate([random.normal(p.first, p.second, np.size(p.start)) for p in priors])
    chain = bayesian.chain({}, z)
    rows = {"points": chain.points, "values": chain.simulate(random)}
    return {"name": name, "truth": bayesian.flat(z), **rows}


def reference(problem: Mapping[str, Any], fineness: float) -> dict[str, Any]:
    """Of `volatility`, by quadrature over the parameters and, for each likelihood, the state.

    A grid, since the mean has a long, thin tail that a few thousand draws would not measure.
    """
    bayesian, nodes = BAYESIAN[problem["name"]], np.linspace(-4.6, 2.2, 100)
    steps = np.array([0.5, 0.25, 0.17]) / fineness
    ranges = zip((-4.5, 1.2, -2.75), (4.5, 5.2, -1.0), steps, strict=True)
    z = np.stack(np.meshgrid(*(np.arange(*one) for one in ranges)), -1).reshape(-1, 3)
    volumes = steps.prod() * 0.25 * np.cosh(z[:, 0])
    z[:, 0] = -0.9 + 0.25 * np.sinh(z[:, 0])
    with np.errstate(all="ignore"):
        fits = [filter_on_grid(bayesian.chain(problem, one), nodes)[0] for one in z]
    logs = np.nan_to_num(fits + bayesian.log_prior(z) + np.log(volumes), nan=-np.inf)
    weights = special.softmax(logs)
    mean = weights @ bayesian.flat(z)
    return {
        "mean": mean,
        "std": np.sqrt(weights @ (bayesian.flat(z) - mean) ** 2),
        "mean_error": 0 * mean,
        "log_evidence": special.logsumexp(logs),
    }
