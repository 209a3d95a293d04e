"""One measured series: times, values and covariates."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..tables.extraction import extract_series
from ..tables.options import Options
from . import impulses
from .calendar import Calendar, Times, as_times, check_unit, describe_time
from .channels import as_censored, as_values, channel_names, name_of
from .extracts import series_arguments
from .inputs import (
    Input,
    OfChannel,
    SingleDose,
    as_input_values,
    average_over,
    on_calendar,
    value_at,
)


class Observations:
    """J rows of d channels, sorted by time. Rows with equal times keep their order.

    Args:
        times: `(J,)` numbers, dates or durations, in any order.
        values: `(J,)` or `(J, d)`; NaN, None or masked where missing.
        names: A label for each channel.
        inputs: Covariates by name: each a number, one value per row, or an `Input`.
            A row's value holds until the next row.
        time_unit: What one unit of time is when `times` are dates or durations: `"second"`,
            `"minute"`, `"hour"`, `"day"` (the default), `"week"` or `"year"`.
            Dates count from the earliest.
        censored: Shaped like `values`: -1 where the value is an upper limit ("<0.5"), 1 where it
            is a lower limit (">10"), and 0 for a measurement.

    Attributes:
        times: float64 `(J,)`.
        values: float64 `(J, d)`, NaN where missing.
        censored: int8 `(J, d)`, 0 where a value is missing; None if no value is a limit.
        names: The labels of the channels.
        inputs: The covariates, by name.
        time_unit: What one unit of `times` is, or None if that is not known.
        calendar: None, or for dated rows an object with `to_dates(times)` and `to_times(dates)`.

    Example:
        >>> Observations([0.0, 1.5], [0.3, None], names=["level"])
        Observations(2 rows from 0 to 1.5; values: level; 1 missing)
    """

    def __init__(
        self,
        times: Any,
        values: Any,
        *,
        names: Sequence[str] | None = None,
        inputs: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
        censored: Any = None,
    ) -> None:
        unsorted, self.time_resolution, self.calendar, unit = as_times(
            times, "times", unit=time_unit
        )
        unit = self.calendar.unit if self.calendar else unit or time_unit
        self.time_unit = None if unit is None else check_unit(unit)
        self.times, order = unsorted.sort(stable=True)
        table = as_values(values, len(order))
        flags = as_censored(censored, table)
        self.values, self.censored = table[order], None if flags is None else flags[order]
        self.names = channel_names(names, values, self.values.shape[1])
        self.time_name = name_of(times) or "time"
        if self.values.isinf().any():
            row, channel = self.values.isinf().nonzero()[0].tolist()
            raise InputError(
                f"The value of {self.names[channel]!r} at time {self._when(row)} is infinite. "
                "Use NaN for a missing value."
            )
        if inputs is not None and not hasattr(inputs, "keys"):
            raise InputError(f"inputs must map names to values, got a {type(inputs).__name__}.")
        self.inputs: dict[str, float | Tensor | Input] = {
            str(name): self._as_input(str(name), source, order)
            for name, source in ({} if inputs is None else inputs).items()
        }
        # For a forecast: the (time, value) that each per-row input holds before the first row.
        self._held_before: dict[str, tuple[float, float]] = {}
        self._past_until = -math.inf  # and the time before which impulses have already acted

    @staticmethod
    def from_dataframe(frame: Any, **options: Any) -> Observations:
        """Read a pandas data frame or series, with the options of `read_observations`.

        An index that has a name, or holds dates, counts as a column.
        """
        return Observations._read(frame, None, Options.of(options))[""]

    @staticmethod
    def _read(source: Any, series: str | None, options: Options) -> dict[str, Observations]:
        extract, result = extract_series(source, series, options), {}
        for label, arguments in series_arguments(extract, options).items():
            result[label] = Observations(**arguments)
            result[label].time_name = extract.time_name
        return result

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        rows = f"{len(self)} rows from {self._when(0)} to {self._when(-1)}"
        parts = [rows if len(self) > 1 else f"1 row at {self._when(0)}"]
        if self.time_unit:
            parts[0] += f", in {self.time_unit}s"
        parts.append(f"values: {', '.join(self.names)}")
        if missing := int(self.values.isnan().sum()):
            parts.append(f"{missing} missing")
        if self.censored is not None:
            parts.append(f"{int(self.censored.count_nonzero())} censored")
        if self.inputs:
            parts.append(f"inputs: {', '.join(self.inputs)}")
        return f"Observations({'; '.join(parts)})"

    def input_at_rows(self, name: str) -> Tensor:
        """Each row's own value of an input, float64 `(J,)`.

        A row that observes nothing needs none: if its value is unknown it gets another row's,
        so that the model is never handed NaN. Impulses give the amount at the row's time, or 0.
        """
        source = self._input(name)
        if isinstance(source, float):
            return torch.full_like(self.times, source)
        if isinstance(source, Input):
            if impulses.is_impulse(source):
                return impulses.amounts_at(source, self.times)
            source = value_at(source, name, self.times, self.time_resolution)
        unknown, seen = source.isnan(), ~self.values.isnan()
        relevant = seen[:, name.channel : name.channel + 1] if isinstance(name, OfChannel) else seen
        if unknown.all() and seen.any() and not relevant.any():
            return torch.ones_like(source)
        needed = unknown if unknown.all() else unknown & relevant.any(1)
        if needed.any():
            raise InputError(
                f"The input {name!r} is missing at time {self._when(int(needed.nonzero()[0]))}, "
                "where the model needs it. Fill it in, or leave out that row's values."
            )
        return torch.where(unknown, source[~unknown][0], source)

    def input_over_steps(self, name: str, grid_times: Tensor) -> Tensor:
        """The exact average of an input over each step of a grid, float64 `(T - 1,)`."""
        grid = grid_times.detach().to("cpu", torch.float64).contiguous()
        if isinstance(name, impulses.DoseQuery):
            if name.part == "amount" and name.source in self._held_before:
                raise InputError(
                    f"The data hold {name.source!r} as one dose, so a forecast cannot add others. "
                    "Smooth again with apis.Input(times, amounts, 'impulse')."
                )
            return impulses.answer(name, self._input(name.source), grid)
        source = self._input(name)
        if isinstance(source, Tensor):
            # A column that never changes, such as a dose, also holds before the first row.
            constant = name not in self._held_before and bool((source == source[0]).all())
            if isinstance(name, SingleDose) and not constant and name not in self._held_before:
                warn(
                    f"The model takes {name!r} for one dose at time 0, but it changes from row to "
                    "row. Give repeated doses as apis.Input(times, amounts, 'impulse')."
                )
            source = float(source[0]) if constant else self._held(name, source)
        elif isinstance(source, Input) and impulses.is_impulse(source):
            if isinstance(name, SingleDose):  # their rate must not pass for the dose
                raise InputError(f"The input {name!r} holds impulses, but must be one dose.")
            return impulses.rates_over(source, grid)
        if isinstance(source, float):
            return grid.new_full((len(grid) - 1,), source)
        return average_over(source, name, grid, self.time_resolution)

    def extended(self, times: Any, inputs: Mapping[str, Any] | None = None) -> Observations:
        """Empty rows at later `times`, for a forecast.

        Numbers and `Input` objects carry over. Per-row inputs must be given again in `inputs`;
        until the first new row they hold the last old row's value. Impulses in `inputs` replace
        those after the last row, and those at its time if they name it.
        """
        later = self._on_axis(times, "forecast times")
        if later.values.min() < self.times[-1] - self.time_resolution - later.resolution:
            raise InputError(
                f"Forecast times must follow the last row, at {self._when(-1)}; "
                f"got {describe_time(float(later.values.min()), self.calendar)}. A number "
                "is a place on the data's own time axis, not a distance ahead."
            )
        kept = {name: item for name, item in self.inputs.items() if not isinstance(item, Tensor)}
        future = Observations(
            later._replace(resolution=max(later.resolution, self.time_resolution)),
            torch.full((len(later.values), len(self.names)), math.nan),
            names=self.names,
            inputs={**kept, **({} if inputs is None else inputs)},
            time_unit=self.time_unit,
        )
        future.time_name = self.time_name
        end = float(self.times[-1])
        future._past_until = min(end, float(future.times[0]))
        for name, given in ({} if inputs is None else inputs).items():
            if impulses.is_impulse(given):
                new = self._as_impulses(name, given)
                whole = impulses.rescheduled(self.inputs.get(name), new, name, end)
                future.inputs[name] = future._as_impulses(name, whole)
        for name, source in self.inputs.items():
            if isinstance(source, Tensor):
                future._held_before[name] = (end, float(self._held(name, source).values[-1]))
            elif isinstance(source, float):
                future._held_before[name] = (end, source)
        return future

    def to_state(self) -> dict[str, Any]:
        """Everything, in types that `torch.load(weights_only=True)` accepts."""
        inputs = {
            name: source._to_state() if isinstance(source, Input) else source
            for name, source in self.inputs.items()
        }
        return {
            "times": self.times,
            "resolution": self.time_resolution,
            "calendar": dataclasses.asdict(self.calendar) if self.calendar else None,
            "values": self.values,
            "censored": self.censored,
            "names": list(self.names),
            "time_name": self.time_name,
            "time_unit": self.time_unit,
            "inputs": inputs,
            "held_before": dict(self._held_before),
            "past_until": self._past_until,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Observations:
        """The inverse of `to_state`."""
        calendar = Calendar(**state["calendar"]) if state["calendar"] else None
        inputs = {
            name: Input._from_state(item, calendar) if isinstance(item, Mapping) else item
            for name, item in state["inputs"].items()
        }
        data = cls(
            Times(state["times"].cpu(), state["resolution"], calendar),
            state["values"],
            names=state["names"],
            inputs=inputs,
            time_unit=state["time_unit"],
            censored=state.get("censored"),
        )
        data.time_name = state["time_name"]
        data._held_before = dict(state["held_before"])
        data._past_until = state.get("past_until", -math.inf)
        return data

    def _on_axis(self, times: Any, what: str) -> Times:
        """Numbers, dates or durations, counted as the rows' times are."""
        given = as_times(times, what, unit=self.time_unit, calendar=self.calendar)
        if given.calendar != self.calendar:
            raise InputError(f"Got dates for {what}, but the data's times are not dates.")
        if given.unit and not self.time_unit:
            raise InputError(
                f"Got durations for {what}, but the data's times are numbers. "
                "Say of what with time_unit=."
            )
        return given

    def _impulse_times(self) -> Tensor:
        """Those that the grid needs: all from the past's end to just before the last row."""
        sources = [item for item in self.inputs.values() if isinstance(item, Input)]
        edges = [impulses.edges(item) for item in sources if impulses.is_impulse(item)]
        times = torch.cat([self.times[:0], *edges])
        return times[(times >= self._past_until) & (times < self.times[-1])]

    def _when(self, row: int) -> str:
        return describe_time(float(self.times[row]), self.calendar)

    def _input_names(self) -> tuple[str, ...]:
        """With those that a forecast lacks, so that a model's default never replaces them."""
        names = {**self.inputs, **self._held_before}
        return tuple(impulses.listed(name, self.inputs.get(name)) for name in names)

    def _input(self, name: str) -> float | Tensor | Input:
        if name in self.inputs:
            return self.inputs[name]
        if name in self._held_before:
            raise InputError(f"The input {name!r} is needed at the forecast times: pass inputs=.")
        known = ", ".join(map(repr, self.inputs)) or "none"
        raise InputError(
            f"The model asks for the input {name!r}, but the data's inputs are: {known}. "
            "Add it with inputs=."
        )

    def _as_input(self, name: str, source: Any, order: Tensor) -> float | Tensor | Input:
        if isinstance(source, Input):
            if impulses.is_impulse(source):
                return self._as_impulses(name, source)
            return on_calendar(source, name, self.calendar, self.time_unit)
        try:
            values = as_input_values(source, f"the input {name!r}")
        except InputError as error:
            hint = " Labels need a number each: see levels= of Observations.from_dataframe."
            raise InputError(f"{error}{hint if 'string' in str(error) else ''}") from None
        if values.ndim == 0:
            if values.isnan():
                raise InputError(f"The input {name!r} must be a number, got {source!r}.")
            return float(values)
        if values.shape != order.shape:
            raise InputError(
                f"The input {name!r} must be a number, one value for each of the {len(order)} "
                f"rows, or an apis.Input with its own times; got shape {tuple(values.shape)}."
            )
        return values[order]

    def _as_impulses(self, name: str, source: Input) -> Input:
        source = on_calendar(source, name, self.calendar, self.time_unit)
        return impulses.snapped(source, self.times, self.time_resolution)

    def _held(self, name: str, values: Tensor) -> Input:
        """A per-row input as a function of time. Of rows at one time, the last known holds."""
        times = self.times
        if name in self._held_before:
            before = times.new_tensor(self._held_before[name])
            times, values = torch.cat([before[:1], times]), torch.cat([before[1:], values])
        keep = ~(values.isnan() & torch.isin(times, times[~values.isnan()]))
        return Input(Times(times[keep], self.time_resolution, self.calendar), values[keep])
