"""An Euler chain on an even grid, and what is seen of it."""

import math
from typing import Any

import numpy as np

Array = Any  # NumPy's or JAX's; `xp` is the module that goes with it


def log_gaussian(residual: Array, std: Array, xp: Any = np) -> Array:
    log_std = math.log(std) if isinstance(std, float) else xp.log(std)
    return -0.5 * (residual / std) ** 2 - (log_std + 0.5 * math.log(2 * math.pi))


class Chain:
    """States are `(n, N)`. Subclasses and keyword arguments override the attributes.

    Attributes:
        dt, gap, rows: The step, the steps from one row to the next, and the number of rows.
        points, values: The grid points `(J,)` of the rows, and their values `(J, d)`.
        start, spread: The mean and the standard deviation of X(0), which become `(n, 1)`.
        scale: The diffusion, unless `noise` is overridden.
        seen, error: Which states a row shows, and its Gaussian error; 0 for another law.
        emptied: A state that is zero again just after every row.
    """

    dt, gap, rows = 1.0, 1, 100
    start: Any = 0.0
    spread: Any = 1.0
    scale, error, seen = 1.0, 0.0, slice(0, 1)
    emptied: int | None = None
    values: np.ndarray

    def __init__(self, **settings: Any) -> None:
        vars(self).update(settings)
        self.points = settings.get("points", self.gap * np.arange(1, self.rows + 1))
        self.start = np.array(self.start, float).reshape(-1, 1)
        self.states, self.steps = len(self.start), int(self.points[-1])
        if isinstance(self.spread, tuple):
            self.spread = np.array(self.spread)[:, None]
        self.row_at = {int(point): row for row, point in enumerate(self.points)}
        loading = self.noise(self.start, self.forcing(0.0))
        self.noises = loading.shape[1] if np.ndim(loading) == 3 else self.states

    def forcing(self, t: Array) -> Array:
        """All that depends on time alone, so that a rival can tabulate it."""
        return t

    def drift(self, x: Array, forcing: Array, xp: Any = np) -> Array:
        return 0.0

    def noise(self, x: Array, forcing: Array) -> Array:
        """Diagonal if it broadcasts against `x`; general if `(n, m, 1 or N)`."""
        return self.scale

    def log_likelihood(self, x: Array, y: Array, xp: Any = np) -> Array:
        """`y` is `(d, 1)`, or has a column for each of `x`."""
        return log_gaussian(y - x[self.seen], self.error, xp).sum(0)

    def stand_in(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A Gaussian in place of a row, near the states `x`: its residual and its variance."""
        return y - x[self.seen], self.error**2

    def observe(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return x[self.seen] + self.error * random.standard_normal(len(x[self.seen]))

    def transition(self, step: int, x: Array) -> tuple[Array, Array]:
        """The next state's mean, and what multiplies the standard normal shocks."""
        if self.emptied is not None and step in self.row_at:
            x = x.copy()
            x[self.emptied] = 0
        forcing = self.forcing(step * self.dt)
        mean = x if type(self).drift is Chain.drift else x + self.dt * self.drift(x, forcing)
        return mean, self.noise(x, forcing) * math.sqrt(self.dt)

    def simulate(self, random: np.random.Generator) -> np.ndarray:
        x, values = self.start + self.spread * random.standard_normal((self.states, 1)), []
        for step in range(self.steps):
            x = moved(*self.transition(step, x), random.standard_normal((self.noises, 1)))
            if step + 1 in self.row_at:
                values.append(self.observe(x[:, 0], random))
        return np.array(values, float).reshape(len(values), -1)

    def in_single_precision(self) -> "Chain":
        for name in dir(self):
            if isinstance(value := getattr(self, name), np.ndarray) and value.dtype == float:
                setattr(self, name, value.astype(np.float32))
        return self


def moved(mean: Array, loading: Array, shocks: Array) -> Array:
    if np.ndim(loading) < 3:
        return mean + loading * shocks
    for column, shock in enumerate(shocks):
        mean = mean + loading[:, column] * shock
    return mean
