"""A neural log ψ, fitted backwards in time.

At each step, log ψ is regressed on a network's features against its own value one step later. No
importance weight enters, so the fit cannot collapse however rare the event that the data demand.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.adapt.heating import Heated
from apis_torch.adapt.mixing import Survey
from apis_torch.adapt.trials import Attempt, Offer, Trial, Trials
from apis_torch.guides.bases import MLPBasis
from apis_torch.guides.neural import LAYER, Layer, NeuralGuide
from apis_torch.guides.proposal import Frame, step_noise
from apis_torch.guides.quadratic.logarithms import Reparametrised
from apis_torch.problem.blocks import take
from apis_torch.problem.problem import Problem
from apis_torch.smc.rollout import Rollout, roll_out
from apis_torch.smc.sampler import Sampler
from apis_torch.smc.weights import systematic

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


@dataclass(frozen=True)
class Regressed:
    """The builder of the neural guide.

    Attributes:
        most_states: Beyond which its features cannot fill the space.
        hoped_variance: What it can be hoped to leave for each row.
        heat: The noise, over the model's, of a filter that shows it the far side of barriers.
    """

    most_states: int = 8
    hoped_variance: float = 0.1
    heat: float = 2.5
    most_tries: int = 4

    def offer(self, trials: Trials) -> Offer | None:
        problem, state, mixture = trials.problem, trials.state, trials.best.mixture
        has_one = any(isinstance(guide, NeuralGuide) for guide in mixture.guides)
        # The features are random, so a network that has earned its place gets a second chance.
        tried = trials.note(self) or 0
        spent = state.misses > has_one or tried >= (self.most_tries if has_one else 1)
        if spent or problem.states > self.most_states or problem.points == 1 or trials.on_target():
            return None
        cost = 0.5 + problem.points * (0.8e-3 + problem.batch * 1e-3 * problem.states)
        cost *= 1 if problem.has_gaussian_steps else problem.noises
        if _insists(trials):
            return Offer(math.inf, cost)
        size, n = Size.of(problem.states), problem.states
        own = problem.points * problem.batch * size.units * (4 + n * (n + 2) / 3) * 0.4e-9
        dearer = (trials.costs.particle(None, len(mixture.resample_at)) + own) / trials.best.cost
        hoped = self.hoped_variance * len(problem.rows) / problem.batch * (1 + 2 * has_one)
        gain = math.log(max(trials.best.worst / (hoped * max(dearer, 1.0)), 1.0))
        return Offer(gain / (1 + n), cost) if mixture.any_guide else None

    def build(self, trials: Trials) -> Attempt:
        problem, state, first = trials.problem, trials.state, trials.state.tries == 0
        sources = [
            (Sampler(problem, trials.best.mixture), trials.best.order.stops, 1 if first else 2),
            (Sampler(Heated(problem, [self.heat])), state.filtered.stops, 1 if first else 0.25),
            *[(Sampler(problem), state.filtered.stops, 1)] * first,
        ]
        states = [
            _unbroken(roll_out(sampler, int(share * _PARTICLES), stops=stops, record=["states"]))
            for sampler, stops, share in sources
        ]
        floors = state.linear.guides[0].floors if state.linear else ()
        survey = Survey(trials, [neural_guide(problem, floors, torch.cat(states, -1))])
        trials.spent += offer.cost if (offer := self.offer(trials)) else 0.0
        attempt = survey.attempt(kept=[survey.mixture.count] * _insists(trials))
        lacking = not any(isinstance(one, NeuralGuide) for one in state.best.mixture.guides)
        wanted = _insists(trials) and lacking and not _does_harm(attempt.trial, state.best)
        exposed = math.inf if wanted else attempt.exposed
        return attempt._replace(exposed=exposed, note=(trials.note(self) or 0) + 1)


def _insists(trials: Trials) -> bool:
    return isinstance(getattr(trials.best.mixture, "basis", None), MLPBasis)


def _does_harm(new: Trial | None, old: Trial) -> bool:
    """Its cost does not count, since the user asked for it."""
    return new is None or new.worst > old.worst * math.exp(3 * math.hypot(new.noise, old.noise))


def _unbroken(rollout: Rollout) -> Tensor:
    """Its states, without those that a wild guide threw out, which would block the features."""
    states, first = rollout.states, 0
    slots = torch.arange(states.shape[-1], device=states.device)
    for generation in rollout.generations:
        stand_ins = systematic(generation.weights, len(slots))
        own = states[first : generation.point + 1]
        own.copy_(take(own, slots.where(generation.weights > 0, stand_ins)))
        first = generation.point + 1
    return states


def neural_guide(problem: Problem, floors: tuple[float, ...], states: Tensor) -> NeuralGuide:
    """In these coordinates, fitted where the states `(T, B, n, N)` are."""
    guide = NeuralGuide.idle(problem)
    guide.floors = floors
    seen = Reparametrised(problem, guide.coordinates) if floors else problem
    guide.hold(**_sweep(seen, guide.coordinates.read(states)))
    _propose_start(problem, guide)
    return guide


def _sweep(problem: Problem, states: Tensor) -> dict[str, Tensor]:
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
    owner = torch.arange(problem.points, device=states.device) // span
    heads = (torch.stack(found[::-1]).to(states.dtype) for found in (later, onwards))
    tables = (*(part[owner] for part in layers), *heads)
    return dict(zip((*LAYER, "later", "onwards"), tables, strict=True))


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


def _propose_start(problem: Problem, guide: NeuralGuide) -> None:
    """The Gaussian nearest to the prior times ψ, where enough draws can tell it."""
    start = problem.start()
    if not start.is_gaussian:
        return
    x = start.draw(problem.batch, _CANDIDATES)
    first = problem.emptied(0, x)
    log_twist = guide.bound(problem).log_twist(0, first)[:, 0]
    weights = (log_twist + problem.log_likelihoods(first[None], 0)[0]).double()
    weights = weights.nan_to_num(-1e9, -1e9, -1e9).softmax(1)[:, None]
    centred, (mean, prior) = weights - 1 / _CANDIDATES, start.moments()
    deviation = x - mean[..., None]
    shift = (deviation * centred).sum(-1, keepdim=True)
    covariance = prior + (deviation * centred) @ deviation.mT - shift @ shift.mT
    few = weights.square().sum(-1, keepdim=True) * 20 * problem.states > 1
    guide.start.assign(mean + shift[..., 0], (1.05 * covariance).masked_fill(few, math.nan))
