"""Smoothing by quadrature, on boxes that find their own range and spacing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.guides.table import features, recursions
from apis_torch.guides.table.boxes import TILE, Boxes
from apis_torch.guides.table.listing import listed_steps
from apis_torch.guides.table.recursions import Backward, Branches, Forward
from apis_torch.guides.table.terms import gaussian_steps, hidden_peaks, log_potentials
from apis_torch.problem.blocks import room
from apis_torch.problem.problem import Problem
from apis_torch.problem.states import storable

SHALLOWEST = 27.0  # nats
_SPARE_DEPTH = 9.0  # between the posterior's notable terms and those that are left out
_COARSEST = 0.85  # the spacing over the narrowest feature; a Gaussian's error is then 1e-12
_SLACK = 1.35  # by which a spacing may exceed its aim, before the sweep is made again
_EMPTY, _EMPTY_EDGES = 1e-11, 1e-7  # masses
_SINGULAR = 1e-3 * recursions.SHARPEST**4  # the sharpness of so much mass that no node resolves
PER_SWEEP, _PER_NODE, _PER_PROBE, _PER_TERM = 4e-3, 100e-9, 30e-9, 3e-9  # counted seconds
_MOST_NODES, _MOST_SWEEPS = 8e6, 14


class Unaffordable(Exception):
    """No table within the budget resolves the problem."""


@storable
class Layout(NamedTuple):
    """All that fixes a sweep. `fineness` is the aim for the spacing over the narrowest feature."""

    boxes: Boxes
    depth: float = SHALLOWEST
    fineness: float = _COARSEST


class Sweep(NamedTuple):
    """One pass forward and one back. Figures for each axis are `(T, B, 2)`."""

    layout: Layout
    log_evidence: Tensor
    log_g: Tensor
    has_jumps: bool
    branches: Branches
    forward: Forward
    backward: Backward
    mean: Tensor
    variance: Tensor
    low: Tensor
    high: Tensor
    usual_log_g: Tensor
    edges: Tensor
    cost: float


def cost_of(boxes: Boxes, states: int = 0) -> float:
    """Of a sweep, with the terms that are usual for so many states."""
    return PER_SWEEP + boxes.size * (_PER_NODE + _PER_TERM * (0, 15, 120)[states])


def sweep(
    problem: Problem,
    layout: Layout,
    budget: float = math.inf,
    *,
    draws: bool = False,
    tame: bool = False,
) -> Sweep:
    """With gradients on, it keeps what `log_evidence_surrogate` needs."""
    boxes, depth, n, m = layout.boxes, float(layout.depth), problem.states, problem.noises
    if boxes.size > _MOST_NODES or cost_of(boxes) > budget:
        raise Unaffordable
    nodes, tiles, size = boxes.nodes(n), boxes.tiles(), int(boxes.size)
    if (point := problem.start().point) is not None:  # it may have moved with the parameters
        known = problem.emptied(0, point.expand(problem.batch, n)[..., None]).to(nodes)
        nodes[: problem.batch] = known
        origin = boxes.origin.clone()
        origin[0, :, -n:] = known[..., 0].detach()
        layout = layout._replace(boxes=(boxes := boxes._replace(origin=origin)))
    log_g, jumps = log_potentials(problem, boxes, nodes, tiles)
    if problem.has_gaussian_steps:
        branches, cost = gaussian_steps(problem, nodes, tiles), 0.0
    elif listed := listed_steps(problem, boxes, nodes, tiles, depth, budget / 2):
        branches, cost = listed
    else:
        raise Unaffordable
    zeros = lambda *shape: room(nodes, *shape).zero_()  # noqa: E731
    shape, limit = boxes.first.shape, (budget - cost - cost_of(boxes)) / _PER_TERM
    reach = torch.tensor([math.inf, -math.inf]).double().view(2, 1, 1, 1).repeat(1, *shape, 2)
    ahead = Forward(*zeros(3, size), zeros(*shape), reach)  # type: ignore[call-arg]
    terms = recursions.forward(boxes, branches, log_g, depth, int(tame), float(limit), ahead)
    if terms > limit:
        raise Unaffordable
    back = Backward(
        zeros(size),
        zeros(*shape, 2),
        zeros(*shape),
        zeros(3 * n, branches.mean.shape[1]) if torch.is_grad_enabled() else None,
        zeros(m, 1 + m, size) if draws else None,
    )
    recursions.backward(boxes, branches, log_g, depth, ahead, back)
    features.describe(boxes, back.mass, log_g, _EMPTY / TILE, figures := zeros(6, *shape, 2))
    cost += cost_of(boxes) + terms * _PER_TERM
    has_jumps = bool(back.mass[jumps].sum() > _EMPTY_EDGES)
    return Sweep(
        layout, ahead.levels.sum(0), log_g, has_jumps, branches, ahead, back, *figures, cost
    )  # type: ignore[call-arg]


def log_evidence_surrogate(found: Sweep) -> Tensor:
    """A number whose gradient is that of the summed log-evidences, by Fisher's identity."""
    branches, mass, pulls = found.branches, found.backward.mass, found.backward.pulls
    assert pulls is not None
    used = (pulls[0] > 0).nonzero()[:, 0]
    pulls, mean, root = pulls[:, used], branches.mean[:, used], branches.root[:, used]
    total = (mass[mass > 0] * found.log_g[mass > 0]).sum()
    if branches.log_chance is not None:
        total = total + pulls[0] @ branches.log_chance[used]
    whole = found.layout.boxes.whole[-1, 0]

    def change(x: Tensor, scale: Tensor) -> Tensor:
        return (x - x.detach()) / scale.detach()

    if not whole[1]:  # f = (y − mean − slope e) / root
        inner = pulls[1] * change(mean[-1], root[0]) + (pulls[2] - pulls[0]) * change(
            root[0], root[0]
        )
        total = total + inner.sum()
    if not whole[0]:
        shift, widening = change(mean[0], root[1]), change(root[1], root[1])
        total = total + (pulls[3] * shift + (pulls[4] - pulls[0]) * widening).sum()
        if not whole[1]:
            through = (root[2] / root[0]).detach() * (pulls[1] * shift + pulls[5] * widening)
            total = total + (pulls[5] * change(root[2], root[0]) - through).sum()
    return total


def settled(
    problem: Problem, layout: Layout, budget: float, *, wide: bool, draws: bool = False
) -> Sweep:
    """A sweep whose nodes are fine enough and whose terms reach deep enough. Its cost is of all.

    If `wide`, its boxes hold all that the filter keeps; and else the posterior, with empty edges.
    """
    spent, widest = 0.0, torch.full_like(layout.boxes.spacing, math.inf)
    unresolved, singular = widest, widest < 0
    for _ in range(_MOST_SWEEPS):
        found = sweep(problem, layout, budget - spent, draws=draws, tame=wide)
        spent += found.cost
        boxes, depth, fineness = layout = found.layout
        dead, deepest = not found.log_evidence.isfinite().all(), float(found.backward.deepest.max())
        low, high = _wanted(problem, found)
        short = (
            (low < boxes.origin - boxes.spacing)
            | (high > boxes.high + boxes.spacing)
            | (boxes.whole & ((low < boxes.origin) | (high > boxes.high)))
        )
        if not (wide or dead):
            short &= found.edges > _EMPTY_EDGES
        sharpness, aim = found.backward.sharpness, (fineness * _OVERLAP) ** 8
        # No spacing resolves a step whose noise vanishes, so a little such mass is let be.
        singular = (singular | (sharpness > unresolved / 2)) & (sharpness < _SINGULAR)
        sharpness[singular] = aim
        coarse = sharpness > aim * _SLACK**8
        unresolved = sharpness.where(coarse, math.inf)
        shallow = deepest > depth - _SPARE_DEPTH
        if not (dead or shallow or short.any() or coarse.any()):
            return found._replace(cost=spent)
        if dead:
            wide = True
            layout = layout._replace(
                boxes=_grown(found, low, high, 1.0 if short.any() else _finer_rows(problem, boxes))
            )
        else:
            # A spacing that has once failed is not tried again, or the sweeps could go in circles.
            widest = widest.where(~coarse, boxes.spacing / _OVERLAP)
            factor = _shrinking(found, fineness).minimum(widest / boxes.spacing)
            layout = layout._replace(
                boxes=_grown(found, low, high, factor, None if wide else short)
            )
        if shallow or (dead and not short.any()):
            layout = deepened(
                layout, max(2 * depth, deepest + SHALLOWEST) if wide else depth + SHALLOWEST, wide
            )
    raise Unaffordable


def with_all_peaks(problem: Problem, found: Sweep, budget: float) -> Sweep:
    """A wide sweep, made finer wherever a row's peaks fall between its nodes."""
    spent = 0.0
    for _ in range(_MOST_SWEEPS):
        boxes = found.layout.boxes
        hidden, probes = hidden_peaks(problem, boxes)
        spent += probes * _PER_PROBE
        if not hidden.any():
            return found._replace(cost=spent)
        finer = _covering(boxes, boxes.origin, boxes.high, 1 - 0.7 * hidden[..., None].double())
        found = settled(problem, found.layout._replace(boxes=finer), budget - spent, wide=True)
        spent += found.cost
    raise Unaffordable


_OVERLAP = 2 ** (1 / 8)  # the sharpness adds up the step in and the step out


def _shrinking(found: Sweep, fineness: float) -> Tensor:
    """The factor for each spacing that would bring it to its aim."""
    return (fineness * _OVERLAP / found.backward.sharpness ** (1 / 8)).clamp(1 / 32, 1.5)


def _finer_rows(problem: Problem, boxes: Boxes) -> Tensor:
    """For a likelihood so narrow that it may lie between two nodes."""
    factors = torch.ones(boxes.first.numel(), dtype=torch.float64)
    return factors.index_fill_(0, problem.rows.slot.cpu(), 0.25).view(*boxes.first.shape, 1)


def _wanted(problem: Problem, found: Sweep) -> tuple[Tensor, Tensor]:
    """The range of the forward terms and of the posterior; at the start, of the living nodes."""
    boxes, (low, high) = found.layout.boxes, found.forward.reach
    low, high = low.where(low <= high, boxes.origin), high.where(low <= high, boxes.high)
    pressed = (found.edges > _EMPTY_EDGES) & ~boxes.whole
    beyond = pressed * (2 * boxes.spacing + (found.high - found.low) / 8)
    low = low.minimum(found.low - beyond * (found.low <= boxes.origin))
    high = high.maximum(found.high + beyond * (found.high >= boxes.high))
    if problem.start().point is None:
        for series, (first, count) in enumerate(
            zip(boxes.first[0].tolist(), boxes.count[0].tolist(), strict=True)
        ):
            alive = (
                found.forward.log_mass[first : first + math.prod(count)].view(count)
                > -found.layout.depth
            )
            for axis in range(2)[-problem.states :]:
                line, step = alive.any(1 - axis), boxes.spacing[0, series, axis] * 2
                low[0, series, axis] -= step * line[0]
                high[0, series, axis] += step * line[-1]
    return low, high


def _grown(
    found: Sweep, low: Tensor, high: Tensor, factor: Tensor | float, only: Tensor | None = None
) -> Boxes:
    """A side that was too short is overshot from then on: what lay beyond it would have gone on."""
    boxes = found.layout.boxes
    margin, spare = (boxes.high - boxes.origin) / 2, (high - low) * (recursions.HELD**-0.5 - 1) / 2

    def overshoot(beyond: Tensor) -> Tensor:
        share = ((beyond - boxes.spacing * ~boxes.whole) / (margin + boxes.spacing)).clamp(
            0.0, 0.25
        )
        return 4 * share.cummax(0).values * margin * (low < high) + spare

    low, high = low - overshoot(boxes.origin - low), high + overshoot(high - boxes.high)
    if only is not None:
        low = low.maximum(boxes.origin - 2 * margin).where(only, boxes.origin)
        high = high.minimum(boxes.high + 2 * margin).where(only, boxes.high)
    return _covering(boxes, low, high, factor)


def _covering(like: Boxes, low: Tensor, high: Tensor, factor: Tensor | float = 1.0) -> Boxes:
    spacing = like.spacing * factor
    return Boxes.covering(low, high, spacing, like.whole, like.count[..., 0] > 0)


def deepened(layout: Layout, depth: float, wide: bool = True) -> Layout:
    """With boxes as much wider as a Gaussian's would be, if they are `wide` ones."""
    boxes = layout.boxes
    margin = (boxes.high - boxes.origin) / 2 * ((depth / layout.depth) ** 0.5 - 1) * wide
    return layout._replace(
        boxes=_covering(boxes, boxes.origin - margin, boxes.high + margin), depth=depth
    )


def around(found: Sweep) -> Layout:
    """For parameters near these."""
    return refined(found, 1.0, margin=0.15)


def refined(found: Sweep, factor: float, margin: float = 0.0) -> Layout:
    """On the posterior's own range and this share of it beyond, with spacings so much finer."""
    boxes, fineness = found.layout.boxes, found.layout.fineness * factor
    free = (boxes.count > 1) & (~boxes.whole | (found.low < found.high))
    beyond = (boxes.spacing + margin * (found.high - found.low)) * free
    # Every spacing changes, or two sweeps could share an error.
    shrinking = _shrinking(found, fineness).clamp_max(
        min(factor, 1.0) ** 0.5 if factor < 1 else 1.5
    )
    covering = _covering(boxes, found.low - beyond, found.high + beyond, shrinking)
    return Layout(
        covering, max(float(found.backward.deepest.max()) + 2 * _SPARE_DEPTH, SHALLOWEST), fineness
    )
