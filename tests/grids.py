"""Exact posteriors of parameters: a Kalman filter at every point of a grid."""

import math
from typing import NamedTuple

import torch
from fit_models import F64, Plain
from torch.distributions import Normal

import apis_torch as apis

USUAL = {"rate": 0.3, "mean": 0.0, "noise": 0.5, "gain": 1.0, "error": 0.4}


class Autoregression(Plain):
    """In steps of one. The keywords are its free parameters; the others have their usual values."""

    def __init__(self, **free):
        super().__init__(**free)
        vars(self).update({name: value for name, value in USUAL.items() if name not in free})

    def initial(self):
        return Normal(torch.ones(1, dtype=F64), 0.5)

    def drift(self, t, x):
        return self.rate * (self.mean - x)

    def diffusion(self, t, x):
        return self.noise

    def observation(self, t, x):
        return Normal(self.gain * x, self.error)


def series(rows, seed=0, **values):
    times = torch.arange(rows, dtype=F64)
    return apis.simulate(Autoregression(**values), times, dt=1, seed=seed).observations


class OnGrid(NamedTuple):
    points: dict  # each parameter at each point
    mass: torch.Tensor
    log_evidence: float
    last: tuple  # the mean and variance of the last series' last state, at each point

    def moments(self, mean, variance=0.0):
        overall = self.mass @ mean
        return overall.item(), (self.mass @ (variance + (mean - overall) ** 2)).sqrt().item()


def on_grid(all_series, prior, ranges, cells=200):
    axes = [
        low + (high - low) * (torch.arange(cells, dtype=F64) + 0.5) / cells
        for low, high in ranges.values()
    ]
    points = dict(zip(ranges, torch.cartesian_prod(*axes).view(-1, len(axes)).T, strict=True))
    rate, level, noise, gain, error = (USUAL | points).values()
    log_mass = sum(prior[name].log_prob(x) for name, x in points.items())
    for data in all_series:
        mean, variance = 1.0 + 0 * log_mass, 0.25 + 0 * log_mass
        for row, y in enumerate(data.values[:, 0]):
            if row:
                mean, variance = mean + rate * (level - mean), (1 - rate) ** 2 * variance + noise**2
            spread = gain**2 * variance + error**2
            log_mass = log_mass + Normal(gain * mean, spread.sqrt()).log_prob(y)
            mean = mean + variance * gain / spread * (y - gain * mean)
            variance = variance * error**2 / spread
    cell = sum(math.log((high - low) / cells) for low, high in ranges.values())
    return OnGrid(
        points, log_mass.softmax(0), log_mass.logsumexp(0).item() + cell, (mean, variance)
    )
