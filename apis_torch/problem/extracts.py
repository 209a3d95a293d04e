"""The plain arrays of a table, as the arguments of `Observations` and as inputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import warn
from ..tables.extraction import Extract
from ..tables.options import Options
from .calendar import Times, as_times, check_unit
from .inputs import Input


def series_arguments(extract: Extract, options: Options) -> dict[str, dict[str, Any]]:
    """For each series, the arguments of `Observations`. All count time from one origin."""
    times, unit = _times(extract, options.time_unit)
    values = np.stack(list(extract.values.values()), axis=1)
    return {
        label: {
            "times": times._replace(values=times.values[rows]),
            "values": values[rows],
            "names": list(extract.values),
            "inputs": options.input_sources()
            | {name: column[rows] for name, column in extract.inputs.items()},
            "time_unit": unit,
        }
        for label, rows in extract.groups.items()
    }


def as_inputs(extract: Extract, options: Options, interpolation: str) -> dict[str, Input]:
    """Each covariate of the table, on the table's times."""
    times, _ = _times(extract, options.time_unit)
    return {name: Input(times, column, interpolation) for name, column in extract.inputs.items()}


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
