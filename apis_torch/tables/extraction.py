"""From a table to the plain arrays that observations and inputs are made of."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from . import doubts, limits, names
from .cells import is_limit, is_missing, is_text
from .nonmem import Doses, Events, Items, find_items, read_events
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
    inputs: dict[str, np.ndarray | Doses]
    values: dict[str, np.ndarray] = field(default_factory=dict)
    censored: dict[str, np.ndarray] = field(default_factory=dict)


def extract_series(source: Any, series: str | None, options: Options) -> Extract:
    """The measurements and covariates of a table. Without `series`, one group labelled ""."""
    table = _open(source, series, options)
    values = table.find_all(as_list(options.values), "values")
    if len(set(values)) < len(values):
        raise InputError(f"values= names a column twice: {table.listing(values)}.")
    inputs = _input_columns(table, options, "inputs")
    items = find_items(table, values)
    labels = _label_column(table, series, items)
    taken = [*inputs.values(), *filter(None, [labels])]
    flags = limits.flag_columns(table, options.censored, taken + values)
    taken += [flag for flag in flags if flag and not any(map(is_limit, flag.cells))]
    time = _time_columns(table, options, taken + values, labels, items)
    values = values or ([items["dv"]] if "dv" in items else [])
    groups = table.groups(labels)
    values = values or guess_values(table, [*taken, *time, *items.values()], list(groups.values()))
    amounts = [items["amt"]] if "amt" in items else []
    _drop_timeless_rows(table, time, [*values, *inputs.values(), *amounts])
    groups = table.groups(labels)
    if labels is not None and "" in groups:
        raise InputError(f"{table.where(labels, groups[''][0])}: the series' label is empty.")
    rows = list(groups.values())
    times = read_times(table, time, options, rows)
    events = read_events(table, items, values, rows) if items else None
    maps = _level_maps(table, values, inputs, options.levels)
    if events and events.doses and amounts[0] not in inputs.values():
        inputs = {amounts[0].name: amounts[0]} | inputs
    result = Extract(table.source, _time_name(time), times, groups, {})
    others = [*time, *taken, *(c for c in items.values() if c not in values)]
    paired = _pair_flags(table, values, flags, options, others)
    for column in values:
        kept, flag = (_without(c, events) for c in (column, paired.get(column)))
        if column in maps:
            numbers, signs = table.levels(kept, maps[column]), np.zeros(len(table.lines))
        else:
            numbers, signs = limits.read_limited(table, kept, flag, announce=not options.censored)
        result.values[column.name], result.censored[column.name] = numbers, signs
    result.inputs = _read_inputs(table, inputs, maps, items, events)
    table.check_spelling([column.name for column in time + values] + list(groups))
    advice = "To keep them apart, use read_series with series={0!r}." if labels is None else None
    _voice_doubts(table, time, result, inputs | {c.name: c for c in values}, advice)
    return result


def extract_inputs(source: Any, options: Options, *, of_impulses: bool) -> Extract:
    """The columns of `options.inputs`; by default, every column of numbers."""
    table = _open(source, None, options)
    columns = _input_columns(table, options, "values")
    items = find_items(table, [], of_doses=of_impulses)
    time = _time_columns(table, options, list(columns.values()), None, items)
    if not columns:
        own = [column for item, column in items.items() if item != "amt"]
        free = [column for column in table.columns if column not in time + own]
        numeric = [c for c in free if not all(map(is_text, c.sample()))]
        numeric = [column for column in numeric if column.named] or numeric or free
        columns = {column.name: column for column in numeric}
    _drop_timeless_rows(table, time, list(columns.values()))
    groups = table.groups(None)
    times = read_times(table, time, options, [groups[""]])
    measured = [items["dv"]] if "dv" in items else []
    dosed = items.get("amt") in columns.values()
    events = read_events(table, items, measured, [groups[""]]) if dosed else None
    maps = _level_maps(table, [], columns, options.levels)
    inputs = _read_inputs(table, columns, maps, items, events)
    result = Extract(table.source, _time_name(time), times, groups, inputs)
    advice = "Pass the rows of one {0!r} at a time, as a data frame."
    _voice_doubts(table, time, result, columns, advice)
    return result


def _open(source: Any, series: str | None, options: Options) -> Table:
    wanted = options.columns() + as_list(series)
    table = load_table(source, wanted, options.encoding, options.sheet)
    table.decimal, table.missing = options.decimal, as_list(options.missing)
    return table


def _input_columns(table: Table, options: Options, option: str) -> dict[str, Column]:
    sources = options.input_sources().items()
    return {name: table.find(item, option) for name, item in sources if isinstance(item, str)}


def _label_column(table: Table, series: str | None, items: Items) -> Column | None:
    has_subject = any(names.key(column.name) == "subject" for column in table.columns)
    if series == "subject" and "id" in items and not has_subject:  # the default, in NONMEM's words
        return items["id"]
    return None if series is None else table.find(series, "series")


def _time_columns(
    table: Table, options: Options, taken: list[Column], labels: Column | None, items: Items
) -> list[Column]:
    if named := [table.find(name, "time") for name in as_list(options.time)]:
        return named
    if "time" in items and not any(names.names_date(column.name) for column in table.columns):
        return [items["time"]]
    return guess_time(table, taken, list(table.groups(labels).values()))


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


def _level_maps(
    table: Table, values: list[Column], inputs: dict[str, Column], levels: Any
) -> dict[Column, Any]:
    """The columns to which `levels` applies, each with its number for each label."""
    if not levels:
        return {}
    if all(isinstance(item, Mapping) for item in levels.values()):
        return {inputs.get(key) or table.find(key, "levels"): item for key, item in levels.items()}
    columns = set(inputs.values() or values)
    labelled = [c for c in columns if len(columns) == 1 or any(map(_is_label, set(c.cells)))]
    if not labelled:
        raise InputError("Say which column levels= is for: levels={column: {label: number}}.")
    return dict.fromkeys(labelled, levels)


def _is_label(cell: Any) -> bool:
    return is_text(cell) or is_limit(cell)


def _pair_flags(
    table: Table,
    values: list[Column],
    flags: list[Column | None],
    options: Options,
    others: list[Column],
) -> Mapping[Column, Column | None]:
    if options.censored is None:
        return limits.pair_flags(table, values, flags, others)
    if flags and len(flags) != len(values):
        raise InputError(
            f"censored= needs a column, or None, for each of {table.listing(values)}; "
            f"got {options.censored!r}."
        )
    return dict(zip(values, flags, strict=False))


def _without(column: Any, events: Events | None) -> Any:
    """A copy of the column, empty in the rows that hold no measurement."""
    if column is None or events is None:
        return column
    cells = ["" if skip else c for c, skip in zip(column.cells, events.unmeasured, strict=True)]
    return dataclasses.replace(column, cells=cells)


def _read_inputs(
    table: Table,
    columns: dict[str, Column],
    maps: dict[Column, Any],
    items: Items,
    events: Events | None,
) -> dict[str, np.ndarray | Doses]:
    def read(column: Column) -> np.ndarray | Doses:
        if events and events.doses and column is items["amt"]:
            return events.doses
        return table.levels(column, maps[column]) if column in maps else table.numbers(column)

    return {name: read(column) for name, column in columns.items()}


def _voice_doubts(
    table: Table, time: list[Column], result: Extract, read: dict[str, Column], pooling: str | None
) -> None:
    order, groups = doubts.ranks(result.times), list(result.groups.values())
    if not (pooling and doubts.warn_of_pooling(table, order, pooling)):
        doubts.warn_of_jumps(table, time, order, groups)
    for name, numbers in (result.inputs | result.values).items():
        if isinstance(numbers, np.ndarray):
            doubts.warn_of_wrapping(table, read[name], numbers, order, groups)
