"""A neural cost-to-go, fitted backwards in time.

At each step, log ψ is regressed on a network's features against its own value one step later. No
importance weight enters, so the fit cannot collapse however rare the event that the data demand.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.controllers.controller import Controller
from apis_torch.controllers.coordinates import Coordinates
from apis_torch.controllers.cost_to_go import Layer, NeuralCostToGo
from apis_torch.guides.logarithms import Reparametrised
from apis_torch.problem.calls import At
from apis_torch.problem.problem import Problem
from apis_torch.sampling.rollout import Rollout, roll_out
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.steering import Frame, step_noise
from apis_torch.sampling.weights import systematic, take

MOST_STATES = 8
_HEAT = 2.5  # the noise of a filter that crosses barriers, over the model's
_PARTICLES = 256
_LONGEST_SPAN = 10  # steps that share their features and their points
_CANDIDATES, _SPREAD_SHARE = 2048, 0.4
_MARGIN = 0.15  # around the points, in their standard deviations
_DEPTH = 40.0  # nats below the best state, from which all are much alike
_RELEVANCE = 10.0  # nats below it, at which a state counts half
_RIDGE = 2e-7


class Size(NamedTuple):
    units: int
    points: int
    steepness: float  # of a unit, per standard deviation

    @classmethod
    def of(cls, states: int) -> "Size":
        return cls(24, 192, 2.0) if states == 1 else cls(64, 384, 1.2)


class _Heated(Problem):
    def __init__(self, problem: Problem) -> None:
        vars(self).update(vars(problem))

    def diffusion(self, at: At, x: Tensor) -> Tensor:
        return _HEAT * super().diffusion(at, x)


def training_states(
    sampler: Sampler, stops: list[int], filter_stops: list[int], first: bool
) -> Tensor:
    """`(T, B, n, N)`: where a sampler goes, too noisy a filter, and at `first` the filter."""
    problem = sampler.problem
    sources = [
        (sampler, stops, _PARTICLES * (1 if first else 2)),
        (Sampler(_Heated(problem)), filter_stops, _PARTICLES // (1 if first else 4)),
        *[(Sampler(problem), filter_stops, _PARTICLES)] * first,
    ]
    return torch.cat(
        [_unbroken(roll_out(s, count, stops=at, record=["states"])) for s, at, count in sources], -1
    )


def _unbroken(rollout: Rollout) -> Tensor:
    """Its states, without those that a wild guide threw out, which would stretch the features."""
    states, first = rollout.states, 0
    slots = torch.arange(states.shape[-1], device=states.device)
    for stage in rollout.stages:
        stand_ins = systematic(stage.weights, len(slots))
        own = states[first : stage.point + 1]
        own.copy_(take(own, slots.where(stage.weights > 0, stand_ins)))
        first = stage.point + 1
    return states


def neural_guide(problem: Problem, like: Controller, states: Tensor) -> Controller:
    """One guide for a controller `like` this, fitted where these states `(T, B, n, N)` are."""
    coordinates = like.coordinates
    seen = Reparametrised(problem, coordinates) if coordinates.floors else problem
    controller = like.copy([0])
    controller.reset(problem)
    controller.cost_to_go = network = _sweep(seen, coordinates.read(states))
    controller.coordinates, controller.anticipates, controller.trained = coordinates, True, True
    _propose_start(problem, controller, network, coordinates)
    return controller


def _sweep(problem: Problem, states: Tensor) -> NeuralCostToGo:
    size, m = Size.of(problem.states), problem.noises
    gap = problem.points / max(len(problem.rows.observed_points()), 1)
    span = int(min(max(gap / 4, 1), _LONGEST_SPAN))
    points = _design_points(states, span, size.points)
    layers = _layers(points, size)
    axes = torch.eye(m, dtype=states.dtype, device=states.device) * math.sqrt(m)
    nodes = torch.cat([axes, -axes])[:, None, :, None]  # of a quadrature over one step's noise
    later, onwards, following = [], [], None
    for index in reversed(range(len(points))):
        x, layer = points[index], Layer(*(part[index] for part in layers))
        regression = _Regression(layer.features(x), size.units)
        first, end = index * span, min(index * span + span, problem.points)
        steps = slice(first, min(end, problem.points - 1))
        log_g = problem.log_likelihoods(x.expand(end - first, -1, -1, -1), first)
        if steps.stop > first:
            begun = problem.step(steps, x.repeat(steps.stop - first, 1, 1))
            ahead = begun.predict().unflatten(0, (-1, problem.batch))
            noise = step_noise(problem, steps, begun)
            noise = noise.expand(ahead.shape[:2].numel(), *noise.shape[1:]).unflatten(
                0, ahead.shape[:2]
            )
        for point in reversed(range(first, end)):
            target = torch.zeros_like(x[:, 0])
            if following is not None:
                at = point - first
                target = _one_step_back(problem, *following, ahead[at], noise[at], nodes)
            later.append(regression.fit(target))
            has_row = problem.rows.first[point] < problem.rows.first[point + 1]
            onwards.append(regression.fit(target + log_g[point - first]) if has_row else later[-1])
            following = layer, onwards[-1], later[-1], point if has_row else None
    network, owner = NeuralCostToGo(), torch.arange(problem.points, device=states.device) // span
    heads = (torch.stack(found[::-1]).to(states.dtype) for found in (later, onwards))
    network.assign(Layer(*(part[owner] for part in layers)), *heads)
    return network


def _one_step_back(
    problem: Problem,
    layer: Layer,
    onwards: Tensor,
    later: Tensor,
    row_point: int | None,
    ahead: Tensor,
    noise: Tensor,
    nodes: Tensor,
) -> Tensor:
    """log E[g ψ] over a step, `(B, M)`, with the nodes steered as particles would be."""
    frame = Frame.of(noise, problem.diagonal, *layer.expand(onwards, ahead)[1:]).bounded()
    w = frame.place(nodes)
    ends = ahead + (noise * w if problem.diagonal else (noise * w[:, :, None]).sum(-2))
    value = layer.expand(later, ends, curvature=False)[0] - (w * w).sum(-2) / 2
    if row_point is not None:
        log_g = problem.log_likelihoods(ends.permute(1, 2, 0, 3).flatten(2)[None], row_point)[0]
        value = value + log_g.unflatten(1, (len(nodes), -1)).transpose(0, 1)
    return value.nan_to_num(-1e9, -1e9, -1e9).logsumexp(0) + frame.log_volume()


class _Regression:
    def __init__(self, features: Tensor, units: int) -> None:
        self.features = features.double()
        ridge = torch.full_like(self.features[0, :, 0], _RIDGE / 10)
        ridge[-units:] = _RIDGE
        self.ridge = ridge.diag()

    def fit(self, target: Tensor) -> Tensor:
        """Twice: the second time with more weight wherever the first flatters a state."""
        target = target.double().nan_to_num(-1e9, -1e9, -1e9)
        target = target - target.amax(1, keepdim=True)
        deep = -_DEPTH * (1 + (target / -_DEPTH).clamp_min(1.0).log())
        level = target = torch.maximum(target, deep)[:, None]
        for again in (False, True):
            weights = 1 / (1 + (level / _RELEVANCE).square())
            weighted = self.features * (weights / weights.sum(-1, keepdim=True))
            matrix = torch.baddbmm(self.ridge, weighted, self.features.mT)
            head = torch.cholesky_solve(weighted @ target.mT, torch.linalg.cholesky_ex(matrix).L).mT
            level = level if again else torch.maximum(target, head @ self.features).clamp_max(0.0)
        return head[:, 0].nan_to_num(0.0, 0.0, 0.0)


def _design_points(states: Tensor, span: int, count: int) -> Tensor:
    """`(spans, B, n, count)`: some spread evenly over the states' range, the rest as they are."""
    points, _, _, particles = states.shape
    firsts = torch.arange(0, points, span, device=states.device)[:, None]
    candidates = min(_CANDIDATES, max(count, (span + 2) * particles // 2))
    when = (
        firsts + torch.randint(-1, span + 1, (len(firsts), candidates), device=states.device)
    ).clamp(0, points - 1)
    pool = states[when, :, :, torch.randint_like(when, particles)].permute(0, 2, 3, 1).flatten(0, 1)
    z = (pool / (pool.std(-1, keepdim=True) + 1e-30)).float().contiguous()
    distance = torch.full_like(z[:, 0], math.inf)
    chosen = [torch.zeros_like(distance[:, :1], dtype=torch.long)]
    for _ in range(int(_SPREAD_SHARE * count) - 1):  # each as far as can be from those before
        distance = torch.minimum(distance, (z - take(z, chosen[-1])).square_().sum(1))
        chosen.append(distance.argmax(1, keepdim=True))
    spread = take(pool, torch.cat(chosen, 1))
    return torch.cat([spread, pool[..., : count - len(chosen)]], -1).unflatten(0, (len(firsts), -1))


def _layers(points: Tensor, size: Size) -> Layer:
    """Each unit bends at one of the points."""
    center = points.mean(-1, keepdim=True)
    scale = points.std(-1, keepdim=True)
    scale = torch.where(scale > 1e-6 * center.abs(), scale, center.abs() + 1)
    z = (points - center) / scale
    weight = torch.randn_like(z[..., : size.units].mT)
    weight *= (
        size.steepness
        * (0.5 + torch.rand_like(weight[..., :1]))
        / weight.norm(dim=-1, keepdim=True)
    )
    through = z[..., : 2 * size.units : 2]
    bias = -(weight * through.mT).sum(-1, keepdim=True)
    low, high = z.amin(-1, keepdim=True) - _MARGIN, z.amax(-1, keepdim=True) + _MARGIN
    return Layer(center, scale, low, high, weight, bias)


def _propose_start(
    problem: Problem, controller: Controller, network: NeuralCostToGo, coordinates: Coordinates
) -> None:
    """The Gaussian nearest to the prior times the cost-to-go, where enough draws can tell it."""
    start = problem.start()
    if not start.is_gaussian:
        return
    x = start.draw(problem.batch, _CANDIDATES)
    first = problem.emptied(0, x)
    weights = (
        network(0, coordinates.read(first)) + problem.log_likelihoods(first[None], 0)[0]
    ).double()
    weights = weights.nan_to_num(-1e9, -1e9, -1e9).softmax(1)[:, None]
    centred, (mean, prior) = weights - 1 / _CANDIDATES, start.moments()
    deviation = x - mean[:, None]
    shift = (deviation * centred).sum(-1, keepdim=True)
    covariance = prior + (deviation * centred) @ deviation.mT - shift @ shift.mT
    few = weights.square().sum(-1, keepdim=True) * 20 * problem.states > 1
    controller.start.assign(mean + shift[..., 0], (1.05 * covariance).masked_fill(few, math.nan))
