"""`one_step`."""

from collections.abc import Mapping
from typing import Any

import torch

from apis_torch.auto.costs import Costs
from apis_torch.controllers.controller import Controller
from apis_torch.errors import warn
from apis_torch.fitting.estimator import linearisation_of
from apis_torch.learning.methods import Auto
from apis_torch.prediction.filtering import Prediction, predictions
from apis_torch.prediction.steering import filtering_mixture
from apis_torch.problem.calendar import describe_time
from apis_torch.problem.devices import on_device, on_host
from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations
from apis_torch.problem.posing import calling
from apis_torch.problem.seeding import Stream, seeded
from apis_torch.sampling.diagnostics import FEWEST_EFFECTIVE, LARGEST_EVIDENCE_ERROR
from apis_torch.sampling.sampler import Sampler
from apis_torch.sampling.stepping import make_stepper
from apis_torch.smoother.progress import iterate_to_end, sampling_bar
from apis_torch.smoother.settings import Dataset, Settings
from apis_torch.smoother.smoothing import SmoothRun

_FEWEST, _USUAL, _MOST = 4000, 100_000, 1_000_000  # particles
_FIRST_COST, _SECOND_COST = 2.0, 30.0  # counted seconds
_PER_VALUE = 1e-7  # the cost of asking one particle about one value
_WANTED_ERROR = 0.05  # of the worst row


@torch.inference_mode(False)
def one_step(
    model: Model,
    data: Observations | Mapping[Any, Observations],
    *,
    dt: float | None = None,
    t0: Any = None,
    particles: int | None = None,
    controller: str | Controller = "auto",
    seed: int | None = None,
    scheme: str = "euler",
    device: str | torch.device | None = None,
    progress: bool = False,
    compile: bool | None = None,
    threads: int | None = None,
) -> Any:
    """What the model expected of each row, given the earlier rows alone.

    The arguments are those of `smooth`.

    Returns:
        A data frame with a line for each row, or for a mapping of series a mapping. Its `plot()`
        draws it. The columns are `time`; `log_evidence`, which is log p(row | earlier rows), and
        `log_evidence_error`; `<channel>_mean`, `_std` and `_pit`; and `reliable`. The PIT is the
        predicted probability of a lower value, randomised for counts and limits. Under the right
        model the PITs of a channel are independent, and uniform from 0 to 1.
    """
    settings = Settings.among(locals()).but(method=Auto(iterations=0))
    dataset, settings = Dataset.of(model, data, settings), settings.seeded()
    model = on_device(model, device)
    with on_host():
        parts = (
            [{label: one} for label, one in data.items()] if isinstance(data, Mapping) else [data]
        )
        return dataset.labelled(
            [_of_one(SmoothRun(model, part, settings), progress) for part in parts]
        )


def _of_one(run: SmoothRun, progress: bool) -> Any:
    from apis_torch.prediction.frame import OneStep

    iterate_to_end(run, progress, "learning", "ess")
    problem, (data,) = run.learner.problem, run.dataset.series
    findings = [*run.plan().findings.get(0, []), *problem.findings[0]]
    with (
        run.dataset.naming_errors(),
        calling(problem.model),
        torch.no_grad(),
        seeded(problem.like.device, run.seed, Stream.FINAL),
    ):
        recipe, marginals, _ = linearisation_of(run)
        mixture = filtering_mixture(problem, run.smoother.controller, recipe, marginals)
        stepper = make_stepper(Sampler(problem, mixture), run.settings.particles or _USUAL)
        cost = (
            Costs(problem, not stepper.reason).particle(mixture, len(data))
            + _PER_VALUE * data.values.numel()
        )

        def filtered(particles: int) -> Prediction:
            rows = []
            with sampling_bar(progress) as bar:
                for row in predictions(stepper, particles):
                    rows.append(row)
                    bar(particles * len(rows) // len(data), particles)
            return Prediction(*(torch.stack(column).cpu() for column in zip(*rows, strict=True)))

        count = run.settings.particles or int(min(max(_FIRST_COST / cost, _FEWEST), _USUAL))
        found = filtered(count)
        error, effective = float(found.error.max()), max(float(found.effective.min()), 1.0)
        shortfall = max((error / _WANTED_ERROR) ** 2, 4 * FEWEST_EFFECTIVE / effective)
        larger = int(min(shortfall * count, _SECOND_COST / cost, _MOST))
        if run.settings.particles is None and larger > 2 * count:
            found = filtered(larger)
        uniform = torch.rand_like(found.below)
    reliable = (found.effective >= FEWEST_EFFECTIVE) & (found.error < LARGEST_EVIDENCE_ERROR)
    warnings = [finding.text for finding in findings]
    if not reliable.all():
        first = describe_time(float(data.times[~reliable][0]), data.calendar)
        warnings.append(
            f"{int((~reliable).sum())} of {len(data)} rows, the first at {first}, rest on too few "
            "effective particles; see the column reliable. Raise particles; or, if the predictions "
            "there are wild, lower dt."
        )
    for text in warnings:
        warn(text if run.dataset.labels is None else f"Series {run.dataset.labels[0]!r}: {text}")
    return OneStep.of(
        data, found, uniform, reliable & (not any(one.grave for one in findings)), warnings
    )
