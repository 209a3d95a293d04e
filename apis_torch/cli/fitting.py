"""`task=fit`."""

import signal
from collections.abc import Mapping
from functools import partial
from operator import methodcaller
from typing import Any

import torch

from apis_torch.cli.building import build_controller, build_method, default_dtype, model_and_data
from apis_torch.cli.job import Job, Stopped
from apis_torch.cli.placement import count_processes, first_device, trainer_options
from apis_torch.cli.smoothing import check_checkpoint, check_steps
from apis_torch.fitting.result import Fit
from apis_torch.fitting.run import FitRun
from apis_torch.problem.errors import InputError
from apis_torch.problem.files import write_atomically
from apis_torch.problem.model import Model
from apis_torch.results.drawing import Budget
from apis_torch.tables.export import write_csv

_SMOOTHING = ("dt", "t0", "scheme", "particles", "resample", "seed")
_BUDGET = ("memory", "keep_paths", "keep_times")


def run(job: Job) -> None:
    config = job.config
    with default_dtype(config):
        options = trainer_options(config)
        with job.noting_warnings():
            model, data = model_and_data(config)
            smoothing = {key: config[key] for key in _SMOOTHING}
            smoothing.update(controller=build_controller(config), method=build_method(config))
            own, budget = _own_settings(config["fit"], model), {k: config[k] for k in _BUDGET}
            # Set up once without Lightning, to refuse bad input before a folder is touched.
            expected = FitRun(
                model, data, **own, **smoothing, budget=Budget(**budget)
            ).fingerprint()
        expected["settings"]["processes"] = count_processes(options)
        resumed_at = check_checkpoint(job, expected)

        from apis_torch.cli.training import train
        from apis_torch.lightning.fitting import FitModule

        module = FitModule(model, data, **own, **smoothing, **budget)
        interrupted = train(job, module, options, resumed_at)
        try:
            fit = module.result()
        except KeyboardInterrupt:
            raise Stopped(signal.SIGINT, job.folder) from None
        if job.writes:
            extra = {"finished": module.done, "seed": module.seed, "processes": module.ranks.size}
            if config["check_step_size"] and not interrupted:
                settings = smoothing | budget | {"device": first_device(options)}
                settings["seed"] = module.seed
                extra["step_check"] = check_steps(job, fit.model, fit.posterior, settings)
            _report(job, fit, extra)
    if interrupted:
        raise Stopped(interrupted, job.folder)


def _own_settings(config: Mapping[str, Any], model: Model) -> dict[str, Any]:
    prior, name = config["log_prior"], config["optimiser"]
    if prior is not None and not callable(getattr(model, str(prior), None)):
        raise InputError(f"fit.log_prior must name a method of the model, but is {prior!r}.")
    known = {kind.lower(): getattr(torch.optim, kind) for kind in torch.optim.__all__}
    known = {kind: found for kind, found in known.items() if isinstance(found, type)}
    if name is not None and str(name).lower() not in known:
        raise InputError(f"fit.optimiser must name one of torch's, such as adam, but is {name!r}.")
    return {
        "fixed": config["fixed"] or (),
        "log_prior": prior and methodcaller(prior),
        "optimiser": name and partial(known[name.lower()], lr=config["learning_rate"]),
        "iterations": config["iterations"],
    }


def _report(job: Job, fit: Fit, extra: Mapping[str, Any]) -> None:
    from apis_torch.cli.outputs import write_results

    with job.writing():
        write_csv(fit.to_dataframe(), job.folder / "estimates.csv")
        state = {name: value.cpu() for name, value in fit.model.state_dict().items()}
        write_atomically(state, job.folder / "model.pt")
    posteriors = fit.posterior.values() if isinstance(fit.posterior, dict) else [fit.posterior]
    later = [w for one in posteriors for w in one.warnings if w not in "".join(fit.warnings)]
    fit.warnings = [*job.notes, *fit.warnings, *later]  # the step check may have added some
    figures = {
        "estimates": {name: value.tolist() for name, value in fit.estimates.items()},
        "errors": {name: value.tolist() for name, value in fit.errors.items()},
        "fit_iterations": len(fit.history),
        **{name: getattr(fit, name) for name in ("aic", "converged", "reliable", "warnings")},
    }
    write_results(job, fit.posterior, {**figures, **extra})
    print(fit)
    print(f"Results are in {job.folder}")
