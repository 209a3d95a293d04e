"""The log-evidence and its gradient at any parameters, from a sampler that was learned nearby."""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from apis_torch.auto.costs import Costs
from apis_torch.auto.learner import AutoLearner
from apis_torch.auto.trials import thinned
from apis_torch.controllers.controller import Controller
from apis_torch.controllers.with_basis import BasisController
from apis_torch.fitting.adjoint import log_evidence_gradient
from apis_torch.fitting.following import Followed, follow, in_place_of, settled
from apis_torch.guides.filtering import PATH_RECORDS, run_filter
from apis_torch.guides.marginals import Marginals, Paths
from apis_torch.guides.recipes import Recipe
from apis_torch.guides.second_order import SecondOrder
from apis_torch.learning.lost_modes import lost_shares
from apis_torch.learning.methods import Auto
from apis_torch.learning.pilot import Pilot
from apis_torch.problem.devices import moved
from apis_torch.problem.posing import calling
from apis_torch.problem.problem import Problem
from apis_torch.problem.seeding import Stream, seeded
from apis_torch.sampling.final import DEFAULT_PARTICLES
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.sampling.rollout import Beginning, Rollout, roll_out
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.weights import effective_fraction, log_mean, systematic
from apis_torch.smoother.module import Smoother
from apis_torch.smoother.run import Run
from apis_torch.smoother.settings import Settings

_WANTED_ERROR = 0.15  # of one estimate of the log-evidence
_FEWEST, _USUAL, _PILOT = 32, 128, 256  # particles: if the guide is exact, at least otherwise
_EXACT = 0.01  # divergence
_LONGEST_PASS = 2.0  # counted seconds
_SHORTEST_LIMIT = 1024  # particles, which are allowed however long they take
_USUAL_PATHS, _MOST_NUMBERS = 256, 2e7  # that a gradient is taken over; in one tensor of them
_PATHS_PER_EFFECTIVE = 4
_STOPS_PER_DIVERGENCE = 6
_PASSES = 50  # about as many as follow


@dataclass
class Estimate:
    """One pass at one value of the parameters, of all series and all ranks together.

    Attributes:
        divergence, variance: Of the worst series, and of all together; see `Pilot`.
        bounded: Whether a likelihood of zero ended some path. The gradient ignores such edges.
        about: See `Followed`.
        paths: `(T, B, n, P)`, equally weighted, if any were asked for.
    """

    value: float
    error: float
    ess: float
    divergence: float
    variance: float
    bounded: bool
    about: list[Tensor] = field(default_factory=list)
    gradients: list[Tensor] = field(default_factory=list)
    paths: Tensor | None = None


@dataclass
class EstimatorState:
    """What the estimator carries between passes.

    Attributes:
        about: See `Followed`. It is empty until something has been learned.
        local: See `Guides`.
        follows: Whether the linearisation, at each pass's parameters, replaces the learned guides.
        findings: What learning found wrong with each series.
        learner: The state in which the default method ended, if it can go on from there.
        divergence, variance: At the parameters that were last kept; `learned`, the former at first.
    """

    learnings: int = 0
    recipe_fields: list[Any] = field(default_factory=list)
    about: list[Tensor] = field(default_factory=list)
    local: list[bool] = field(default_factory=list)
    follows: bool = True
    rough: bool = False
    learner: dict[str, Any] = field(default_factory=dict)
    findings: list[list[tuple[Any, ...]]] = field(default_factory=list)
    not_compiled: str = ""
    divergence: float = 0.0
    variance: float = 0.0
    learned: float = 0.0

    @property
    def compiled(self) -> bool:
        return not self.not_compiled


class Estimator:
    """Call `learn`, then `estimate` as the parameters move. `settings` must have a seed."""

    def __init__(
        self, problem: Problem, dt: float, settings: Settings, ranks: Ranks = ALONE
    ) -> None:
        assert settings.seed is not None
        self.settings, self.seed, self.ranks = settings, settings.seed, ranks
        self.state = EstimatorState()
        self.use(problem, dt, settings.controller)

    def use(self, problem: Problem, dt: float, controller: str | Controller) -> None:
        problem.engine = dataclasses.replace(problem.engine, repeats=_PASSES)
        self.smoother = Smoother.of(
            problem, dt, self.settings.but(controller=controller, seed=self.seed)
        )
        self.blank, self.state.about = self.smoother.controller.copy(), []

    def particles(self, effort: float = 1.0, error: float = _WANTED_ERROR) -> int:
        """For each series, `effort` times what this error asks for."""
        least = _FEWEST if self.state.divergence < _EXACT else _USUAL
        wanted = min(max(self.state.variance / error**2, least), self.most_particles())
        return 2 * int(effort * wanted / 2)

    def most_particles(self) -> float:
        costs = Costs(self.smoother.problem, self.state.compiled)
        cost = costs.particle(self.smoother.controller, len(self.stops()))
        return max(_LONGEST_PASS / cost, _SHORTEST_LIMIT)

    def learn(self, rough: bool = False) -> None:
        """Run the method from scratch. If `rough`, one sound guide spares the search for more."""
        smoother, state, method, blank = self.smoother, self.state, self.settings.method, self.blank
        state.learnings += 1
        smoother.controller = controller = blank.copy()
        # What refining adds to a linear guide would be lost at the next parameters.
        plain = isinstance(method, Auto) and not (
            blank.trained or isinstance(blank, BasisController)
        )
        method = dataclasses.replace(method, iterations=0) if plain else method
        run = Run(
            smoother, self.settings.but(method=method, seed=self.seed + state.learnings), self.ranks
        )
        while not run.done and not (rough and _has_sound_guide(run)):
            run.iterate()
        findings = run.plan().findings if run.done else {}
        state.findings = [[*map(tuple, findings.get(b, []))] for b in range(len(smoother.series))]
        state.rough = not run.done
        state.learner = run.learner.state_dict() if plain and run.done else {}
        with self._drawing(Stream.FOLLOWING, state.learnings):
            recipe, marginals, state.local = linearisation_of(run)
            movable = ~torch.tensor(state.local).repeat(smoother.problem.batch)
            about = [*marginals, *SecondOrder.none(marginals)]
            about = settled(recipe.members(smoother.problem, marginals), recipe, about, movable)
        state.recipe_fields, state.about = list(recipe), about
        quadratic = controller.guides - (controller.cost_to_go is not None)
        replaceable = controller.trained and quadratic * smoother.problem.batch == about[0].shape[1]
        found = []
        for state.follows in [replaceable] if plain or not replaceable else [False, True]:
            state.divergence = run.history[-1].get("divergence", 1.0) if run.history else 1.0
            found.append(self.estimate(-1, _PILOT))
        if len(found) == 2:
            slack = 3 * math.hypot(found[0].error, found[1].error) + 0.05
            state.follows = found[1].divergence < 1.5 * found[0].divergence + 0.3
            state.follows &= found[1].value > found[0].value - slack
        best = found[-1] if state.follows else found[0]
        state.divergence = state.learned = best.divergence
        state.variance = best.variance

    def resume(self, run: Run) -> None:
        """Let a run at parameters near those last learned at go on from that learning."""
        state, problem, learned = self.state, run.learner.problem, self.smoother.controller
        if not (isinstance(run.learner, AutoLearner) and state.learner and state.follows):
            return
        with self._drawing(Stream.FOLLOWING):
            recipe, movable = Recipe(*state.recipe_fields), ~torch.tensor(state.local)
            members = recipe.members(problem, Marginals(*state.about[:3]))
            about = settled(members, recipe, state.about, movable.repeat(problem.batch))
            followed = follow(problem, recipe, about, state.local, learned)
            run.learner.go_on_with(state.learner, in_place_of(learned, followed.controller))

    def keep(self, estimate: Estimate) -> bool:
        """Go on from this estimate's linearisation. False if it is time to learn again."""
        state = self.state
        state.about, state.divergence = estimate.about or state.about, estimate.divergence
        state.variance = (state.variance + estimate.variance) / 2
        return estimate.divergence < 2 * state.learned + 1

    def estimate(self, draw: int, particles: int, parameters: Sequence[Tensor] = ()) -> Estimate:
        """Passes with the same `draw` share their noise. If all paths die, the value is −∞."""
        (estimate,), gradients = self.estimate_each(
            self.smoother.problem, [draw], particles, parameters
        )
        estimate.gradients = gradients
        return estimate

    def estimate_each(
        self,
        problem: Problem,
        draw: Sequence[int],
        particles: int,
        parameters: Sequence[Tensor] = (),
        paths: int = 0,
        ranks: Ranks | None = None,
    ) -> tuple[list[Estimate], list[Tensor]]:
        """For a `problem` that holds all series once for each value of the parameters.

        The gradients are those of the sum. `ranks` share the particles.
        """
        state, ranks = self.state, ranks or self.ranks
        copies = problem.batch // len(self.smoother.series)
        followed, sampler = self._sampler(problem, bool(parameters))
        with self._drawing(Stream.PASSES, draw[0] + 1, self.ranks.rank, *draw[1:]):
            own = ranks.portion(particles)
            whole = own <= self._most_paths(problem, own) and not paths
            wanted = PATH_RECORDS if parameters else ["states"] if paths else []
            rollout = roll_out(
                sampler,
                Beginning.draw(sampler, own, own // 2),
                stops=self.stops(),
                resample=self.settings.resample,
                record=["passages", *(wanted if whole else ())],
                recall=wanted,
            )
            state.not_compiled = rollout.stepper.reason
            estimates, gradients = _estimates(rollout, copies, ranks), list[Tensor]()
            estimates[0].about = followed.about if copies == 1 else []
            if paths:
                chosen = systematic(rollout.log_weights.softmax(1).nan_to_num(1.0), paths)
                drawn = rollout.trace(wanted, rollout.lineage(chosen))["states"].chunk(copies, 1)
                for estimate, states in zip(estimates, drawn, strict=True):
                    estimate.paths = states
            if parameters and any(math.isfinite(one.value) for one in estimates):
                sample = _weighted_paths(rollout, self._most_paths(problem, own), ranks)
                found = log_evidence_gradient(
                    problem, followed.controller, followed.control, *sample, parameters
                )
                gradients = [ranks.sum(gradient) for gradient in found]
        return estimates, gradients

    def _sampler(self, problem: Problem, differentiable: bool) -> tuple[Followed, Sampler]:
        state, own = self.state, self.smoother.controller
        copies = problem.batch // len(self.smoother.series)
        learned = own if copies == 1 else own.tiled(copies)
        networks_only = learned.cost_to_go is not None and learned.guides == 1
        followed = Followed([], {}, learned)
        with self._drawing(Stream.FOLLOWING):
            if state.follows or (differentiable and not networks_only):
                about = [x.repeat(1, copies, 1, 1) for x in state.about]
                with torch.set_grad_enabled(differentiable):
                    recipe = Recipe(*state.recipe_fields)
                    followed = follow(problem, recipe, about, state.local, learned)
            controller = in_place_of(learned, followed.controller) if state.follows else learned
            return followed, Sampler(problem, controller if controller.trained else None)

    def lost_mass(self, problem: Problem) -> float:
        """What a filter finds beyond the guides' reach, over what they find; summed over series."""
        sampler = self._sampler(problem, differentiable=False)[1]
        if sampler.controller is None or sampler.controller.holds_filter:
            return 0.0
        with self._drawing(Stream.SETUP):
            pilot, filtered = Pilot.run(sampler, _PILOT, self.stops()), run_filter(problem)[0]
            shares = lost_shares(pilot, filtered, DEFAULT_PARTICLES, bool(self.stops()))
            return float((shares / (1 - shares)).nan_to_num(0.0, math.inf).sum())

    def _most_paths(self, problem: Problem, particles: int) -> int:
        numbers = problem.points * problem.batch * problem.states
        distinct = _PATHS_PER_EFFECTIVE * particles / (1 + self.state.variance)
        return int(max(min(max(_USUAL_PATHS, distinct), _MOST_NUMBERS / numbers), _FEWEST))

    def _drawing(self, *stream: int) -> ExitStack:
        stack = ExitStack()
        stack.enter_context(calling(self.smoother.model))
        stack.enter_context(torch.no_grad())
        stack.enter_context(seeded(self.smoother.problem.like.device, self.seed, *stream))
        return stack

    def stops(self) -> list[int]:
        controller, rows = self.smoother.controller, self.smoother.problem.rows
        if controller.is_mixture:
            return controller.resample_at
        wanted = int(_STOPS_PER_DIVERGENCE * self.state.divergence)
        return (
            thinned(rows.observed_points(), wanted) if self.settings.resample and wanted > 2 else []
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "state": dict(vars(self.state)),
            "controller": dict(self.smoother.controller.state_dict()),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """After format 1, `learn` is due."""
        if "state" not in saved:
            self.state = EstimatorState(saved["memory"]["learnings"])
            return
        self.state = EstimatorState(**moved(saved["state"], self.smoother.problem.like.device))
        self.smoother.controller.load_state_dict(saved["controller"])


def _has_sound_guide(run: Run) -> bool:
    """One that has settled, and finds all the evidence that the filter found."""
    learner = run.learner
    if not isinstance(learner, AutoLearner) or len(run.history) != 2 or learner.state.rugged:
        return False
    filtered, steered = run.history
    error = math.sqrt(sum((1 / one["ess"] - 1) / one["particles"] for one in run.history))
    return steered["log_evidence"] > filtered["log_evidence"] - min(3 * error, 1.0)


def linearisation_of(run: Run) -> tuple[Recipe, Marginals, list[bool]]:
    learner = run.learner
    if isinstance(learner, AutoLearner) and learner.state.linearised_at:
        return learner.state.recipe, learner.state.marginals, learner.state.local
    filtered, _ = run_filter(learner.problem, islands=1)
    return Recipe(), filtered.paths.marginals(filtered.width), [False]


def _estimates(rollout: Rollout, copies: int, ranks: Ranks) -> list[Estimate]:
    pilot, log_weights, first = Pilot(rollout), rollout.log_weights, rollout.beginning.passage
    outside_start = (first.gain.isneginf() & ~first.log_likelihood.isneginf()).sum((1, 2))
    columns = [
        log_mean(log_weights, ranks),
        effective_fraction(log_weights, ranks),
        ranks.mean(pilot.divergence).clamp_max(1e6),
        ranks.mean(pilot.variance),
        ranks.sum(rollout.deaths.excluded - outside_start).double(),
    ]
    value, ess, divergence, variance, excluded = torch.stack(columns).view(5, copies, -1).cpu()
    variance = variance.sum(1)
    error = (variance / (log_weights.shape[1] * ranks.size)).sqrt()
    columns = [value.sum(1), error, ess.amin(1), divergence.amax(1), variance, excluded.any(1)]
    return [Estimate(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _weighted_paths(rollout: Rollout, most: int, ranks: Ranks) -> tuple[Paths, Tensor]:
    weights = ranks.softmax(rollout.log_weights)
    if weights.shape[1] > most:
        chosen = systematic(rollout.log_weights.softmax(1).nan_to_num(1.0), most)
        weights = weights.sum(1, keepdim=True).expand(-1, most) / most
    else:  # a dead path may hold anything, so the best one takes its place, with no weight
        slots = torch.arange(weights.shape[1], device=weights.device)
        chosen = torch.where(weights > 0, slots, rollout.log_weights.argmax(1, keepdim=True))
    traced = rollout.trace(PATH_RECORDS, rollout.lineage(chosen))
    return Paths(*(traced[name] for name in Paths._fields)), weights
