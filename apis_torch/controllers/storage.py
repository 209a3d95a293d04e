"""Making controllers from names, and from files."""

import copy
import os
from typing import Any

import torch
from torch import nn

from apis_torch.controllers.bases import READY_BASES, AbsentBasis
from apis_torch.controllers.controller import Controller, LinearController
from apis_torch.controllers.with_basis import BasisController
from apis_torch.errors import InputError
from apis_torch.problem.files import read_stamped


def make_controller(controller: str | Controller) -> Controller:
    """A new controller by name, or a copy of the one given."""
    if isinstance(controller, Controller):
        return copy.deepcopy(controller)
    if controller in ("auto", "linear"):
        linear = LinearController()
        linear.may_turn_neural = controller == "auto"
        return linear
    if isinstance(controller, str) and controller in READY_BASES:
        return BasisController(READY_BASES[controller]())
    raise InputError(
        f"controller must be one of {['auto', 'linear', *READY_BASES]} or a controller module, "
        "but is "
        f"{controller!r}. Wrap a basis of your own in apis.BasisController."
    )


def restore_controller(state: dict[str, Any], basis: nn.Module | None = None) -> Controller:
    described, weights = state["basis"], state["weights"]
    controller: Controller
    if described is None:
        controller = LinearController()
    elif basis is not None:
        controller = BasisController(copy.deepcopy(basis))
    elif "ready" in described:
        controller = BasisController(READY_BASES[described["ready"]](**described["settings"]))
    else:
        own = {key: value for key, value in weights.items() if key.startswith("basis.")}
        weights = {key: value for key, value in weights.items() if key not in own}
        controller = BasisController(AbsentBasis(described["own"], own))
    try:
        controller.to(weights["offset"].dtype).load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(f"The basis does not match the one that was saved: {error}") from error
    return controller


def load_controller(path: str | os.PathLike[str], *, basis: nn.Module | None = None) -> Controller:
    """Read a controller that its `save` method wrote.

    Args:
        path: The file.
        basis: For a basis of your own, a new instance of it; the saved weights are filled in.
    """
    with torch.no_grad():
        return restore_controller(read_stamped(path, "controller"), basis)
