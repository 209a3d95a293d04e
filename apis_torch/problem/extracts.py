"""The plain arrays of a table, as the arguments of `Observations` and as inputs."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..errors import warn
from ..tables.extraction import Extract
from ..tables.nonmem import Doses
from ..tables.options import Options
from .calendar import SECONDS, Times, as_times, check_unit
from .impulses import spread_impulses
from .inputs import Input


def series_arguments(extract: Extract, options: Options) -> dict[str, dict[str, Any]]:
    """For each series, the arguments of `Observations`. All count time from one origin."""
    times, unit = _times(extract, options.time_unit)
    values, censored = (np.stack(list(d.values()), 1) for d in (extract.values, extract.censored))
    sources = options.input_sources()

    def inputs(rows: list[int]) -> dict[str, Any]:
        return sources | {
            name: _doses(read, times, rows) if isinstance(read, Doses) else read[rows]
            for name, read in extract.inputs.items()
            if isinstance(sources.get(name, ""), str)
        }

    return {
        label: {
            "times": times._replace(values=times.values[rows]),
            "values": values[rows],
            "censored": censored[rows],
            "names": list(extract.values),
            "inputs": inputs(rows),
            "time_unit": unit,
        }
        for label, rows in extract.groups.items()
    }


def as_inputs(extract: Extract, options: Options, interpolation: str) -> dict[str, Input]:
    """Each covariate of the table, on the table's times."""
    times, _ = _times(extract, options.time_unit)
    result = {}
    for name, read in extract.inputs.items():
        if isinstance(read, Doses):
            result[name] = _doses(read, times, extract.groups[""])
            continue
        if interpolation == "impulse" and np.isnan(read).any():
            warn(f"{extract.source}: where {name!r} has no amount, none is taken to be given.")
            read = np.nan_to_num(read)
        result[name] = Input(times, read, interpolation)
    return result


def _doses(doses: Doses, times: Times, rows: list[int]) -> Input:
    own = np.isin(doses.rows, rows)
    if not own.any():
        return Input(times._replace(values=times.values[rows[:1]]), [0.0], "impulse")
    unit = times.calendar.unit if times.calendar else times.unit
    scale = SECONDS["hour"] / SECONDS[unit] if unit else 1.0
    first, delays, amounts, durations = (torch.from_numpy(part[own]) for part in doses)
    starts = times._replace(values=times.values[first] + scale * delays)
    return spread_impulses(starts, amounts, scale * durations)


def _times(extract: Extract, unit: str | None) -> tuple[Times, str | None]:
    """The times, and their unit unless the user seems to expect epoch seconds to be converted."""
    times = as_times(extract.times, f"times in {extract.source}", unit=unit)
    is_epoch = times.calendar is None and times.unit is None and bool(times.values.min() > 1e8)
    if is_epoch and check_unit(unit or "second") != "second":
        warn(
            f"{extract.source}: time_unit applies to dates. The column {extract.time_name!r} "
            "holds numbers, which are used as they are."
        )
        return times, None
    return times, unit
