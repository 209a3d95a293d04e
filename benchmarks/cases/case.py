"""What every test problem gives."""

from collections.abc import Mapping
from typing import NamedTuple

import torch

from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations


class Case(NamedTuple):
    """A smoothing problem, and the log-evidence of its Euler chain where that is known."""

    model: Model
    data: Observations | Mapping[str, Observations]
    dt: float
    t0: float | None = None
    log_evidence: float | None = None


def tensor(values: object) -> torch.Tensor:
    """Models are built in float64 and then cast, so that no digit is lost on the way."""
    return torch.tensor(values, dtype=torch.float64)


def add_positive(model: Model, **values: float | list[float]) -> None:
    """Give `model` trainable, positive parameters."""
    for name, value in values.items():
        setattr(model, name, torch.nn.Parameter(tensor(value)))
        model.constrain(name)
