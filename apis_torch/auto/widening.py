"""Further guides, for the parts of the posterior that the present ones miss."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.auto.linearising import first_path
from apis_torch.auto.trials import Trials
from apis_torch.controllers.controller import Controller
from apis_torch.guides.filtering import PATH_RECORDS
from apis_torch.guides.iterated import distances
from apis_torch.guides.marginals import Marginals, Paths
from apis_torch.guides.strain import strain
from apis_torch.learning.coverage import SELDOM, Coverage
from apis_torch.learning.lost_modes import steepest_rise
from apis_torch.sampling.weights import systematic

_MOST_GUIDES = 8
_MODES, _PIECES = 2, 3  # guides of each kind that are tried at a time
_ELSEWHERE = 1.5  # standard deviations between two solutions
_HOPELESS = 20.0  # nats by which an island's evidence falls short
_LARGE_WEIGHT, _NOTABLE_VARIANCE = 4.0, 0.3  # what such weights must add for a guide to be tried
_LOCAL = 0.2  # the width of a local linearisation, beside that of a first one
_HOPED_GAIN = 0.5  # in the logarithm of the variance


class Guides(NamedTuple):
    """With where they were linearised; and for each, whether it is `local`, and never settles."""

    controller: Controller
    marginals: Marginals
    local: list[bool]

    def joined(self, other: "Guides") -> "Guides":
        controller, series = self.controller.copy(), self.controller.batch // self.controller.guides
        controller.extend(other.controller)
        return Guides(
            controller, self.marginals.joined(other.marginals, series), self.local + other.local
        )


def guides_at_modes(trials: Trials, coverage: Coverage) -> list[Guides]:
    """At other modes, which the filter's islands have found."""
    state, room = trials.state, _MOST_GUIDES - trials.controller.guides
    if not room or (state.rounds and not state.rugged):
        return []
    costs, strained = trials.costs, max(state.strain) > 1
    affordable = [k for k in range(_MODES + 1) if trials.pays(_HOPED_GAIN, costs.settling(k))]
    paths = _from_islands(trials, coverage, min(max(affordable, default=0), room - strained))
    starts = [one.marginals(state.filtered.width) for one in paths]
    if strained and state.rounds == 0:  # only an unlike search tells a local optimum from a misfit
        starts.append(first_path(trials, other_kind=True))
    return _at_modes(trials, starts) if starts else []


def local_guides(trials: Trials, coverage: Coverage) -> list[Guides]:
    """Along a survey's own outliers."""
    costs, room = trials.costs, _MOST_GUIDES - trials.controller.guides
    shares = _shares_of_guides(coverage)
    count = min(_PIECES, room)
    weights = coverage.weights(shares)
    heavy = (coverage.posterior * weights * (weights > _LARGE_WEIGHT)).sum((0, 2)).max()
    gain = -math.log1p(-0.9 * float(heavy / (coverage.variance(shares).max() + 1).clamp_min(heavy)))
    cost = costs.sweep_of_linearising(count) + 2 * count * costs.pilot(
        trials.controller, len(weights), weights.shape[-1]
    )
    if count > 0 and heavy > _NOTABLE_VARIANCE and trials.pays(gain, cost):
        return [_local(trials, _stitched(coverage, weights, count))]
    return []


def _shares_of_guides(coverage: Coverage) -> Tensor:
    return coverage.best_shares(range(1, coverage.pilot.sampler.guides + 1))


def _from_islands(trials: Trials, coverage: Coverage, count: int) -> list[Paths]:
    """The paths that the guides explain least."""
    filtered, pilot, found = trials.state.filtered, coverage.pilot, []
    gains = Coverage(pilot, filtered.paths).log_weights(_shares_of_guides(coverage))
    gains = torch.maximum(gains, (steepest_rise(gains) - math.log(SELDOM))[None] / len(gains))
    # A stretch counts the same, however far out of reach it lies.
    needs = (gains - 1).clamp(0.0, math.log(SELDOM))
    shortfall = (pilot.log_evidence[:, None] - filtered.log_evidence).nan_to_num(0.0)
    needs /= 1 + shortfall.clamp_min(0.0) / _HOPELESS
    for _ in range(count):
        need, best = needs.sum(0).max(1, keepdim=True)
        if not need.max() > 1:
            break
        found.append(filtered.paths.pick(best))
        # Paths that the same stretches single out are likely to lie in the same mode.
        best = best.expand(len(needs), -1, -1)
        needs = (needs - needs.gather(2, best) / 2).clamp_min(0.0).scatter(2, best, 0.0)
    return found


def _at_modes(trials: Trials, starts: list[Marginals]) -> list[Guides]:
    """Settle from these paths, and keep the solutions that are not known yet."""
    problem, state, recipe = trials.problem, trials.state, trials.state.recipe
    series, count = problem.batch, len(starts)
    state.spent += trials.costs.settling(count)
    fit = recipe.settle(
        problem, recipe.read(functools.reduce(lambda a, b: a.joined(b, series), starts))
    )
    strains = strain(recipe.view(problem).repeated(count), fit.marginals).view(series, count)
    state.strain = [min(pair) for pair in zip(state.strain, strains.amin(1).tolist(), strict=True)]
    known, fresh = state.marginals, []
    for start in range(count):
        one = fit.marginals.of_guides([start], series)
        if distances(known, one, series).amin(1).max() > _ELSEWHERE:
            known, state.rugged = known.joined(one, series), True
            fresh.append(start)
    if not fresh:
        return []
    controller, fit = recipe.finish(problem, fit, trials.controller)
    return [
        Guides(controller.copy(fresh), fit.marginals.of_guides(fresh, series), [False] * len(fresh))
    ]


def _stitched(coverage: Coverage, weights: Tensor, count: int) -> Paths:
    """From the worst covered pieces of each period that the state remembers."""
    rollout, weights = coverage.pilot.rollout, weights.clamp_max(SELDOM)
    lineage, first = list[Tensor](), 0
    for mark in coverage.pilot.forgotten[1:]:
        worst = weights[first]
        for index in range(first, mark):
            worst = torch.maximum(
                rollout.stages[index].onward(worst[:, None])[:, 0], weights[index + 1]
            )
        chosen = systematic(coverage.posterior[mark] * worst.square(), count)
        lineage += rollout.lineage(chosen, first, mark)
        first = mark + 1
    traced = rollout.trace(PATH_RECORDS, lineage)
    return Paths(*(traced[name] for name in Paths._fields))


def _local(trials: Trials, paths: Paths) -> Guides:
    """Linearised along the paths themselves. Further sweeps would only lead back to the mode."""
    problem, state, count = trials.problem, trials.state, paths.start.shape[-1]
    state.spent += trials.costs.sweep_of_linearising(count)
    marginals = state.recipe.read(paths.marginals(_LOCAL * state.filtered.width))
    return Guides(
        state.recipe.along(problem, marginals, trials.controller), marginals, [True] * count
    )
