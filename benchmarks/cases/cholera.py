"""Cholera deaths in Dhaka, 1891 to 1940 (King, Ionides, Pascual and Bouma 2008)."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

import apis_torch as apis

from .case import Case, add_positive, tensor
from .real import external

START, STEP = 1891.0, 1 / 240
COVARIATES = ("population", "growth", *(f"season_{k}" for k in range(1, 7)))


class Cholera(apis.Model):
    noise_type, accumulators = "general", ("deaths",)
    state_names = ("susceptible", "infected", "immune_1", "immune_2", "immune_3", "deaths")

    def __init__(self, people: float) -> None:
        super().__init__()
        add_positive(self, recovery=20.8, waning=19.1, mortality=0.06, noise=3.13, error=0.23)
        add_positive(self, water=[0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
        add_positive(self, per_susceptible=[x / 0.621 for x in (0.378, 8.43e-4, 9.72e-4, 1.16e-7)])
        self.contacts = nn.Parameter(tensor([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]))
        self.trend, self.people = nn.Parameter(tensor(-0.00498)), people

    def initial(self) -> Distribution | Tensor:
        shares = nn.functional.pad(self.per_susceptible, (1, 0), value=1.0)
        return nn.functional.pad(self.people * shares / shares.sum(), (0, 1))

    def drift(self, t: Tensor, x: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        s, i, r1, r2, r3, _ = x.split(1, -1)
        people, waning, seasons = inputs["population"], 3 * self.waning, COVARIATES[2:]
        contacts = sum(b * inputs[k] for b, k in zip(self.contacts, seasons, strict=True))
        water = sum(w * inputs[k] for w, k in zip(self.water.log(), seasons, strict=True))
        infections = s * (water.exp() + (contacts + self.trend * (t - 1916.08)).exp() * i / people)
        rates = [
            inputs["growth"] + 0.02 * (people - s) + waning * r3 - infections,
            infections - (self.mortality + 0.02 + self.recovery) * i,
            self.recovery * i - (waning + 0.02) * r1,
            waning * r1 - (waning + 0.02) * r2,
            waning * r2 - (waning + 0.02) * r3,
            self.mortality * i,
        ]
        return torch.cat(rates, -1).where((x[..., :5] >= 0).all(-1, keepdim=True), torch.nan)

    def diffusion(self, t: Tensor, x: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        spread = self.noise * x[..., :1] * x[..., 1:2] / inputs["population"]
        return (spread * x.new_tensor([-1, 1, 0, 0, 0, 0])).unsqueeze(-1)

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return Normal(x[..., 5:], self.error * x[..., 5:])


def covariates() -> tuple[np.ndarray, np.ndarray]:
    """The grid, and the covariates on it. The published chain holds them through each step."""
    table, times = external("dhaka_covariates.csv"), START + STEP * np.arange(12_001)
    return times, np.stack([np.interp(times, table["time"], table[k]) for k in COVARIATES], 1)


def dhaka(dtype: torch.dtype = torch.float64) -> Case:
    """The log-evidence is that of pomp and pypomp, ± 0.015."""
    table, (times, values) = external("dhaka_cholera.csv"), covariates()
    inputs = {name: apis.Input(times, values[:, k]) for k, name in enumerate(COVARIATES)}
    data = apis.Observations(table["time"], table["deaths"], inputs=inputs)
    return Case(Cholera(float(values[0, 0])).to(dtype), data, STEP, START, -3748.117)
