"""Theophylline in twelve subjects, with random effects, from a table in NONMEM's layout."""

import io
import warnings
from collections.abc import Mapping

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

import apis_torch as apis

from .case import Case, add_positive, tensor
from .real import external

# The estimates of R's nlme.
PUBLISHED = {
    "log_elimination": -2.455,
    "log_absorption": 0.466,
    "log_clearance": -3.227,
    "absorption_sd": 0.644,
    "clearance_sd": 0.167,
    "error": 0.709,
}


class Subjects(apis.Model):
    """The curve is in closed form, as nlme has it, so a state only keeps the dose."""

    state_names = ("dose", "log_absorption", "log_clearance")

    def __init__(self) -> None:
        super().__init__()
        self.log_elimination = nn.Parameter(tensor(-2.0))
        self.log_absorption = nn.Parameter(tensor(0.0))
        self.log_clearance = nn.Parameter(tensor(-3.0))
        add_positive(self, absorption_sd=0.4, clearance_sd=0.4, error=1.0)

    def initial(self) -> Distribution:
        none = torch.zeros_like(self.error)
        mean = torch.stack([none, self.log_absorption, self.log_clearance])
        spread = torch.stack([none + 1e-6, self.absorption_sd, self.clearance_sd])
        return Normal(mean, spread)

    def drift(self, t: Tensor, x: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        return inputs["AMT"] * x.new_tensor([1.0, 0.0, 0.0])

    def diffusion(self, t: Tensor, x: Tensor) -> float:
        return 0.0

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        dose, absorption, clearance = x[..., :1], x[..., 1:2].exp(), x[..., 2:].exp()
        elimination = self.log_elimination.exp()
        shape = ((-elimination * t).exp() - (-absorption * t).exp()) / (absorption - elimination)
        return Normal(dose * elimination * absorption / clearance * shape, self.error)


def theophylline_mixed() -> Case:
    names = {"subject": "ID", "time_h": "TIME", "conc_mg_l": "DV", "dose_mg_kg": "AMT"}
    table = external("theophylline.csv").rename(columns=names)
    doses = table.drop_duplicates("ID")[["ID", "TIME", "AMT"]].assign(EVID=1)
    rows = pd.concat([doses, table[["ID", "TIME", "DV"]].assign(EVID=0)])
    text = rows.sort_values(["ID", "TIME"], kind="stable").to_csv(index=False, na_rep=".")
    with warnings.catch_warnings(action="ignore"):  # the notice of the layout
        return Case(Subjects(), apis.read_series(io.StringIO(text)), 24.0, 0.0)
