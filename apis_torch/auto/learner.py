"""The default method. Each iteration is one stage, and leaves the best sampler so far."""

import functools
import math
from typing import Any

import torch

from apis_torch.auto import mixing
from apis_torch.auto.costs import most_particles
from apis_torch.auto.linearising import linearise
from apis_torch.auto.refinement import estimate_update, propose_update
from apis_torch.auto.state import AutoState, Stage
from apis_torch.auto.trials import Trials, squared_errors
from apis_torch.auto.verdict import advice, learning_findings
from apis_torch.auto.widening import Guides, guides_at_modes, local_guides
from apis_torch.controllers.bases import MLPBasis
from apis_torch.controllers.controller import Controller
from apis_torch.controllers.with_basis import BasisController
from apis_torch.guides.filtering import run_filter
from apis_torch.guides.neural import MOST_STATES, neural_guide, training_states
from apis_torch.learning.basis import train_basis, wake_basis
from apis_torch.learning.coverage import Coverage
from apis_torch.learning.learner import Learner, OptimiserStep, Record
from apis_torch.learning.lost_modes import lost_modes
from apis_torch.learning.methods import Auto
from apis_torch.learning.moments import RECORDED
from apis_torch.learning.pilot import Pilot
from apis_torch.learning.weighting import Weighting
from apis_torch.problem.devices import moved
from apis_torch.problem.findings import Finding
from apis_torch.sampling.final import Plan
from apis_torch.sampling.sampler import Sampler

_FILTER_VARIANCE_PER_STOP = 0.5
_COLLAPSED = 0.25  # of an island: the variance of a stretch in which a few particles take all
_MOST_MIXINGS, _MOST_SWEEPS = 3, 4
_CLEAR_GAIN = 0.7  # a stage is repeated if it brought the variance down to this share
_NEURAL_VARIANCE = 0.1  # per row: what a network can be hoped to leave
_ROOM_FOR_ANOTHER = 3  # times that, from which a further sweep may gain
_PROGRESS, _HARM = 0.95, 1.15  # of the divergence, after a Thijssen-Kappen step
_PATIENCE, _BASIS_PATIENCE = 3, 5  # passes without progress
_PATHS_PER_FEATURE = 5
_MEASURING = 6  # what a pass with moments costs, in pilots


class AutoLearner(Learner):
    """filter → linearise → mix → sweep → refine. The first rank learns for all."""

    def __init__(self, method: Auto, resample: bool, *shared: Any) -> None:
        super().__init__(*shared)
        self.method, self.resample = method, resample
        self.state: AutoState = AutoState()
        self._step: OptimiserStep | None = None

    @property
    def done(self) -> bool:
        return self.state.stage == "done"

    def trials(self) -> Trials:
        return Trials(self.problem, self.controller, self.state, self.particles)

    def iterate(self, step: OptimiserStep) -> Record:
        self._step = step
        if self.ranks.size == 1:
            accepted = self._advance()
        else:
            accepted, state, weights = self.ranks.on_first(
                lambda: moved(
                    [self._advance(), self.state_dict(), dict(self.controller.state_dict())],
                    torch.device("cpu"),
                )
            )
            self.load_state_dict(state)
            self.controller.load_state_dict(weights)
        if self._step is not None:
            step()
        return self.state.figures | {"accepted": float(accepted)}

    def _advance(self) -> bool:
        """Whether the stage found a better sampler."""
        state, trials, stage = self.state, self.trials(), self.state.stage
        state.stage = getattr(self, f"_{stage}")(trials)
        state.rounds = state.rounds + 1 if state.stage == stage else 0
        if trials.latest is not None:
            self.log_weights = trials.latest.rollout.log_weights[0]
        return trials.latest is not None

    def go_on_with(self, saved: dict[str, Any], controller: Controller) -> None:
        """From a search for guides that was made at nearly the same parameters."""
        self.load_state_dict(saved)
        trials = self.trials()
        trials.adopt(controller, trials.run(controller, self.state.stops))
        self.state.stage, self.state.rounds = self._after_sweeping(), 0

    def _filter(self, trials: Trials) -> Stage:
        state, controller = self.state, self.controller
        filtered, rollout = run_filter(self.problem)
        pilot, count = Pilot(rollout), rollout.log_weights.shape[1]
        state.filter_paths = [*filtered.paths, *filtered[1:]]
        state.filter_stops = pilot.stops(_FILTER_VARIANCE_PER_STOP)
        island = count / filtered.log_evidence.shape[1]
        state.filter_lost = bool(pilot.growth[1:].mean(0).max() > _COLLAPSED * island)
        state.spent += trials.costs.pilot(None, len(rollout.stages), count)
        if not controller.trained:
            trials.adopt(None, pilot)
            return "linearise" if len(self.problem.rows) else "done"
        trials.adopt(
            controller,
            trials.run(controller, controller.resample_at)
            if controller.is_mixture
            else trials.run_alone(controller),
        )
        return "linearise" if self.method.iterations else "done"

    def _linearise(self, trials: Trials) -> Stage:
        attempt, given = linearise(trials), trials.steering
        if given is not None:
            pilot = trials.run(given, self.state.stops)
            errors = squared_errors([pilot, attempt.pilot])
            lost = lost_modes(pilot, self.state.filtered, len(self.log_weights) + 1000, True, "")
            if errors[0] < errors[1] and not lost:
                return self._after_sweeping()
        trials.adopt(attempt.controller, attempt.pilot)
        return self._after_mixing(trials) if mixing.is_exact(attempt.pilot, trials) else "mix"

    def _mix(self, trials: Trials) -> Stage:
        state, before = self.state, self.state.variance
        known = Guides(self.controller, state.marginals, state.local)
        coverage = mixing.survey(trials, self.controller, brief=state.rounds == 0)
        # After guides at modes, the next survey shows what is left.
        if further := guides_at_modes(trials, coverage) or local_guides(trials, coverage):
            known = functools.reduce(Guides.joined, further, known)
            coverage = mixing.survey(trials, known.controller)
        kept = self._take_best(trials, coverage, known, self.controller.guides)
        gained = state.variance < _CLEAR_GAIN * before or state.rounds == 0
        again = kept and gained and state.rounds + 1 < _MOST_MIXINGS and trials.steering
        following = self._after_mixing(trials)
        # A pilot that collapses shows no paths to linearise along; a sweep needs none.
        collapsed = coverage.pilot.growth.max() > _COLLAPSED * coverage.posterior.shape[-1]
        return "mix" if again and not (collapsed and following == "sweep") else following

    def _take_best(self, trials: Trials, coverage: Coverage, known: Guides, old: int) -> bool:
        """Adopt the best part of a surveyed mixture. Whether it keeps more than `old` guides."""
        state, neural = self.state, known.controller.cost_to_go is not None
        # Whoever asks for a basis needs a guide to carry it.
        basis = isinstance(self.controller, BasisController)
        choice = mixing.choose(trials, coverage, self._insists_on_network if neural else basis)
        alone = not self.controller.is_mixture and self.controller.cost_to_go is None
        if choice.members == [1] and old == 1 and alone:
            return False  # the guide that it has
        quadratic = [c - 1 for c in choice.members if 0 < c <= known.controller.guides - neural]
        marginals = known.marginals.of_guides(quadratic or [0], self.problem.batch)
        state.linearised_at = list(marginals)
        state.local = [known.local[guide] for guide in quadratic or [0]]
        controller = mixing.mixture_of(coverage, choice)
        stops = [stage.point for stage in coverage.pilot.rollout.stages[1:-1]]
        alone = controller is not None and not controller.is_mixture
        trials.adopt(
            controller,
            trials.run_alone(controller) if controller and alone else trials.run(controller, stops),
        )
        state.mixed_at = state.divergence
        return choice.members[-1] > old

    @property
    def _insists_on_network(self) -> bool:
        asked = isinstance(getattr(self.controller, "basis", None), MLPBasis)
        return asked and not self._on_target()

    def _after_mixing(self, trials: Trials) -> Stage:
        possible = self.problem.states <= MOST_STATES and self.problem.points > 1
        wanted = possible and (self._insists_on_network or self._network_pays(trials))
        return "sweep" if wanted else self._after_sweeping()

    def _network_pays(self, trials: Trials) -> bool:
        problem = self.problem
        hoped = _NEURAL_VARIANCE * len(problem.rows) / problem.batch
        hoped *= 1 if self.controller.cost_to_go is None else _ROOM_FOR_ANOTHER
        costs, stages = trials.costs, len(self.state.final_stops) + 2
        dearer = (
            costs.particle(None, stages) + costs.guide(self.controller, True)
        ) / trials.particle_cost()
        gain = math.log(max(self.state.variance / (hoped * max(dearer, 1.0)), 1.0))
        return (
            self.controller.may_turn_neural
            and not self._on_target()
            and trials.pays(gain / (1 + problem.states), trials.costs.sweep())
        )

    def _sweep(self, trials: Trials) -> Stage:
        state, problem, best = self.state, self.problem, trials.steering
        before, saved = state.variance, (self.controller.copy(), dict(vars(state)))
        # A pilot in need of a first network may have collapsed, and then understates its variance.
        comparable = state.rounds > 0 or not self._network_pays(trials)
        states = training_states(
            Sampler(problem, best), state.stops, state.filter_stops, first=state.rounds == 0
        )
        like = self.controller.copy([0])
        like.coordinates = like.coordinates._replace(floors=state.recipe.floors)
        controller: Controller = neural_guide(problem, like, states)
        state.spent += trials.costs.sweep()
        quadratic = 0 if best is None else best.guides - (best.cost_to_go is not None)
        if best is not None and quadratic:
            controller.extend(best.copy(range(quadratic)))
        kept = self._take_best(
            trials,
            mixing.survey(trials, controller),
            Guides(controller, state.marginals, state.local),
            quadratic,
        )
        asked = self._insists_on_network and saved[0].cost_to_go is None
        # A network that was asked for is not given up for the noise of a pilot.
        if comparable and state.variance * (_CLEAR_GAIN if asked else 1) > before:
            self.controller.load_state_dict(saved[0].state_dict())
            vars(state).update(saved[1], spent=state.spent)
            trials.latest = None
        # The features are random, so a network that has earned its place gets a second chance.
        state.misses += not (kept and state.variance < _CLEAR_GAIN * before)
        patience = 1 + (self.controller.cost_to_go is not None)
        again = state.misses < patience and state.rounds + 1 < _MOST_SWEEPS
        return self._after_mixing(trials) if again else self._after_sweeping()

    def _on_target(self) -> bool:
        return 1 / (1 + self.state.variance) >= self.method.target_ess

    def _after_sweeping(self) -> Stage:
        idle = self._on_target() or not self.method.iterations or self.problem.points == 1
        return "refine" if self.controller.trained and not idle else "done"

    def _refine(self, trials: Trials) -> Stage:
        """A pass, which judges the last step and, if that is worthwhile, makes the next."""
        state, controller = self.state, self.controller
        has_basis = isinstance(controller, BasisController)
        if controller.is_mixture and state.divergence < _CLEAR_GAIN * state.mixed_at:
            self._undo_step()  # the guides have outgrown their shares
            known = Guides(controller, state.marginals, state.local)
            self._take_best(trials, mixing.survey(trials, controller), known, controller.guides)
        spent, effort = state.spent, 1 + has_basis * min(state.idle, 3)
        pilot = trials.run(controller, state.stops, record=RECORDED, effort=effort)
        cost = _MEASURING * (state.spent - spent)
        state.spent, divergence = spent + cost, float(pilot.divergence.max())
        harmed = state.untested is not None and not divergence < _HARM * state.divergence + 0.01
        if harmed:
            self._undo_step()
        else:
            trials.adopt(controller, pilot)
        state.trust = state.trust / 2 if harmed else min(1.3 * state.trust, 1.0)
        state.untested, state.idle = None, state.idle + 1
        if divergence < _PROGRESS * state.lowest:
            state.lowest, state.idle = divergence, 0
        patience = _BASIS_PATIENCE if has_basis else _PATIENCE
        if state.rounds >= self.method.iterations or state.idle >= patience or self._on_target():
            return "done"
        if harmed:
            return "refine"
        weighting = Weighting(pilot.rollout, *pilot.local_weights())
        if isinstance(controller, BasisController) and not controller.nonlinear and state.rounds:
            needed = _PATHS_PER_FEATURE * controller.gain.shape[-1]
            if weighting.effective_paths().median() > needed or state.idle:
                wake_basis(controller)
                state.idle = 0
        update = estimate_update(controller, weighting)
        gain = float(update.gain.sum() / controller.guides / pilot.divergence.sum().clamp_min(1e-9))
        # Whoever asks for a basis wants it trained, so that goes on while it makes progress.
        if not (has_basis or trials.pays(gain, cost)):
            return "done"
        state.untested = dict(controller.copy().state_dict())
        propose_update(controller, weighting, update, state.trust)
        step, self._step = self._step, None
        assert step is not None
        train_basis(controller, weighting, step, state.adam, state.trust)
        return "refine"

    def _undo_step(self) -> None:
        if self.state.untested is not None:
            self.controller.load_state_dict(self.state.untested)
            self.state.untested = None

    def plan(self) -> Plan:
        if self.state.stage == "filter":  # interrupted before the first pass
            self.iterate(lambda: None)
        self._undo_step()
        state, trials = self.state, self.trials()
        sampler, particles = Sampler(self.problem, trials.steering), trials.final_particles()
        self.controller.resample_at = state.final_stops
        findings = learning_findings(state, self.controller)
        for series, found in self.ranks.on_first(
            lambda: self._lost_modes(sampler, particles)
        ).items():
            findings[series] = [*findings.get(series, []), *found]
        return Plan(
            sampler,
            particles,
            most_particles=0
            if self.particles
            else most_particles(particles, trials.particle_cost()),
            stops=state.final_stops if self.resample or sampler.shares is not None else (),
            resample=self.resample,
            antithetic=True,
            variance=state.variance,
            findings=findings,
            advice=advice(self.problem, state, self.controller, self.resample),
        )

    def _lost_modes(self, sampler: Sampler, particles: int) -> dict[int, list[Finding]]:
        """A mixture that was learned to the end has been tried against the filter already."""
        if sampler.controller is None or (self.done and self.state.linearised_at):
            return {}
        pilot = self.trials().run(sampler.controller, self.state.stops)
        remedy = "Let the default method learn to its end, from a new controller."
        return lost_modes(pilot, self.state.filtered, particles, self.resample, remedy)
