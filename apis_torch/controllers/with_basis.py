"""A controller that is also linear in the features of a basis."""

from typing import Any

import torch
from torch import Tensor, nn

from apis_torch.controllers.bases import READY_BASES, AbsentBasis
from apis_torch.controllers.controller import Controller
from apis_torch.errors import InputError
from apis_torch.problem.problem import Problem


class BasisController(Controller):
    """A controller with further features: u = A(t) (1, z, φ(z, t)).

    Args:
        basis: A module that maps the standardised state `(..., n)` and the time, scaled to
            [−1, 1] and broadcasting against it, to features `(..., k)`. Its parameters are trained.
    """

    basis_center: Tensor
    basis_scale: Tensor
    basis_time: Tensor

    def __init__(self, basis: nn.Module) -> None:
        super().__init__()
        if not isinstance(basis, nn.Module):
            raise InputError(f"The basis must be an nn.Module, but is {type(basis).__name__}.")
        self.basis = basis
        for name in ("basis_center", "basis_scale", "basis_time"):
            self.register_buffer(name, torch.empty(0))
        self.nonlinear = False

    def reset(self, problem: Problem, guides: int = 1) -> None:
        if self.batch == 0 and callable(build := getattr(self.basis, "build", None)):
            build(problem.states)
        super().reset(problem, guides)
        self.basis_center = torch.zeros_like(self.twist_center[1:])
        self.basis_scale = torch.ones_like(self.basis_center)
        elapsed = self.times - self.times[0]
        self.basis_time = (2 * elapsed[:-1] / elapsed[-1].clamp_min(1e-300) - 1).to(problem.like)
        self.nonlinear = False

    def _count_features(self, problem: Problem) -> int:
        z = problem.like.new_zeros(2, 3, problem.states)
        try:
            shape = tuple(self.basis(z, problem.like.new_zeros(2, 1, 1)).shape)
        except Exception as error:
            raise InputError(
                f"The basis must accept z of shape (..., {problem.states}) and t, but raised "
                f"{type(error).__name__}: {error}"
            ) from error
        if len(shape) != 3 or shape[:2] != (2, 3):
            raise InputError(f"The basis returned {shape} for z of {tuple(z.shape)}, not (..., k).")
        return shape[2]

    def wake(self, center: Tensor, scale: Tensor) -> None:
        """Switch the features on, with zero gain. Their standardisation is fixed from here on."""
        self.basis_center, self.basis_scale, self.nonlinear = center, scale, True

    def basis_at(self, anchors: Tensor, center: Tensor, scale: Tensor, time: Tensor) -> Tensor:
        """φ, `(..., k, N)`, given those entries of the three `basis_` buffers."""
        z = (anchors - center[..., None]) / scale[..., None]
        return self.basis(z.mT, time[..., None, None]).mT

    def features(self, steps: slice | Tensor, anchors: Tensor) -> Tensor:
        if not self.nonlinear:
            return anchors
        frames = (x[steps] for x in (self.basis_center, self.basis_scale, self.basis_time))
        return torch.cat([anchors, self.basis_at(anchors, *frames)], 2)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"nonlinear": self.nonlinear}

    def to_state(self) -> dict[str, Any]:
        state, basis = super().to_state(), self.basis
        if isinstance(basis, AbsentBasis):
            return {"basis": {"own": basis.name}, "weights": state["weights"] | basis.weights}  # type: ignore[operator]
        for name, kind in READY_BASES.items():
            if type(basis) is kind:
                return state | {"basis": {"ready": name, "settings": basis.settings}}
        return state | {"basis": {"own": type(basis).__name__}}
