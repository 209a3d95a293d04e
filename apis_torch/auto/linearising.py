"""The first guide: which way of linearising suits the problem, from the most promising path."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch

from apis_torch.auto.trials import Trials, squared_errors
from apis_torch.controllers.controller import Controller
from apis_torch.guides.ensemble import ensemble_marginals
from apis_torch.guides.iterated import LinearFit, looks_linear
from apis_torch.guides.logarithms import logarithmic_coordinates
from apis_torch.guides.marginals import Marginals
from apis_torch.guides.quadratic import can_use_own_noise
from apis_torch.guides.recipes import Recipe
from apis_torch.guides.strain import strain
from apis_torch.learning.pilot import Pilot

_FEW_STATES = 4  # with more, the path of a filter that has collapsed is nowhere near the data
_TRIED_STEPS, _TRIED_ROWS = 1500, 50  # on which recipes compete, if the series is far longer
_GOOD_ENOUGH = 0.02  # variance per row, below which no other recipe would do much better


class Attempt(NamedTuple):
    recipe: Recipe
    controller: Controller
    fit: LinearFit
    pilot: Pilot


def first_path(trials: Trials, other_kind: bool = False) -> Marginals:
    """The best of the bootstrap filter, or the mean of an ensemble Kalman filter."""
    problem, filtered = trials.problem, trials.state.filtered
    if (trials.state.filter_lost and problem.states > _FEW_STATES) != other_kind:
        return ensemble_marginals(problem)
    best = torch.zeros_like(filtered.log_evidence[:, :1], dtype=torch.long)
    return filtered.paths.pick(best).marginals(filtered.width)


def linearise(trials: Trials) -> Attempt:
    """It notes the recipe and the marginals in the state."""
    problem, state, first = trials.problem, trials.state, first_path(trials)
    rows = problem.rows.observed_points()
    steps = max(_TRIED_STEPS, *rows[:_TRIED_ROWS], 0)
    if problem.noise_varies and problem.points > 2 * steps:
        early = dataclasses.replace(trials, problem=problem.beginning(steps))
        recipe = _compete(early, first.beginning(steps)).recipe
        attempt = _attempt(trials, recipe, _settle(trials, recipe, recipe.read(first)))
    else:
        attempt = _compete(trials, first)
    state.recipe_fields, state.linearised_at = list(attempt.recipe), list(attempt.fit.marginals)
    state.strain = strain(attempt.recipe.view(problem), attempt.fit.marginals).tolist()
    state.local, state.rugged = [False], not attempt.fit.settled.all()
    state.has_gradients = attempt.fit.linearisation.has_gradients
    return attempt


def _compete(trials: Trials, first: Marginals) -> Attempt:
    attempts: list[Attempt] = []
    enough = _GOOD_ENOUGH * max(len(trials.problem.rows) / trials.problem.batch, 1) ** 0.5
    for attempt in _attempts(trials, first):
        attempts.append(attempt)
        if attempt.fit.settled.all() and attempt.pilot.lasting_variance.max() < enough:
            break
    costs = [trials.costs.particle(a.controller, len(a.pilot.growth)) for a in attempts]
    errors = squared_errors([attempt.pilot for attempt in attempts]).cpu()
    return attempts[int((errors * torch.tensor(costs)).argmin())]


def _attempts(trials: Trials, first: Marginals) -> Iterator[Attempt]:
    """The likeliest winner first."""
    problem = trials.problem
    fit = _settle(trials, Recipe(), first)
    for own_noise in [True, False][not can_use_own_noise(problem) :]:
        yield from _orders(trials, Recipe(own_noise=own_noise), fit)
    floors = logarithmic_coordinates(trials.state.filtered.paths.states).floors
    if floors and problem.noise_varies:
        recipe = Recipe(floors)
        start = recipe.read(fit.marginals if fit.settled.all() else first)
        yield from _orders(trials, recipe, _settle(trials, recipe, start))


def _orders(trials: Trials, recipe: Recipe, fit: LinearFit) -> Iterator[Attempt]:
    attempt = _attempt(trials, recipe, fit)
    yield attempt
    if attempt.fit is not fit:
        yield _attempt(trials, recipe._replace(second_order=False), fit)


def _settle(trials: Trials, recipe: Recipe, marginals: Marginals) -> LinearFit:
    trials.state.spent += trials.costs.settling()
    return recipe.settle(trials.problem, marginals)


def _attempt(trials: Trials, recipe: Recipe, fit: LinearFit) -> Attempt:
    controller, fit = recipe.finish(trials.problem, fit, trials.controller)
    return Attempt(recipe, controller, fit, trials.run_alone(controller, looks_linear(fit)))
