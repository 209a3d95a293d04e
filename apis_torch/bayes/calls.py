"""`fit_bayes`, and the run that it and the Lightning module both drive."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from apis_torch.bayes.conclusion import conclude
from apis_torch.bayes.learner import BayesLearner
from apis_torch.bayes.result import BayesFit
from apis_torch.controllers.controller import Controller
from apis_torch.learning.methods import Auto, Paper
from apis_torch.problem.devices import on_device, on_host
from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations
from apis_torch.sampling.final import Progress
from apis_torch.smoother.progress import iterate_to_end
from apis_torch.smoother.settings import DEFAULT_METHOD, Dataset, Settings


class BayesRun(BayesLearner):
    """Call `iterate` until `done`, then `result`."""

    def result(self, progress: Progress | None = None) -> BayesFit:
        return conclude(self)


@torch.inference_mode(False)
def fit_bayes(
    model: Model,
    data: Observations | Mapping[Any, Observations],
    *,
    prior: Mapping[str, Distribution],
    draws: int = 1000,
    fixed: str | Iterable[str] = (),
    dt: float | None = None,
    t0: Any = None,
    particles: int | None = None,
    controller: str | Controller = "auto",
    method: Auto | Paper = DEFAULT_METHOD,
    resample: bool = True,
    seed: int | None = None,
    scheme: str = "euler",
    device: str | torch.device | None = None,
    memory: float = 1.0,
    keep_paths: int | None = None,
    keep_times: Any = None,
    progress: bool = False,
    compile: bool | None = None,
    threads: int | None = None,
) -> BayesFit:
    """The posterior of the model's trainable parameters, exact up to its Monte Carlo error.

    Args:
        model: The search for modes starts at its parameters. It is left unchanged.
        data: One series, or a mapping of series that share the parameters.
        prior: A torch distribution for each free parameter, by the name that `fit` gives it, on
            its natural scale. One law may serve all entries of a vector.
        draws: How many to return. It draws until each parameter has that many effective ones.
        fixed: The names of parameters, or of submodules, that stay as they are.
        dt: The longest step. By default it is chosen at the start, and again near the mode.
        particles: Each draw's particles are chosen for it. Above 4,000 they rise in proportion.

    The other arguments are those of `smooth`.

    Raises:
        InputError: The model, the data, a prior or a setting cannot be used.
        SamplingError: No simulated path could explain the data at the starting values.
    """
    settings = Settings.among(locals())
    Dataset.of(model, data, settings)
    model = on_device(model, device)
    with on_host():
        run = BayesRun(model, data, settings, prior=prior, draws=draws, fixed=fixed)
        iterate_to_end(run, progress, "drawing parameters", "effective_draws")
        return run.result()
