"""One fit. `fit` and the Lightning module both drive this, so they agree."""

import copy
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from apis_torch.errors import InputError, check_count
from apis_torch.fitting.estimator import Estimator
from apis_torch.fitting.newton import NewtonSearch, NewtonState
from apis_torch.fitting.parameters import Parameters, entry_names, flat, free_parameters
from apis_torch.fitting.result import Fit
from apis_torch.fitting.stochastic import MakeOptimiser, OptimiserSearch, OptimiserState
from apis_torch.fitting.surface import AFFORDABLE_STEPS, LogPrior, Surface
from apis_torch.fitting.uncertainty import standard_errors
from apis_torch.learning.learner import Record
from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations
from apis_torch.results.posterior import Posterior
from apis_torch.sampling.final import Progress
from apis_torch.sampling.ranks import ALONE, Ranks
from apis_torch.smoother.fingerprint import fingerprint
from apis_torch.smoother.module import Smoother
from apis_torch.smoother.run import Run
from apis_torch.smoother.settings import Dataset, Settings
from apis_torch.smoother.step_bias import measure_bias, note_bias
from apis_torch.smoother.step_size import pose_with

MOST_FOR_NEWTON = 50  # numbers
_NOISY = 0.25  # standard errors
_LONGEST_RECORDED = 32  # entries of one parameter; of a longer one, the norm


class FitRun:
    """Call `iterate` until `done`, then `result`. The arguments are those of `fit`."""

    def __init__(
        self,
        model: Model,
        data: Observations | Mapping[Any, Observations],
        settings: Settings,
        *,
        fixed: str | Iterable[str] = (),
        log_prior: LogPrior | None = None,
        optimiser: MakeOptimiser | None = None,
        iterations: int | None = None,
        ranks: Ranks = ALONE,
    ) -> None:
        self.dataset, self.given_seed = Dataset.of(model, data, settings), settings.seed
        if iterations is not None:
            check_count("iterations", iterations, 1)
        self.model, settings = copy.deepcopy(model), settings.seeded(ranks)
        named = free_parameters(self.model, fixed)
        problem, dt = pose_with(self.model, self.dataset.series, settings, AFFORDABLE_STEPS)
        self.estimator = Estimator(problem, dt, settings, ranks)
        Run(self.estimator.smoother, settings, ranks)  # refuses bad settings before the search
        self.parameters = Parameters(named, problem)
        if optimiser is None and len(self.parameters) > MOST_FOR_NEWTON:
            raise InputError(
                f"The model has {len(self.parameters)} free numbers, and above {MOST_FOR_NEWTON} a "
                "fit needs an optimiser, such as lambda p: torch.optim.Adam(p, lr=0.01). Pass one, "
                "or list some parameters in fixed."
            )
        self.surface = Surface(self.estimator, self.parameters, log_prior)
        self.search = (
            NewtonSearch(self.surface)
            if optimiser is None
            else OptimiserSearch(self.surface, optimiser)
        )
        self.iterations = iterations or self.search.most_iterations
        self.history: list[Record] = []

    @property
    def seed(self) -> int:
        return self.estimator.seed

    @property
    def done(self) -> bool:
        return self.search.done or len(self.history) >= self.iterations

    def iterate(self) -> Record:
        began = time.perf_counter()
        with explaining(self.dataset):
            self.search.iterate()
        self.parameters.write(self.search.state.z)
        record = {"iteration": len(self.history), **self.surface.state.figures}
        for name, value in self.parameters.values().items():
            if value.numel() > _LONGEST_RECORDED:
                record[f"parameter_norms/{name}"] = value.norm().item()
            else:
                entries = zip(entry_names(name, value), value.flatten().tolist(), strict=True)
                record.update({f"parameters/{entry}": number for entry, number in entries})
        record.update(passes=self.surface.state.passes, seconds=time.perf_counter() - began)
        self.history.append(record)
        return record

    def result(self, progress: Progress | None = None) -> Fit:
        """Smooth afresh at the best parameters so far."""
        found = self.search.state
        self.parameters.write(found.z)
        with explaining(self.dataset):
            model, posteriors = self._posteriors(progress)
        log_evidence = sum(one.log_evidence for one in posteriors)
        error = math.hypot(*(one.log_evidence_error for one in posteriors))
        errors, warnings = standard_errors(self.parameters, found)
        doubts = self._doubts(log_evidence, error)
        of_estimates = [f"From the fit: {warning}" for warning in doubts + warnings]
        for label, one in zip(self.dataset.labels or [None], posteriors, strict=True):
            warnings += [
                f"Series {label!r}: {w}" if self.dataset.labels else w for w in one.warnings
            ]
            one.warnings += of_estimates  # so that its plots and forecasts carry them too
        return Fit(
            model=model,
            estimates=self.parameters.values(),
            errors=errors,
            log_evidence=log_evidence,
            log_evidence_error=error,
            aic=2 * len(self.parameters) - 2 * log_evidence,
            posterior=self.dataset.labelled(posteriors),
            converged=found.converged,
            reliable=not doubts and all(one.reliable for one in posteriors),
            warnings=doubts + warnings,
            history=copy.deepcopy(self.history),
        )

    def _posteriors(self, progress: Progress | None) -> tuple[Model, list[Posterior]]:
        estimator, model = self.estimator, copy.deepcopy(self.model)
        settings = estimator.settings.but(controller=estimator.blank, seed=estimator.seed)
        problem, dt = pose_with(model, self.dataset.series, settings.but(dt=estimator.smoother.dt))
        if settings.dt is None and math.isfinite(dt):
            note_bias(problem, measure_bias(problem))
        run = Run(Smoother.of(problem, dt, settings), settings, estimator.ranks)
        if isinstance(self.search.state, NewtonState) and self.search.state.converged:
            estimator.resume(run)
        run.learn()
        return model, run.posteriors(progress)

    def _doubts(self, log_evidence: float, error: float) -> list[str]:
        """The warnings that make a fit unreliable."""
        found, figures = self.search.state, self.surface.state.figures
        doubts = [_EDGES] if isinstance(found, OptimiserState) and found.has_edges else []
        if isinstance(found, OptimiserState) and found.stalled:
            return [*doubts, _STALLED]
        if not found.converged:
            return [*doubts, _STUCK if self.search.done else _CUT_SHORT]
        if isinstance(found, NewtonState) and found.noise > _NOISY:
            doubts.append(
                f"Monte Carlo noise moves the estimates by about {found.noise:.2g} standard "
                "errors, and makes those uncertain too. Raise particles."
            )
        gap = log_evidence - figures["log_evidence"]
        if abs(gap) > 0.5 + 4 * math.hypot(error, figures["log_evidence_error"]):
            doubts.append(
                f"The final log-evidence differs by {gap:.2g} from the one that the search saw, so "
                "one of them missed part of the posterior. Fit again from this result's model."
            )
        return doubts

    def fingerprint(self) -> dict[str, Any]:
        """Of a fit that has not begun. `iterations` is left out, so that it may be raised."""
        estimator, prior = self.estimator, self.surface.log_prior
        run = Run(estimator.smoother, estimator.settings, estimator.ranks)
        found = fingerprint(run, self.given_seed, estimator.ranks.size)
        optimiser = getattr(self.search, "optimiser", None)
        own = {
            "task": "fit",
            "free": ", ".join(self.parameters.named),
            "optimiser": optimiser and f"{type(optimiser).__name__}{optimiser.defaults}",
            "log_prior": prior and f"{flat([prior(self.model)]).sum():.5g} at the start",
        }
        return found | {"settings": own | found["settings"]}

    def state_dict(self) -> dict[str, Any]:
        """Plain values and tensors only, for `weights_only=True`."""
        optimiser = getattr(self.search, "optimiser", None)
        return {
            **self.surface.state_dict(),
            "history": self.history,
            "search": dict(vars(self.search.state)),
            "optimiser": optimiser and optimiser.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = list(state["history"])
        self.surface.load_state_dict(state)
        vars(self.search.state).update(state["search"])
        if self.history and not self.done and not self.estimator.state.about:
            self.surface.learn(self.search.state.z)
        if isinstance(self.search, OptimiserSearch):
            self.search.optimiser.load_state_dict(state["optimiser"])


@contextmanager
def explaining(dataset: Dataset) -> Iterator[None]:
    try:
        with dataset.naming_errors():
            yield
    except RuntimeError as error:
        if "numpy()" not in str(error):
            raise
        raise InputError(
            "A fit needs gradients, but the model passes a tensor to NumPy. Use torch's own "
            "functions, such as torch.log for np.log."
        ) from error


_CUT_SHORT = (
    "The fit stopped before it converged, and has no standard errors. Raise iterations, or fit "
    "again from this result's model."
)
_STUCK = (
    "The fit found no maximum, and has no standard errors. If a parameter runs off to zero or "
    "infinity, fix it or give it a prior; if into values where the model is undefined, constrain "
    "it; otherwise start elsewhere, or raise particles."
)
_STALLED = (
    "The optimiser stalled where the log-evidence still rises. Raise its learning rate, bring the "
    "parameters to like sizes, or fit again from this result's model."
)
_EDGES = (
    "Some paths had a likelihood of zero, and the optimiser's gradient leaves out the effect of "
    "that edge. Use a likelihood without one, or fit without an optimiser."
)
