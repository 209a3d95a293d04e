"""Data from a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from apis_torch.errors import SamplingError, warn
from apis_torch.problem.calendar import as_times, describe_time
from apis_torch.problem.devices import on_device, on_host
from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations
from apis_torch.problem.posing import calling, count_channels
from apis_torch.problem.seeding import resolve_seed, seeded
from apis_torch.results.observing import Observer
from apis_torch.sampling.extinction import extinction
from apis_torch.sampling.rollout import roll_out
from apis_torch.sampling.sampler import Sampler
from apis_torch.smoother.settings import Settings
from apis_torch.smoother.step_size import pose_with


@dataclass(frozen=True)
class Simulation:
    """One path of a model, and what was seen of it.

    Attributes:
        times: The grid, `(T,)`.
        states: The path, `(T, n)`.
        observations: One row for each of the times that were asked for.
    """

    times: Tensor
    states: Tensor
    observations: Observations


def simulate(
    model: Model,
    times: Any,
    *,
    dt: float | None = None,
    t0: Any = None,
    inputs: Mapping[str, Any] | None = None,
    time_unit: str | None = None,
    scheme: str = "euler",
    seed: int | None = None,
    compile: bool | None = None,
    threads: int | None = None,
) -> Simulation:
    """Draw a path of the model and observe it at `times`.

    `times`, `inputs` and `time_unit` are as for `Observations`, and the rest as for `smooth`.
    """
    settings = Settings.among(locals())
    model = on_device(model, None) if isinstance(model, torch.nn.Module) else model
    return _simulate(model, times, inputs, time_unit, settings)


@on_host()
def _simulate(
    model: Model, times: Any, inputs: Any, time_unit: str | None, settings: Settings
) -> Simulation:
    def empty_rows(channels: int) -> Observations:
        values = torch.full(
            (len(as_times(times, "times", unit=time_unit).values), channels), math.nan
        )
        return Observations(times, values, inputs=inputs, time_unit=time_unit)

    data = empty_rows(count_channels(model, empty_rows(1)))
    problem, _ = pose_with(model, [data], settings)
    for finding in problem.findings[0]:
        if finding.grave:  # a simulation has no verdict to carry it
            warn(finding.text)
    seed = resolve_seed(settings.seed)
    with calling(model), torch.no_grad(), seeded(problem.like.device, seed):
        rollout = roll_out(Sampler(problem), 1, record=["states"])
        if rollout.deaths.broken.any():
            raise extinction(rollout.stepper.sampler, 0)
        states, observer = rollout.states[:, 0], Observer(problem)
        values = observer.draw(slice(0, len(data)), states[observer.rows.point].mT)[:, 0]
    if not values.isfinite().all():
        when = describe_time(float(data.times[~values.isfinite().all(1).cpu()][0]), data.calendar)
        raise SamplingError(
            f"observation() failed on the simulated path at time {when}: it gave NaN, or an "
            "argument such as a rate was out of its range. Check its parameters."
        )
    data.values = values.to("cpu", torch.float64)
    return Simulation(problem.grids[0].times, states[..., 0], data)
