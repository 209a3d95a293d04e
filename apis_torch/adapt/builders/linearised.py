"""The first guide: which way of linearising suits the problem, from the most promising path."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from apis_torch.adapt.bootstrap import Filtered, first_filter, run_filter
from apis_torch.adapt.costs import Costs
from apis_torch.adapt.ensemble import ensemble_marginals
from apis_torch.adapt.misfit import misfit
from apis_torch.adapt.trials import Attempt, Offer, Trial, Trials, thinned
from apis_torch.guides.quadratic.control import can_use_own_noise
from apis_torch.guides.quadratic.guide import QuadraticGuide
from apis_torch.guides.quadratic.iterated import MOST_SWEEPS, LinearFit, settle
from apis_torch.guides.quadratic.logarithms import logarithmic_coordinates
from apis_torch.guides.quadratic.marginals import Marginals
from apis_torch.guides.quadratic.recipes import Recipe
from apis_torch.problem.problem import Problem
from apis_torch.problem.states import storable
from apis_torch.smc.sampler import Sampler

SWEEPS = 10  # that a linearisation typically takes to settle
_LOST = 10.0  # a scatter of filters' log-evidences


def sweeps(settled: bool) -> int:
    return SWEEPS if settled else MOST_SWEEPS


def sweep_cost(problem: Problem, members: int = 1) -> float:
    n, draws = problem.states, 0 if problem.has_gaussian_steps else problem.noises
    per_step = 1e-6 * (2 + 2 * n + 2 * draws + 0.3 * n * n + 0.002 * n**3)
    return 8e-3 + members * problem.batch * problem.points * per_step


def island_path(filtered: Filtered, chosen: Tensor | int) -> Marginals:
    """Around one of the filter's paths in each series."""
    index = torch.zeros_like(filtered.log_masses[:, :1], dtype=torch.long) + chosen
    return filtered.paths.pick(index).marginals(filtered.width)


def first_guide(problem: Problem) -> QuadraticGuide:
    """Without any search."""
    fit = settle(problem, island_path(first_filter(problem, islands=1)[0], 0))
    return QuadraticGuide.of(problem, Recipe(), Recipe().finished(problem, fit))


@storable
class FirstFit(NamedTuple):
    """Where the first search began and how it ended. `misfit` is `(B,)`."""

    from_ensemble: bool
    settled: bool
    misfit: Tensor
    has_gradients: bool


class _Candidate(NamedTuple):
    recipe: Recipe
    fit: LinearFit
    trial: Trial


@dataclass(frozen=True)
class Linearised:
    """The recipes compete, the likeliest winner first.

    Attributes:
        few_states: With more, the path of a filter that has collapsed is nowhere near the data.
        tried_steps, tried_rows: On which recipes compete, if the series is far longer.
        helpful: The share of the filter's divergence that a guide may leave there.
        good_enough: The variance per root of the rows, below which no other would do much better.
    """

    few_states: int = 4
    tried_steps: int = 1500
    tried_rows: int = 50
    good_enough: float = 0.02
    helpful: float = 0.8
    own_noise: bool = True
    logarithms: bool = True

    def offer(self, trials: Trials) -> Offer | None:
        state = trials.state
        wanted = len(trials.problem.rows) and state.linear is None and not state.tries
        return Offer(math.inf, SWEEPS * sweep_cost(trials.problem)) if wanted else None

    def build(self, trials: Trials) -> Attempt:
        problem, filtered = trials.problem, trials.state.filtered
        from_ensemble = filtered.collapsed and problem.states > self.few_states
        first = ensemble_marginals(problem) if from_ensemble else _likely_path(trials)
        steps = max(self.tried_steps, *problem.rows.observed_points()[: self.tried_rows], 0)
        if problem.noise_varies and problem.points > 2 * steps:
            early = _beginning(trials, steps)
            recipe, _, trial = self._compete(early, first.beginning(steps))
            plain, trials.spent = early.try_out(early.best.mixture), early.spent
            if self._is_idle(trials, trial, plain):
                return Attempt()
            _, fit, trial = _candidate(trials, recipe, _settle(trials, recipe, recipe.read(first)))
            if not trials.best.mixture.count and self._is_idle(trials, trial, trials.best):
                return Attempt()
        else:
            recipe, fit, trial = self._compete(trials, first)
        note = FirstFit(
            from_ensemble,
            bool(fit.settled.all()),
            misfit(recipe.view(problem), fit.marginals),
            fit.linearisation.has_gradients,
        )
        return Attempt(trial, note=note, changes={"linear": trial.mixture})

    def _is_idle(self, trials: Trials, guided: Trial, plain: Trial) -> bool:
        """A guide that leaves the filter's divergence is needed only if the filters fail."""
        idle = guided.divergence > self.helpful * plain.divergence
        return idle and trials.state.effort == 1 and not trials.goal.passes

    def _compete(self, trials: Trials, first: Marginals) -> _Candidate:
        found: list[_Candidate] = []
        enough = self.good_enough * max(len(trials.problem.rows) / trials.problem.batch, 1) ** 0.5
        for candidate in self._candidates(trials, first):
            found.append(candidate)
            if candidate.fit.settled.all() and candidate.trial.worst < enough:
                break
        losses = trials.losses([_steadied(one.trial) for one in found])
        return found[losses.index(min(losses))]

    def _candidates(self, trials: Trials, first: Marginals) -> Iterator[_Candidate]:
        problem, fit = trials.problem, _settle(trials, Recipe(), first)
        for own_noise in [True, False][not (self.own_noise and can_use_own_noise(problem)) :]:
            yield from _orders(trials, Recipe(own_noise=own_noise), fit)
        floors = logarithmic_coordinates(trials.state.filtered.paths.states).floors
        if self.logarithms and floors and problem.noise_varies:
            recipe = Recipe(floors)
            start = recipe.read(fit.marginals if fit.settled.all() else first)
            yield from _orders(trials, recipe, _settle(trials, recipe, start))


def _likely_path(trials: Trials) -> Marginals:
    """Over a long series each small filter loses track somewhere, where one large one does not."""
    filtered, stops = trials.state.filtered, trials.state.filtered.stops
    if filtered.scatter.max() > _LOST:
        size = filtered.size * filtered.islands.shape[1]
        trials.spent += size * trials.costs.particle(None, len(stops))
        filtered = run_filter(Sampler(trials.problem), 1, size, stops)[0]
    return island_path(filtered, 0)


def _steadied(trial: Trial) -> Trial:
    """Its divergence counts where the variance rests on a few paths that more guides cover."""
    doubt = min(trial.noise, 1.0)
    return dataclasses.replace(
        trial, variance=trial.variance ** (1 - doubt) * (2 * trial.divergence) ** doubt
    )


def _beginning(trials: Trials, steps: int) -> Trials:
    problem = trials.problem.beginning(steps)
    blank = trials.best.mixture.of([]).of_series(range(problem.batch), steps + 1)
    state = trials.changed(best=dataclasses.replace(trials.best, mixture=blank))
    goal = trials.goal._replace(problem=problem)
    return Trials(goal, trials.method, Costs(problem), state, trials.optimise)


def _orders(trials: Trials, recipe: Recipe, fit: LinearFit) -> Iterator[_Candidate]:
    if recipe.own_noise:
        guide = QuadraticGuide.of(trials.problem, recipe, fit)
        if trials.costs.loses_kernel(trials.best.mixture.of([guide])):
            return
    yield (candidate := _candidate(trials, recipe, fit))
    if candidate.fit is not fit:
        yield _candidate(trials, recipe._replace(second_order=False), fit)


def _settle(trials: Trials, recipe: Recipe, marginals: Marginals) -> LinearFit:
    fit = settle(recipe.view(trials.problem), marginals)
    trials.spent += sweeps(bool(fit.settled.all())) * sweep_cost(trials.problem)
    return fit


def _candidate(trials: Trials, recipe: Recipe, fit: LinearFit) -> _Candidate:
    problem, exact = trials.problem, trials.state.shape.gaussian
    fit = fit if exact else recipe.finished(recipe.view(problem), fit)
    mixture = trials.best.mixture.of([QuadraticGuide.of(problem, recipe, fit)])
    stops = thinned(problem.rows.observed_points(), 8) if exact else None
    return _Candidate(recipe, fit, trials.try_out(mixture, stops))
