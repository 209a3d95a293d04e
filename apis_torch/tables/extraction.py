"""From a table to the plain arrays that observations and inputs are made of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from .cells import is_missing, is_text
from .doubts import warn_of_pooling
from .options import Options, as_list
from .roles import guess_time, guess_values
from .sources import load_table
from .table import Column, Table
from .times import read_times


@dataclass
class Extract:
    """What was read, in the table's order. `groups` holds the rows of each series."""

    source: str
    time_name: str
    times: Any  # numbers, dates or durations
    groups: dict[str, list[int]]
    inputs: dict[str, np.ndarray]
    values: dict[str, np.ndarray] = field(default_factory=dict)


def extract_series(source: Any, series: str | None, options: Options) -> Extract:
    """The measurements and covariates of a table. Without `series`, one group labelled ""."""
    table = _open(source, series, options)
    labels = None if series is None else table.find(series, "series")
    values = [table.find(name, "values") for name in as_list(options.values)]
    inputs = _input_columns(table, options, "inputs")
    taken = [*inputs.values(), *filter(None, [labels])]
    time = _time_columns(table, options, taken + values, labels)
    values = values or guess_values(table, taken + time, list(table.groups(labels).values()))
    _drop_timeless_rows(table, time, values + list(inputs.values()))
    groups = table.groups(labels)
    if labels is not None and "" in groups:
        raise InputError(f"{table.where(labels, groups[''][0])}: the series' label is empty.")
    if len(set(values)) < len(values):
        raise InputError(f"values= names a column twice: {table.listing(values)}.")
    times = read_times(table, time, options.day_first, list(groups.values()))
    channels, covariates = _numbers(table, values, inputs, options.levels)
    table.check_spelling([column.name for column in time + values] + list(groups))
    if labels is None:
        warn_of_pooling(table, times, "To keep them apart, use read_series with series={0!r}.")
    return Extract(table.source, _time_name(time), times, groups, covariates, channels)


def extract_inputs(source: Any, options: Options) -> Extract:
    """The columns of `options.inputs`; by default, every column of numbers."""
    table = _open(source, None, options)
    columns = _input_columns(table, options, "values")
    time = _time_columns(table, options, list(columns.values()), None)
    if not columns:
        free = [column for column in table.columns if column not in time]
        numeric = [c for c in free if not all(map(is_text, c.sample()))]
        numeric = [column for column in numeric if column.named] or numeric or free
        columns = {column.name: column for column in numeric}
    _drop_timeless_rows(table, time, list(columns.values()))
    groups = table.groups(None)
    times = read_times(table, time, options.day_first, list(groups.values()))
    warn_of_pooling(table, times, "Pass the rows of one {0!r} at a time, as a data frame.")
    _, numbers = _numbers(table, [], columns, options.levels)
    return Extract(table.source, _time_name(time), times, groups, numbers)


def _open(source: Any, series: str | None, options: Options) -> Table:
    wanted = options.columns() + as_list(series)
    table = load_table(source, wanted, options.encoding, options.sheet)
    table.decimal, table.missing = options.decimal, as_list(options.missing)
    return table


def _input_columns(table: Table, options: Options, option: str) -> dict[str, Column]:
    sources = options.input_sources().items()
    return {name: table.find(item, option) for name, item in sources if isinstance(item, str)}


def _time_columns(
    table: Table, options: Options, taken: list[Column], labels: Column | None
) -> list[Column]:
    named = [table.find(name, "time") for name in as_list(options.time)]
    return named or guess_time(table, taken, list(table.groups(labels).values()))


def _time_name(time: list[Column]) -> str:
    return time[0].name if len(time) == 1 and time[0].named else "time"


def _drop_timeless_rows(table: Table, time: list[Column], used: list[Column]) -> None:
    """A row without a time may go only if it has nothing to lose."""
    timeless = {row: c for c in time for row, cell in enumerate(c.cells) if is_missing(cell)}
    for row, column in sorted(timeless.items()):
        if len(timeless) == len(table.lines) or not all(is_missing(c.cells[row]) for c in used):
            raise InputError(
                f"{table.where(column, row)}: the time is missing. Fill it in, or delete the row."
            )
    if timeless:
        table.keep([row for row in range(len(table.lines)) if row not in timeless])


def _numbers(
    table: Table, values: list[Column], inputs: dict[str, Column], levels: Any
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The channels and the inputs as numbers, through `levels` where it applies."""
    columns = set(inputs.values() or values)
    if not levels:
        maps = {}
    elif all(isinstance(item, Mapping) for item in levels.values()):
        maps = {inputs.get(key) or table.find(key, "levels"): item for key, item in levels.items()}
    else:
        labelled = [c for c in columns if len(columns) == 1 or any(map(is_text, set(c.cells)))]
        if not labelled:
            raise InputError("Say which column levels= is for: levels={column: {label: number}}.")
        maps = dict.fromkeys(labelled, levels)

    def read(column: Column) -> np.ndarray:
        return table.levels(column, maps[column]) if column in maps else table.numbers(column)

    return {c.name: read(c) for c in values}, {name: read(c) for name, c in inputs.items()}
