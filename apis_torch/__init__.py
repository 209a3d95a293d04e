"""Recover the hidden path of a stochastic differential equation from noisy observations."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

# Names are imported on first use, so that `apis --help` does not wait for torch.
# A new one goes into these imports, `__all__` and, unless it is a subpackage, `_HOMES`.
if TYPE_CHECKING:
    from apis_torch import baselines, datasets, models
    from apis_torch.bayes.calls import fit_bayes
    from apis_torch.bayes.result import BayesFit
    from apis_torch.controllers.bases import LocalLinearBasis, MLPBasis
    from apis_torch.controllers.controller import LinearController
    from apis_torch.controllers.storage import load_controller
    from apis_torch.controllers.with_basis import BasisController
    from apis_torch.errors import InputError, SamplingError
    from apis_torch.fitting.calls import fit
    from apis_torch.fitting.evidence import LogEvidence
    from apis_torch.fitting.result import Fit
    from apis_torch.learning.methods import Auto, Paper
    from apis_torch.learning.optimiser import ThijssenKappen
    from apis_torch.prediction.calls import one_step
    from apis_torch.problem.inputs import Input
    from apis_torch.problem.model import Model
    from apis_torch.problem.observations import Observations
    from apis_torch.reading import read_inputs, read_observations, read_series
    from apis_torch.results.forecast import Forecast
    from apis_torch.results.posterior import Posterior
    from apis_torch.results.predictive import Predictive
    from apis_torch.simulation import simulate
    from apis_torch.smoother.calls import smooth, smooth_many
    from apis_torch.smoother.module import Smoother
    from apis_torch.smoother.step_check import check_step_size

__version__ = version("apis-torch")

__all__ = [
    "Auto",
    "BasisController",
    "BayesFit",
    "Fit",
    "Forecast",
    "Input",
    "InputError",
    "LinearController",
    "LocalLinearBasis",
    "LogEvidence",
    "MLPBasis",
    "Model",
    "Observations",
    "Paper",
    "Posterior",
    "Predictive",
    "SamplingError",
    "Smoother",
    "ThijssenKappen",
    "baselines",
    "check_step_size",
    "datasets",
    "fit",
    "fit_bayes",
    "load_controller",
    "models",
    "one_step",
    "read_inputs",
    "read_observations",
    "read_series",
    "simulate",
    "smooth",
    "smooth_many",
]

_HOMES = {
    "Auto": "learning.methods",
    "BasisController": "controllers.with_basis",
    "BayesFit": "bayes.result",
    "Fit": "fitting.result",
    "Forecast": "results.forecast",
    "Input": "problem.inputs",
    "InputError": "errors",
    "LinearController": "controllers.controller",
    "LocalLinearBasis": "controllers.bases",
    "LogEvidence": "fitting.evidence",
    "MLPBasis": "controllers.bases",
    "Model": "problem.model",
    "Observations": "problem.observations",
    "Paper": "learning.methods",
    "Posterior": "results.posterior",
    "Predictive": "results.predictive",
    "SamplingError": "errors",
    "Smoother": "smoother.module",
    "ThijssenKappen": "learning.optimiser",
    "check_step_size": "smoother.step_check",
    "fit": "fitting.calls",
    "fit_bayes": "bayes.calls",
    "load_controller": "controllers.storage",
    "one_step": "prediction.calls",
    "read_inputs": "reading",
    "read_observations": "reading",
    "read_series": "reading",
    "simulate": "simulation",
    "smooth": "smoother.calls",
    "smooth_many": "smoother.calls",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in _HOMES:
        return import_module(f"{__name__}.{name}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
