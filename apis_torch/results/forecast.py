"""States and observations past the last row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from apis_torch.compiler.engine import Engine
from apis_torch.errors import InputError, SamplingError
from apis_torch.problem.calendar import describe_time
from apis_torch.problem.devices import gigabytes_of, on_host
from apis_torch.problem.problem import Problem
from apis_torch.results.channels import BAND_LEVELS
from apis_torch.results.continuing import continue_paths
from apis_torch.results.drawn import observer_of
from apis_torch.results.exports import DEFAULT_QUANTILES, Summarised, summary_frame
from apis_torch.results.observing import pose_again
from apis_torch.results.predictive import Outlook, Predictive, check_draws
from apis_torch.results.quantiles import Levels, quantiles
from apis_torch.results.record import Choice, PosteriorRecord

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_OUTLINE_POINTS = 100
_TOLERATED_DEATHS = 0.01  # more would move the edges of a 95% band
_KEEP_VALID = "Keep its rate or scale positive for every state that the model can reach."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast:
    """The law of the future given all observations, as equally weighted draws.

    Attributes:
        times: The H times that were asked for, sorted, in float64.
        paths: The states, `(H, N, n)`.
        observations: What would be measured on those paths, with its own `mean`, `std`,
            `quantile` and `draws`.
        reliable: False if the posterior is not, if over 1% of the paths broke down, or if the
            model's dtype cannot resolve the times.
        warnings: The posterior's, and the forecast's own.
    """

    times: Tensor
    paths: Tensor
    observations: Predictive
    reliable: bool
    warnings: list[str]
    _posterior: PosteriorRecord
    _outline: tuple[Tensor, Tensor, Tensor]  # times, mean and bands, between the times too

    @property
    def mean(self) -> Tensor:
        """Of the states, `(H, n)`."""
        return self.paths.mean(1)

    @property
    def std(self) -> Tensor:
        """Of the states, `(H, n)`."""
        return self.paths.std(1, correction=0)

    def quantile(self, q: Levels) -> Tensor:
        """Of the states: `(H, n)`, or `(len(q), H, n)` for several levels."""
        return quantiles(self.paths, None, q)

    def to_dataframe(self, quantiles: Levels = DEFAULT_QUANTILES) -> pd.DataFrame:
        """The columns of `Posterior.to_dataframe`, then the same for each `<channel>_obs`."""
        parts: list[tuple[Any, Summarised]] = [
            (self._posterior.state_names, self),
            ([f"{name}_obs" for name in self.observations.names], self.observations),
        ]
        return summary_frame(self.times, self._posterior.data.calendar, parts, quantiles)

    def plot(self, states: Choice = None, *, channels: Choice = None) -> Figure:
        """The figure of `Posterior.plot`, continued by the forecast's bands."""
        from apis_torch.results.plots import plot_posterior

        outlook = Outlook(self.observations, self._outline, self.reliable, self.warnings)
        return plot_posterior(self._posterior, states, channels, outlook)

    def __repr__(self) -> str:
        end = describe_time(float(self.times[-1]), self._posterior.data.calendar)
        lines = [
            f"Forecast at {len(self.times)} times up to {end}, from {self.paths.shape[1]} paths",
            f"  verdict       {'reliable' if self.reliable else 'NOT RELIABLE'}",
        ]
        return "\n".join(lines + [f"  warning: {warning}" for warning in self.warnings])


@on_host()
def forecast(
    posterior: PosteriorRecord,
    times: Any,
    inputs: Mapping[str, Any] | None,
    particles: int,
    dt: float | None,
    seed: int | None,
    engine: Engine,
) -> Forecast:
    particles = check_draws("particles", particles)
    if inputs is not None and not hasattr(inputs, "keys"):
        raise InputError(f"inputs must map names to values, got a {type(inputs).__name__}.")
    future = posterior.data.extended(times, inputs)
    # A time that rounding puts just before the last row is that row's.
    t0 = min(float(posterior.times[-1]), float(future.times[0]))
    problem = pose_again(
        posterior, future, _step(posterior) if dt is None else dt, t0, posterior.scheme, engine
    )
    grid, observer = problem.grids[0], observer_of(posterior, problem)
    outline = torch.linspace(0, problem.points - 1, _OUTLINE_POINTS, dtype=torch.float64).round()
    points, places = torch.cat([grid.row_index, outline.long()]).unique(return_inverse=True)
    _refuse_impossible(problem, len(points), particles)
    with observer.running(seed):
        states, origins = continue_paths(posterior, problem, particles, points)
        observer = observer.among(origins)
        paths, alive = states[places[: len(future)]], states.shape[1]
        draws = torch.cat([observer.draw(rows, paths[rows]) for rows in observer.blocks(alive)])
    defined = draws.isfinite().all(2).all(0)
    kept = int(defined.sum())
    if not kept:
        raise SamplingError(f"observation() is undefined on every forecast path. {_KEEP_VALID}")
    if kept < alive:
        states, paths, draws = states[:, defined], paths[:, defined], draws[:, defined]
    (findings,) = problem.findings  # such as a later time that float32 cannot resolve
    sound = particles - kept <= _TOLERATED_DEATHS * particles and not any(f.grave for f in findings)
    warnings = [*posterior.warnings, *(finding.text for finding in findings if finding.grave)]
    return Forecast(
        times=future.times,
        paths=paths,
        observations=Predictive(future.times, future.names, draws),
        reliable=posterior.reliable and sound,
        warnings=[*dict.fromkeys(warnings), *_losses(particles, particles - alive, alive - kept)],
        _posterior=posterior,
        _outline=(grid.times[points], states.mean(1), quantiles(states, None, BAND_LEVELS)),
    )


def _step(posterior: PosteriorRecord) -> float:
    model = posterior.model
    if (
        math.isinf(posterior.dt)
        and model is not None
        and not getattr(model, "discrete_time", False)
    ):
        raise InputError("A posterior at a single time has no step to go on with. Pass dt=.")
    return posterior.dt


def _refuse_impossible(problem: Problem, points: int, particles: int) -> None:
    width = problem.states + problem.rows.channels
    gigabytes = 2 * points * particles * width * problem.like.element_size() / 1e9
    if gigabytes > (most := gigabytes_of(problem.like.device)):
        raise InputError(
            f"This forecast would need {gigabytes:.3g} GB; the limit is {most:.3g}. Ask for "
            "fewer times or particles."
        )


def _losses(particles: int, broken: int, undefined: int) -> list[str]:
    causes = [
        (broken, "NaN or overflow", "Lower dt, or clamp the state under roots and logarithms."),
        (undefined, "an undefined observation()", _KEEP_VALID),
    ]
    return [
        f"{count} of {particles} forecast paths died of {cause} and were left out, so the "
        f"forecast is conditional on the model staying defined. {advice}"
        for count, cause, advice in causes
        if count
    ]
