"""The time of each row of a table."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np

from ..errors import InputError, warn
from . import names
from .cells import is_date, is_number, label
from .dates import month_number, parse_dates, split_nanoseconds, to_duration
from .options import Options
from .periods import coded_periods, week_starts, written_weeks
from .table import Column, Table

CALENDAR_PARTS = ("year", "month", "day", "hour", "minute", "second")
_COMPACT_DAY = r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"


def read_times(
    table: Table, columns: list[Column], options: Options, groups: list[list[int]]
) -> Any:
    """Numbers, dates or durations, from one column or from several that make up a date."""
    if len(columns) > 1:
        return _combine(table, columns, options)
    (column,) = columns
    if column.typed is not None:
        times = column.typed.to_numpy()
        codes = times.dtype.kind == "f" and coded_periods(table, column, times, options.period)
        return _dates(table, column, codes, None) if codes else times
    if holds_clock(column):
        return _durations(table, column, groups)
    if weeks := written_weeks(table, column, options.period):
        return _dates(table, column, weeks, None)
    sample = column.sample()
    if sum(map(is_number, sample)) <= sum(map(is_date, sample)):
        return _dates(table, column, [_as_text(cell) for cell in column.cells], options.day_first)
    return _numbers_or_dates(table, column, options.period)


def holds_clock(column: Column) -> bool:
    """Whether the column holds times of day, or durations, rather than dates."""
    sample = column.sample()
    return 2 * sum(_duration(cell) is not None for cell in sample) > len(sample)


def _as_text(cell: Any) -> str:
    return cell.isoformat() if isinstance(cell, dt.date | dt.time) else label(cell)


def _duration(cell: Any) -> dt.timedelta | None:
    return cell if isinstance(cell, dt.timedelta) else to_duration(_as_text(cell))


def _dates(table: Table, column: Column, texts: list[str], day_first: bool | None) -> Any:
    native = [cell for cell in column.cells if isinstance(cell, dt.date)]
    typed_in = [i for i, text in enumerate(texts) if re.match(r"\d\d?[-/.]\d\d?[-/.]", text)]
    if typed_in and native and all(date.day <= 12 for date in native):
        raise InputError(
            f"{table.where(column, typed_in[0])}: {texts[typed_in[0]]!r} is text, while other "
            "cells are dates. A spreadsheet leaves this when it swaps day and month on import: "
            "import the column again, as text."
        )
    return parse_dates(texts, day_first, lambda row: table.where(column, row))


def _durations(table: Table, column: Column, groups: list[list[int]]) -> np.ndarray:
    texts, nanoseconds = split_nanoseconds([_as_text(cell) for cell in column.cells])
    pairs = zip(column.cells, texts, strict=True)
    found = [cell if isinstance(cell, dt.timedelta) else to_duration(text) for cell, text in pairs]
    if None in found:
        row = found.index(None)
        raise InputError(
            f"{table.where(column, row)}: expected a time like 14:30:00, got {column.cells[row]!r}."
        )
    spans = np.array(found, dtype="timedelta64[us]")
    spans = spans + nanoseconds if nanoseconds.any() else spans
    hours = spans / np.timedelta64(1, "h")
    for rows in groups:
        drops = np.diff(hours[rows]) < -12
        if drops.any() and hours.max() < 24:
            raise InputError(
                f"{table.where(column, rows[int(drops.argmax()) + 1])}: the clock seems to pass "
                "midnight. Add the dates, and name both columns with time=[date, clock]."
            )
    return spans


def _numbers_or_dates(table: Table, column: Column, period: str | None) -> Any:
    """Numbers, unless they are dates in disguise: 20240131, 202401 or a spreadsheet's 45322."""
    texts = [label(cell) for cell in column.cells]
    promised = names.names_date(column.name) and period != "number"
    days = all(re.fullmatch(_COMPACT_DAY + r"(\d{4}|\d{6})?", text) for text in texts)
    if days and (promised or len(texts[0]) == 8) and period != "number":
        return _dates(table, column, texts, None)
    numbers = table.numbers(column, is_time=True)
    if codes := coded_periods(table, column, numbers, period):
        return _dates(table, column, codes, None)
    if promised and numbers.min() > 10_000 and numbers.max() < 55_000:
        milliseconds = np.round(numbers * 86_400_000).astype("timedelta64[ms]")
        dates = np.datetime64("1899-12-30") + milliseconds
        warn(
            f"{table.where(column, 0)}: {texts[0]} is read as a spreadsheet's serial number for "
            f"{dates[0].astype('datetime64[D]')}. To keep the numbers, call the column 'time'."
        )
        return dates
    if 2**53 < numbers.max() < 2**63 and all(text.isdecimal() for text in texts):
        return np.array([int(text) for text in texts])  # so that lost digits can be noticed
    return numbers


def _combine(table: Table, columns: list[Column], options: Options) -> Any:
    if len(columns) == 2 and holds_clock(columns[0]) != holds_clock(columns[1]):
        date, clock = sorted(columns, key=holds_clock)
        days = [re.sub(r"[T ]00:00:00$", "", _as_text(cell)) for cell in date.cells]
        texts = [f"{day} {_as_text(cell)}" for day, cell in zip(days, clock.cells, strict=True)]
        return _dates(table, date, texts, options.day_first)
    ordered = calendar_order(columns)
    second = (ordered or columns)[1]
    kind = (options.period or names.period_named(second.name) or "").rpartition("_")[2]
    if len(columns) == 2 and kind == "week":
        return _year_and_week(table, ordered or columns, options)
    expected = CALENDAR_PARTS[: len(columns)]
    if ordered is None and (
        len(columns) > len(CALENDAR_PARTS)
        or not all(is_number(column.cells[0]) for column in columns)
        or any(names.names_time(c.name) and names.key(c.name) not in expected for c in columns)
    ):
        raise InputError(
            f"{table.source}: several time columns must be a date and a time of day; year, month, "
            f"day and so on; or a year and a quarter, week or doy. Got {table.listing(columns)}."
        )
    columns = ordered or columns
    years = table.numbers(columns[0], is_time=True)
    if len(columns) == 2 and kind == "quarter":
        quarters = [label(cell).lower().removeprefix("q") for cell in columns[1].cells]
        texts = [f"{year:g}-Q{quarter}" for year, quarter in zip(years, quarters, strict=True)]
    elif names.key(columns[1].name) == "doy":
        counts = table.numbers(columns[1], is_time=True)
        texts = [f"{year:g}-{day:03g}" for year, day in zip(years, counts, strict=True)]
    else:
        months = Column(columns[1].name, [month_number(label(c)) or c for c in columns[1].cells])
        parts = [years, *(table.numbers(c, is_time=True) for c in [months, *columns[2:]])]
        parts += [np.full(len(years), default) for default in (0, 1, 1, 0, 0, 0)[len(parts) :]]
        template = "{:g}-{:g}-{:g} {:g}:{:02g}:{:012.9f}"
        texts = [template.format(*row) for row in zip(*parts, strict=True)]
    return _dates(table, columns[0], texts, None)


def _year_and_week(table: Table, columns: list[Column], options: Options) -> Any:
    year, week = columns
    if all(re.match(r"\d{4}", label(cell)) for cell in week.cells):  # it repeats the year
        return read_times(table, [week], options, [])
    counts = [re.sub(r"(?i)^(week|[ek]?w)k? ?", "", label(cell)) for cell in week.cells]
    years, weeks = (table.numbers(c, is_time=True) for c in (year, Column(week.name, counts)))
    return _dates(table, week, week_starts(table, columns, years, weeks, options.period), None)


def calendar_order(columns: list[Column]) -> list[Column] | None:
    """The columns, year first, if their names say that together they make up a date."""
    by_name = {names.calendar_part(column.name): column for column in columns}
    pairs = [("year", part) for part in ("quarter", "week", "doy")]
    for parts in (CALENDAR_PARTS[: len(columns)], *pairs):
        if len(columns) == len(parts) > 1 and set(by_name) == set(parts):
            return [by_name[part] for part in parts]
    return None
