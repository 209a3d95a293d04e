"""The law that each guide gives to the noise of a step, w = ΔW / √dt."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from apis_torch.controllers.algebra import factorise, product, solve_factor, times_factor
from apis_torch.controllers.controller import Controller, quadratic
from apis_torch.controllers.cost_to_go import Layer
from apis_torch.controllers.with_basis import BasisController
from apis_torch.problem.problem import Problem, entries
from apis_torch.problem.schemes import Step

# Of the noise's precision. Where a cost-to-go is convex, the noise may widen only so far.
_LEAST_PRECISION = 0.7
_LONGEST_PUSH = 2.5  # by a network, in standard deviations of the model's noise


class Frame(NamedTuple):
    """N(shift, (LL')⁻¹): what a particle's own diffusion makes of the cost-to-go."""

    shift: Tensor
    factor: list[list[Tensor]]

    @classmethod
    def of(
        cls,
        noise: Tensor,
        diagonal: bool,
        gradient: Tensor,
        curvature: Tensor,
        easing: Tensor | None = None,
    ) -> "Frame":
        """For G √dt as `(..., n, N)` or `(..., n, m, N)`, and log ψ's derivatives at the anchor.

        `easing` is `(..., 2)`; see `Controller.ahead_easing`.
        """
        if diagonal:
            pull, stiffness = (
                noise * gradient,
                noise[..., None, :] * curvature * noise.unsqueeze(-3),
            )
        else:
            pull = (noise * gradient[..., None, :]).sum(-3)
            absorbed = (curvature[..., None, :] * noise.unsqueeze(-4)).sum(-3)
            stiffness = (noise[..., None, :] * absorbed.unsqueeze(-3)).sum(-4)
        if easing is not None:
            trace = stiffness.diagonal(dim1=-3, dim2=-2).sum(-1).clamp_min(0.0)
            kept = 1 / (1 - easing[..., :1] + easing[..., 1:] * trace)[..., None, :]
            pull, stiffness = pull * kept, stiffness * kept[..., None, :]
        identity = torch.eye(pull.shape[-2], dtype=pull.dtype, device=pull.device)[..., None]
        factor = factorise(stiffness + identity, _LEAST_PRECISION)
        return cls(solve_factor(factor, solve_factor(factor, pull), transposed=True), factor)

    def bounded(self) -> "Frame":
        """A precise frame may push further: it is then a sharp row that pulls."""
        length = (self.shift * self.shift).sum(-2, keepdim=True).sqrt()
        return self._replace(shift=self.shift / (length / _LONGEST_PUSH).clamp_min(1.0))

    def log_volume(self) -> Tensor:
        volume = self.factor[0][0]
        for i, row in enumerate(self.factor[1:], 1):
            volume = volume * row[i]
        return volume.log()

    def place(self, standard: Tensor) -> Tensor:
        return self.shift + solve_factor(self.factor, standard, transposed=True)


class Laws(NamedTuple):
    """For some guides, on axis 1: w = mean + root ε, in the `frame` if there is one."""

    mean: Tensor  # (R, C, m, N)
    root: Tensor  # (R, C, m, m)
    inverse_root: Tensor
    log_volume: Tensor  # (R, C, 1 or N)
    frame: Frame | None

    def draw(self, noise: Tensor) -> Tensor:
        return self.moved(noise[:, None])

    def moved(self, noises: Tensor) -> Tensor:
        """w `(R, C, m, N)`, from each guide's own ε."""
        w = self.mean + product(self.root, noises)
        return w if self.frame is None else self.frame.place(w)

    def noise_of(self, w: Tensor) -> Tensor:
        """The ε `(R, C, m, N)` with which each guide would have drawn w `(R, m, N)`."""
        w = w[:, None]
        if self.frame is not None:
            w = times_factor(self.frame.factor, w - self.frame.shift)
        return product(self.inverse_root, w - self.mean)

    def log_ratios(self, w: Tensor, noise: Tensor) -> Tensor:
        """log q/p, `(R, C, N)`, for the guides' own ε."""
        return 0.5 * ((w * w).sum(1, keepdim=True) - (noise * noise).sum(2)) - self.log_volume


class _Group:
    """Guides of one kind, as tables `(K, B, C, ...)`. They hold the controller as it is now."""

    def __init__(self, controller: Controller, problem: Problem, guides: slice) -> None:
        def table(tensor: Tensor) -> Tensor:
            tensor = tensor if torch.is_grad_enabled() else tensor.detach()
            return tensor.unflatten(1, (problem.batch, controller.guides))[:, :, guides]

        self.problem, self.controller = problem, controller
        self.with_basis = isinstance(controller, BasisController) and controller.nonlinear
        columns, root_dt = None if self.with_basis else problem.states, problem.root_dt[:, :, None]
        self.offset = table(controller.offset)[..., None] * root_dt
        self.gain = table(controller.gain / controller.scale[:, :, None])[..., :columns] * root_dt
        self.center = table(controller.center)[..., :columns, None]
        self.root = table(controller.noise_scale)
        if problem.noises == 1:
            self.inverse_root, self.log_volume = 1 / self.root, self.root[..., 0].abs().log()
        else:
            self.inverse_root = torch.linalg.inv_ex(self.root).inverse
            self.log_volume = torch.linalg.slogdet(self.root).logabsdet[..., None]
        names = ("basis_center", "basis_scale", "basis_time") if self.with_basis else ()
        self.basis_frame = [table(getattr(controller, name)) for name in names]
        twist = (controller.twist_center, controller.twist_slope, controller.twist_curvature)
        self.twist = [table(part) for part in twist]
        ahead = (controller.twist_center[1:], controller.ahead_slope, controller.ahead_curvature)
        self.ahead = [table(part) for part in (*ahead, controller.ahead_easing)]

    def laws(self, steps: Any, anchor: Tensor, noise: Tensor) -> Laws:
        tables = (
            self.offset,
            self.gain,
            self.center,
            self.root,
            self.inverse_root,
            self.log_volume,
        )
        offset, gain, center, root, inverse, log_volume = (entries(x, steps) for x in tables)
        features = anchor[:, None]
        if self.with_basis:
            assert isinstance(self.controller, BasisController)
            found = self.controller.basis_at(
                features, *(entries(x, steps) for x in self.basis_frame)
            )
            features = torch.cat([features.expand(-1, found.shape[1], -1, -1), found], 2)
        frame = self._frame(steps, anchor[:, None], noise)
        log_volume = log_volume if frame is None else log_volume + frame.log_volume()
        return Laws(offset + product(gain, features - center), root, inverse, log_volume, frame)

    def _frame(self, steps: Any, anchor: Tensor, noise: Tensor) -> Frame | None:
        if not self.controller.uses_own_noise:
            return None
        center, slope, curvature, easing = (entries(x, steps) for x in self.ahead)
        gradient = slope[..., None] - product(curvature, anchor - center[..., None])
        return Frame.of(noise, self.problem.diagonal, gradient, curvature[..., None], easing)

    def log_twists(self, points: Any, x: Tensor) -> Tensor:
        return quadratic(x[:, None], *(entries(part, points) for part in self.twist))


class _NeuralGroup(_Group):
    def __init__(self, controller: Controller, problem: Problem) -> None:
        super().__init__(controller, problem, slice(-1, None))
        network = controller.cost_to_go
        assert network is not None
        self.layer = Layer(*(tensor[:, :, None] for tensor in network.layer()))
        self.later, self.onwards = (
            network.later.detach()[:, :, None],
            network.onwards.detach()[:, :, None],
        )

    def _frame(self, steps: Any, anchor: Tensor, noise: Tensor) -> Frame:
        layer = Layer(*(entries(tensor[1:], steps) for tensor in self.layer))
        _, gradient, curvature = layer.expand(entries(self.onwards[1:], steps), anchor)
        return Frame.of(noise, self.problem.diagonal, gradient, curvature).bounded()

    def log_twists(self, points: Any, x: Tensor) -> Tensor:
        layer = Layer(*(entries(tensor, points) for tensor in self.layer))
        return layer.expand(entries(self.later, points), x[:, None], curvature=False)[0]


def step_noise(problem: Problem, steps: Any, begun: Step) -> Tensor:
    """G √dt with the particles last, as `Frame` takes it."""
    root_dt, diffusion = entries(problem.root_dt, steps), begun.diffusion
    if problem.diagonal:
        return (diffusion * root_dt).expand(-1, problem.states, -1)
    return diffusion.movedim(1, -1) * root_dt[..., None]


class Steering:
    """All guides of a controller, as it is now."""

    def __init__(self, controller: Controller, problem: Problem) -> None:
        neural = controller.cost_to_go is not None
        quadratic_guides = controller.guides - neural
        self.groups = (
            [_Group(controller, problem, slice(quadratic_guides))] if quadratic_guides else []
        )
        self.groups += [_NeuralGroup(controller, problem)] if neural else []
        self.problem, self.controller = problem, controller

    def laws(self, steps: Any, x: Tensor, begun: Step) -> tuple[Tensor, list[Laws]]:
        """The anchor, in the controller's coordinates, and the laws of each group of guides."""
        coordinates, noise = self.controller.coordinates, step_noise(self.problem, steps, begun)
        anchor = begun.predict() if self.controller.anticipates else x
        if coordinates.floors:
            slope = coordinates.slope(anchor)
            noise = noise * (slope if self.problem.diagonal else slope[:, :, None])
        anchor = coordinates.read(anchor)
        return anchor, [group.laws(steps, anchor, noise[:, None]) for group in self.groups]

    def log_twists(self, points: Any, x: Tensor) -> Tensor:
        """log ψ `(R, C, N)` of each guide, up to a constant."""
        x = self.controller.coordinates.read(x)
        found = joined([group.log_twists(points, x) for group in self.groups])
        return found.nan_to_num(-1e30, -1e30, -1e30)


def joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
