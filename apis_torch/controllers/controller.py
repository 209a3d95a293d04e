"""Feedback controllers, u(x, t) = A(t) h(x, t)."""

import copy
import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from apis_torch.controllers.algebra import product
from apis_torch.controllers.coordinates import Coordinates
from apis_torch.controllers.cost_to_go import NeuralCostToGo
from apis_torch.controllers.start import StartProposal
from apis_torch.errors import InputError
from apis_torch.problem.files import stamped, write_atomically
from apis_torch.problem.problem import Problem

_BUFFERS = ("center", "scale", "twist_center", "twist_slope", "twist_curvature")
_SINCE_FORMAT_2 = ("shares", "ahead_slope", "ahead_curvature", "ahead_easing")


def quadratic(x: Tensor, center: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """q'd − ½ d'P d, with d = x − center, for states `(..., n, N)`."""
    deviation = x - center[..., None]
    return ((product(curvature * -0.5, deviation) + slope[..., None]) * deviation).sum(-2)


class Controller(nn.Module):
    """All that is learned about one posterior. It takes its sizes from the first problem it meets.

    It holds C *guides* for each of B series, as M = B·C members. A guide is a control with its
    cost-to-go. It drives each of the K steps by ΔW = u dt + S ε √dt, with ε standard normal.

    Attributes:
        offset: b(t), `(K, M, m)`.
        gain: a(t), `(K, M, m, n)`; a basis adds one column per feature.
        noise_scale: S(t), `(K, M, m, m)`.
        center, scale: μ(t) and σ(t), which standardise the state, and any features.
        start: The proposal for the initial state.
        twist_center, twist_slope, twist_curvature: The quadratic cost-to-go at each grid point.
        ahead_slope, ahead_curvature: The same at each step's end, with the rows there. Unless these
            are empty, each particle steers by them through its own diffusion; u and S correct that.
        ahead_easing: `(K, M, 2)`. With these a and b, a particle divides that cost-to-go by
            1 − a + b tr(G'PG dt), since one with more noise will reach the next row more easily.
        cost_to_go: None, or a network that replaces both quadratics in the last guide.
        shares: `(T, M)`, of the particles: at the start, and then on leaving each grid point.
        holds_filter: Whether the share that the guides leave follows the model itself.
        resample_at: The grid points at which particles may be resampled, and choose a guide anew.
        coordinates: The scale on which all of the above but `start` read the state.
        anticipates: Whether the feedback reads the step's noise-free end instead of its beginning.
            That point, either way, is the step's *anchor*.
    """

    center: Tensor
    scale: Tensor
    twist_center: Tensor
    twist_slope: Tensor
    twist_curvature: Tensor
    ahead_slope: Tensor
    ahead_curvature: Tensor
    ahead_easing: Tensor
    shares: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.empty(0))
        self.gain = nn.Parameter(torch.empty(0))
        self.noise_scale = nn.Parameter(torch.empty(0))
        for name in (*_BUFFERS, *_SINCE_FORMAT_2):
            self.register_buffer(name, torch.empty(0))
        self.start = StartProposal()
        self.cost_to_go: NeuralCostToGo | None = None
        # No buffer: .float() must not round it.
        self.times = torch.empty(0, 0, dtype=torch.float64, device="cpu")
        self.trained = self.anticipates = self.holds_filter = False
        self.may_turn_neural = False  # as controller="auto" may
        self.guides = 1
        self.coordinates = Coordinates()
        self.resample_at: list[int] = []

    @property
    def batch(self) -> int:
        """M."""
        return self.times.shape[1]

    @property
    def is_mixture(self) -> bool:
        return self.guides > 1 or self.holds_filter

    @property
    def uses_own_noise(self) -> bool:
        return self.ahead_slope.shape[-1] > 0

    def attach(self, problem: Problem) -> None:
        """Take the problem's sizes, or check that they are those it was trained for."""
        if self.batch == 0:
            self.to(problem.like)
            self.reset(problem)
            return
        own, wanted = self.times[:, 0], problem.times[:, 0]
        slack = 1e-6 * (wanted[-1] - wanted[0]).item() / len(wanted)
        if own.shape != wanted.shape or not torch.allclose(own, wanted, rtol=1e-14, atol=slack):
            raise InputError(
                f"This controller was trained on a grid of {len(own)} points from {own[0]:g} to "
                f"{own[-1]:g}, but this one has {len(wanted)} from {wanted[0]:g} to {wanted[-1]:g}"
                " or other spacing. Pass the same dt, t0 and times, or start a new controller."
            )
        sizes = (self.twist_center.shape[-1], self.offset.shape[-1])
        if sizes != (problem.states, problem.noises):
            raise InputError(
                f"This controller was trained for {sizes[0]} states and {sizes[1]} noises, but the "
                f"model has {problem.states} and {problem.noises}. Start a new controller."
            )
        self.to(problem.like)

    def reset(self, problem: Problem, guides: int = 1) -> None:
        """Steer nothing: the model's own dynamics and start."""
        like, n, m, members = problem.like, problem.states, problem.noises, problem.batch * guides
        steps, points = (problem.points - 1, members), (problem.points, members)
        columns = n + self._count_features(problem)
        self.offset.data = like.new_zeros(*steps, m)
        self.gain.data = like.new_zeros(*steps, m, columns)
        self.noise_scale.data = torch.diag_embed(like.new_ones(*steps, m))
        self.center, self.scale = like.new_zeros(*steps, columns), like.new_ones(*steps, columns)
        self.twist_center, self.twist_slope = like.new_zeros(*points, n), like.new_zeros(*points, n)
        self.twist_curvature = like.new_zeros(*points, n, n)
        self.ahead_slope, self.ahead_easing = like.new_zeros(*steps, 0), like.new_zeros(*steps, 0)
        self.ahead_curvature = like.new_zeros(*steps, 0, 0)
        self.shares = like.new_full(points, 1 / guides)
        self.start.reset(members, n, like)
        self.times, self.guides = problem.times.repeat_interleave(guides, 1), guides
        self.cost_to_go, self.resample_at, self.coordinates = None, [], Coordinates()
        self.trained = self.holds_filter = False

    def use_own_noise(self) -> None:
        """Make room for the tensors named `ahead`. At zero they change nothing."""
        if not self.uses_own_noise:
            self.ahead_slope = torch.zeros_like(self.twist_slope[1:])
            self.ahead_curvature = torch.zeros_like(self.twist_curvature[1:])
            self.ahead_easing = self.ahead_slope.new_zeros(*self.ahead_slope.shape[:2], 2)

    def _count_features(self, problem: Problem) -> int:
        return 0

    def features(self, steps: slice | Tensor, anchors: Tensor) -> Tensor:
        """h without its constant and before standardising, `(L, M, columns, N)`."""
        return anchors

    def forward(self, steps: slice | Tensor, anchors: Tensor) -> Tensor:
        """The control u, `(L, M, m, N)`, at anchors `(L, M, n, N)` of the given steps."""
        features = self.features(steps, anchors)
        columns = features.shape[2]
        gain = (self.gain[steps] / self.scale[steps][:, :, None])[..., :columns]
        centred = features - self.center[steps][..., :columns, None]
        return self.offset[steps][..., None] + product(gain, centred)

    def log_twist(self, points: int | slice, x: Tensor) -> Tensor:
        """Minus the quadratic cost-to-go of states `(..., M, n, N)`, as `(..., M, N)`."""
        parts = (self.twist_center, self.twist_slope, self.twist_curvature)
        return quadratic(x, *(part[points] for part in parts))

    @torch.no_grad()
    def restandardise(self, steps: slice, center: Tensor, scale: Tensor) -> None:
        """Change μ and σ of the leading columns, but not the control as a function of the state."""
        columns = (steps, ..., slice(center.shape[-1]))
        slope = self.gain[columns] / self.scale[columns][:, :, None]
        self.offset[steps] += (slope * (center - self.center[columns])[:, :, None]).sum(-1)
        self.gain[columns] = slope * scale[:, :, None]
        self.center[columns], self.scale[columns] = center, scale

    def tensors(self) -> dict[str, tuple[Tensor, int]]:
        """Every tensor that has an axis of members, with that axis."""
        own = [*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)]
        return {name: (tensor, 1) for name, tensor in own} | {
            f"start.{name}": (tensor, 0) for name, tensor in self.start.named_buffers()
        }

    def copy(self, guides: Sequence[int] | None = None) -> Self:
        """With only these guides of each series, in this order, if any are named."""
        if guides is None:
            return copy.deepcopy(self)
        firsts = range(0, self.batch, self.guides)
        other = self._part([first + guide for first in firsts for guide in guides], 0)
        other.guides = len(guides)
        other.cost_to_go = other.cost_to_go if guides[-1] == self.guides - 1 else None
        other.share_equally(holds_filter=False)
        return other

    def of_series(self, series: int, points: int) -> Self:
        """A copy for one series, which has this many grid points."""
        members = range(series * self.guides, (series + 1) * self.guides)
        other = self._part(list(members), len(self.times) - points)
        other.resample_at = [point for point in self.resample_at if point < points - 1]
        if other.cost_to_go is not None:
            other.cost_to_go.keep([series], points)
        return other

    def tiled(self, copies: int) -> Self:
        """For a batch that holds all the series so many times over."""
        other = self._part(list(range(self.batch)) * copies, 0)
        if other.cost_to_go is not None:
            other.cost_to_go.keep(list(range(self.batch // self.guides)) * copies, len(self.times))
        return other

    def _part(self, members: list[int], padding: int) -> Self:
        kept: dict[int, Any] = {id(self.times): self.times[: len(self.times) - padding, members]}
        index = torch.tensor(members, device=self.offset.device)  # one copy to a GPU, for all
        for tensor, axis in self.tensors().values():
            part = tensor.data[: len(tensor) - padding, index] if axis else tensor.data[index]
            kept[id(tensor)] = nn.Parameter(part) if isinstance(tensor, nn.Parameter) else part
        return copy.deepcopy(self, kept)

    def untrained(self) -> Self:
        """A controller of the same kind, for any grid."""
        other = copy.deepcopy(self)
        other.times = self.times[:0, :0]
        return other

    def share_equally(self, *, holds_filter: bool) -> None:
        self.holds_filter = holds_filter
        self.shares = torch.full_like(self.shares, 1 / (self.guides + holds_filter))

    def extend(self, other: "Controller") -> None:
        """Add the guides of `other` to each series, with equal shares. A neural one stays last."""
        other = other.copy()
        if self.uses_own_noise or other.uses_own_noise:
            self.use_own_noise()
            other.use_own_noise()
        ordered = (self, other) if self.cost_to_go is None else (other, self)
        series, tensors = self.batch // self.guides, [one.tensors() for one in ordered]
        for name, (tensor, axis) in self.tensors().items():
            parts = [one[name][0].data.unflatten(axis, (series, -1)) for one in tensors]
            tensor.data = torch.cat(parts, axis + 1).flatten(axis, axis + 1)
        self.times = self.times[:, :: self.guides].repeat_interleave(self.guides + other.guides, 1)
        self.guides, self.cost_to_go = self.guides + other.guides, ordered[1].cost_to_go
        self.share_equally(holds_filter=self.holds_filter)

    def get_extra_state(self) -> dict[str, Any]:
        names = ("times", "trained", "anticipates", "holds_filter", "may_turn_neural", "guides")
        return {name: getattr(self, name) for name in names} | {
            "resample_at": list(self.resample_at),
            "floors": list(self.coordinates.floors),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state, times=state["times"].cpu())
        self.coordinates = Coordinates(tuple(vars(self).pop("floors")))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}shares" not in state and f"{prefix}twist_center" in state:
            _add_format_2(state, prefix)
        neural = any(key.startswith(f"{prefix}cost_to_go.") for key in state)
        self.cost_to_go = NeuralCostToGo().to(self.offset) if neural else None
        # Sizes come from the problem and the number of guides, so they follow what is loaded.
        for name, tensor in [*self.named_parameters(), *self.named_buffers()]:
            saved = state.get(prefix + name)
            if saved is not None and saved.shape != tensor.shape:
                tensor.data = tensor.new_empty(saved.shape)
        super()._load_from_state_dict(state, prefix, *args)

    def load_weights(self, weights: dict[str, Any], series: int) -> None:
        """Of a checkpoint. Format 1 does not tell guides from series."""
        extra = weights["_extra_state"]
        self.load_state_dict(
            weights | {"_extra_state": {"guides": extra["times"].shape[1] // series} | extra}
        )

    def to_state(self) -> dict[str, Any]:
        """What a file holds. `restore_controller` reads it."""
        return {"basis": None, "weights": dict(self.state_dict())}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller to a file that `apis.load_controller` reads."""
        write_atomically(stamped("controller", self.to_state()), path)


def _add_format_2(state: dict[str, Any], prefix: str) -> None:
    """In format 1, all members of one series drew equal shares of whole paths."""
    extra, steps = state[f"{prefix}_extra_state"], state[f"{prefix}twist_curvature"][1:]
    guides = max(extra.get("guides", extra["times"].shape[1]), 1)
    state[f"{prefix}_extra_state"] = {"guides": guides, "holds_filter": False, "floors": []} | extra
    state[f"{prefix}shares"] = steps.new_full(extra["times"].shape, 1 / guides)
    state[f"{prefix}ahead_slope"] = steps.new_zeros(*steps.shape[:2], 0)
    state[f"{prefix}ahead_easing"] = steps.new_zeros(*steps.shape[:2], 0)
    state[f"{prefix}ahead_curvature"] = steps.new_zeros(*steps.shape[:2], 0, 0)


class LinearController(Controller):
    """The standardised linear controller, u = b(t) + a(t) z, with z = (x − μ(t))/σ(t).

    b is the parameter `offset` and a is `gain`; μ and σ are the buffers `center` and `scale`.
    """
