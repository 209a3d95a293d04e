"""Standard errors on the natural scale, and the parameters that have none."""

import torch
from torch import Tensor

from apis_torch.fitting.newton import NewtonState
from apis_torch.fitting.parameters import Parameters, entry_names
from apis_torch.fitting.stochastic import OptimiserState


def standard_errors(
    parameters: Parameters, found: NewtonState | OptimiserState
) -> tuple[dict[str, Tensor], list[str]]:
    """By the delta method, from what a search has `found`; and warnings."""
    values = parameters.values()
    if not isinstance(found, NewtonState) or found.steps is None:
        return {name: torch.full_like(value, torch.nan) for name, value in values.items()}, []
    assert found.unknown is not None and found.edges is not None
    jacobian, unknown = parameters.jacobian(), found.unknown
    variances = (jacobian @ found.steps).square()
    doubtful = variances[:, unknown].sum(1) > variances[:, ~unknown].sum(1)
    edges = jacobian @ found.edges
    names = [entry for name, value in values.items() for entry in entry_names(name, value)]
    warnings = [
        f"{names[index]} ends on its {'upper' if edges[index] > 0 else 'lower'} bound, or the data "
        "cannot tell it from there, so it has no standard error. Hold it with fixed=, or give it a "
        "prior."
        for index in (doubtful & (edges != 0)).nonzero()[:, 0].tolist()
    ]
    if lost := [names[index] for index in (doubtful & (edges == 0)).nonzero()[:, 0].tolist()]:
        warnings.append(
            f"The data cannot identify {', '.join(lost)}: the likelihood is flat or has a ridge "
            "there, so there is no standard error. Hold one with fixed=, or give a prior."
        )
    # The unknown axes count too: to leave them out would treat a vague parameter as known.
    errors = variances.sum(1).sqrt().masked_fill(doubtful, torch.nan)
    parts = errors.split([value.numel() for value in values.values()])
    shaped = zip(values.items(), parts, strict=True)
    return {name: part.view_as(value).to(value) for (name, value), part in shaped}, warnings
