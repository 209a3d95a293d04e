"""One run of a method, on a problem that has been posed."""

import copy
import dataclasses
import time
from typing import Any

import torch

from apis_torch.auto.learner import AutoLearner
from apis_torch.learning.learner import Learner, OptimiserStep, Record
from apis_torch.learning.methods import Paper
from apis_torch.learning.optimiser import ThijssenKappen
from apis_torch.paper.learner import PaperLearner
from apis_torch.problem.findings import Finding
from apis_torch.problem.posing import calling
from apis_torch.problem.seeding import Stream, resolve_seed, seeded
from apis_torch.results.merging import draw_posteriors
from apis_torch.results.posterior import Posterior
from apis_torch.sampling.final import Plan, Progress
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.smoother.module import Smoother
from apis_torch.smoother.settings import Settings

_PASSES = 2  # of one kernel, as far as can be known beforehand
_CUT_SHORT = Finding(
    "Learning was cut short, so this comes from the best controller so far. Resume it to carry on."
)


class Run:
    """Call `iterate` until `done`, then `posteriors`.

    Every iteration is seeded by (seed, iteration, rank), so `state_dict` and the optimiser's state
    are all that a resumed run needs.
    """

    def __init__(self, smoother: Smoother, settings: Settings, ranks: Ranks = ALONE) -> None:
        self.smoother, self.settings, self.ranks = smoother, settings, ranks
        self.seed = ranks.from_first(resolve_seed(settings.seed))
        self.history: list[Record] = []
        problem, method = copy.copy(smoother.problem), settings.method
        for series in range(problem.batch):  # refused now, not after all the learning
            settings.budget.kept_points(problem, series)
        passes = max(method.iterations // 4 if isinstance(method, Paper) else 0, _PASSES)
        problem.engine = dataclasses.replace(
            problem.engine, repeats=max(passes, problem.engine.repeats)
        )
        shared = (problem, smoother.controller, settings.particles, ranks)
        self.learner: Learner
        if isinstance(method, Paper):
            self.learner, rate = PaperLearner(method, *shared), method.learning_rate
        else:
            self.learner, rate = AutoLearner(method, settings.resample, *shared), 1.0
        self.optimiser = ThijssenKappen(smoother.controller.parameters(recurse=False), lr=rate)

    @property
    def done(self) -> bool:
        return self.learner.done

    def iterate(self, step: OptimiserStep | None = None) -> Record:
        """One iteration. `step` stands in for the optimiser's own, and is called exactly once."""
        began, device = time.perf_counter(), self.learner.problem.like.device
        stream = (Stream.LEARNING, len(self.history), self.ranks.rank)
        with calling(self.smoother.model), torch.no_grad(), seeded(device, self.seed, *stream):
            record = self.learner.iterate(step or self.optimiser.step)
        record = {"iteration": len(self.history), **record, "seconds": time.perf_counter() - began}
        self.history.append(record)
        return record

    def learn(self) -> None:
        while not self.done:
            self.iterate()

    def plan(self) -> Plan:
        stream = (self.learner.problem.like.device, self.seed, Stream.SETUP, 1, self.ranks.rank)
        with calling(self.smoother.model), torch.no_grad(), seeded(*stream):
            return self.learner.plan()

    def posteriors(self, progress: Progress | None = None) -> list[Posterior]:
        """A fresh sample for each series, under the best controller so far."""
        plan, lengths = self.plan(), self.learner.problem.lengths
        for series in range(0 if self.done else len(lengths)):
            plan.findings[series] = [_CUT_SHORT, *plan.findings.get(series, [])]
        with calling(self.smoother.model), torch.no_grad():
            posteriors = draw_posteriors(
                plan, self.settings.budget, self.seed, self.ranks, progress
            )
        for series, posterior in enumerate(posteriors):
            posterior.history = copy.deepcopy(self.history)
            posterior.controller = self.smoother.controller.of_series(series, lengths[series])
        return posteriors

    def state_dict(self) -> dict[str, Any]:
        """Plain values and tensors only, for `weights_only=True`."""
        run = {"seed": self.seed, "history": self.history, "learner": self.learner.state_dict()}
        return {"controller": dict(self.smoother.controller.state_dict()), "run": run}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        run, weights = saved["run"], saved["controller"]
        self.seed, self.history = run["seed"], list(run["history"])
        state = run.get("learner")
        if state is None:  # format 1: the default method starts again, from the best controller
            memory, paper = run["memory"], isinstance(self.learner, PaperLearner)
            weights = memory.get("best", weights)
            state = {k: v for k, v in memory.items() if paper and k in ("done", "updates", "adam")}
        self.smoother.controller.load_weights(weights, len(self.smoother.series))
        self.learner.load_state_dict(state)
