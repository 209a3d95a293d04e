"""NONMEM's layout, in which a row is a measurement or a dose."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from . import names
from .cells import is_missing, label
from .numerals import to_number
from .table import Column, Table

_ITEMS = {"id", "time", "dv", "amt", "evid", "mdv", "rate", "addl", "ii", "ss", "cmt", "dvid"}
_ITEMS |= {"limit", "dur", "tinf"}
_DOSE, _RESET, _RESET_AND_DOSE = 1, 3, 4  # of EVID; 0 is a measurement and 2 any other event
_MOST_DOSES = 5_000_000

Items = dict[str, Column]


class Doses(NamedTuple):
    """Each amount starts `delays` after the time of its row, and is given over its duration.

    Beside dates or clock times, delays and durations are in hours, as they are in NONMEM.
    """

    rows: np.ndarray
    delays: np.ndarray
    amounts: np.ndarray
    durations: np.ndarray


class Events(NamedTuple):
    """Which rows hold no measurement, and the doses unless AMT is only a covariate."""

    unmeasured: np.ndarray
    doses: Doses | None


def find_items(table: Table, values: list[Column], *, of_doses: bool = False) -> Items:
    """NONMEM's columns by their lower-case names, or none if this is another kind of table."""
    keys = {names.key(names.without_unit(column.name)): column for column in table.columns}
    items = {key: column for key, column in keys.items() if key in _ITEMS}
    if "amt" not in items:
        is_nonmem = "dv" in items and bool(items.keys() & {"evid", "mdv"})
    else:
        marked = of_doses or bool(items.keys() & {"dv", "evid", "mdv", "addl"})
        is_nonmem = items["amt"] not in values and (marked or _is_bare(table, items["amt"]))
    if not is_nonmem:
        return {}
    if "c" in keys and set(keys["c"].sample()) <= {"C"} and "C" in keys["c"].cells:
        kept = [row for row, cell in enumerate(keys["c"].cells) if cell != "C"]
        if not kept:
            raise InputError(f"{table.source}: every row is marked as a comment, with C.")
        warn(f"{table.source}: left out {len(table.lines) - len(kept)} row(s) marked with C.")
        table.keep(kept)
    return items


def read_events(
    table: Table, items: Items, values: list[Column], groups: list[list[int]]
) -> Events:
    """Tell doses from measurements, and refuse what cannot be honoured."""
    records = _Records(table, items, values)
    subjects = list(table.groups(items["id"]).values()) if "id" in items else groups
    records.refuse_unsupported(subjects)
    unmeasured, doses = (records["evid"] != 0) | (records["mdv"] != 0), None
    if "amt" in items and records.holds_doses(subjects, records.filled & ~unmeasured):
        if "evid" not in items:
            unmeasured |= records.doses_without_values(subjects)
        if "id" in items and any(len({items["id"].cells[i] for i in g}) > 1 for g in groups):
            name = items["id"].name
            raise InputError(
                f"{table.source} holds the doses of {len(subjects)} subjects. Read it with "
                f"read_series and series={name!r}; in the command, data.series={name}."
            )
        doses = records.doses()
    for item in ("cmt", "dvid"):
        records.refuse_several(item, np.flatnonzero(records.filled & ~unmeasured), "values")
    records.announce(Events(unmeasured, doses))
    return Events(unmeasured, doses)


def _is_bare(table: Table, amounts: Column) -> bool:
    """With nothing but ID, TIME and AMT to go by, the spelling and the empty amounts must fit."""
    spelt = {"ID", "TIME", "AMT"} <= {column.name for column in table.columns}
    return spelt and 2 * sum(map(_is_nonzero, amounts.cells)) <= len(amounts.cells)


def _is_nonzero(cell: Any) -> bool:
    return not is_missing(cell) and to_number(label(cell).replace(",", "."), ".") != 0


class _Records:
    """The items as numbers, which are 0 where a cell or the whole column is missing."""

    def __init__(self, table: Table, items: Items, values: list[Column]) -> None:
        self.table, self.items = table, items
        self._numbers = {
            item: table.numbers(column)
            for item, column in items.items()
            if item not in ("id", "time", "dv", "cmt", "dvid")
        }
        cells = [[column.cells[row] for column in values] for row in range(len(table.lines))]
        self.filled = np.array([not all(map(is_missing, row)) for row in cells])
        self.nonzero = np.array([any(map(_is_nonzero, row)) for row in cells])
        is_dose = np.isin(self["evid"], (_DOSE, _RESET_AND_DOSE))
        self.dosing = is_dose if "evid" in items else self["amt"] != 0

    def __getitem__(self, item: str) -> np.ndarray:
        return np.nan_to_num(self._numbers.get(item, np.zeros(len(self.table.lines))))

    def given(self, item: str) -> np.ndarray:
        return ~np.isnan(self._numbers.get(item, np.full(len(self.table.lines), np.nan)))

    def refuse(self, rows: np.ndarray, item: str, what: str, remedy: str) -> None:
        if rows.any():
            column, row = self.items[item], int(rows.argmax())
            raise InputError(
                f"{self.table.where(column, row)}: {what} ({column.name}="
                f"{label(column.cells[row])}) is not supported. {remedy}"
            )

    def refuse_several(self, item: str, rows: np.ndarray, what: str) -> None:
        if item in self.items and len(rows):
            cells, differs = self.items[item].cells, np.zeros(len(self.table.lines), dtype=bool)
            differs[rows] = [cells[row] != cells[rows[0]] for row in rows]
            remedy = "Give each kind a column of its own, or keep the rows of one."
            self.refuse(differs, item, f"a second kind of {what}", remedy)

    def refuse_unsupported(self, subjects: list[list[int]]) -> None:
        event, resets = self["evid"], np.isin(self["evid"], (_RESET, _RESET_AND_DOSE))
        resets[[rows[0] for rows in subjects]] = False  # there is nothing to reset yet
        self.refuse(~np.isin(event, range(5)), "evid", "this event", "Use 0, 1 or 2.")
        self.refuse(resets, "evid", "a reset", "Give each occasion an ID of its own.")
        self.refuse(self["ss"] != 0, "ss", "steady state", "List earlier doses with ADDL and II.")
        self.refuse(self["rate"] < 0, "rate", "a modelled rate or duration", "Give the rate.")
        self.refuse(self.given("limit"), "limit", "an interval", "Delete it to keep one limit.")

    def holds_doses(self, subjects: list[list[int]], measured: np.ndarray) -> bool:
        """An AMT that never changes within a subject is a covariate, unless EVID says more."""
        amounts = self["amt"]
        constant = all(np.ptp(amounts[rows]) == 0 for rows in subjects) and amounts[measured].any()
        if not constant:
            stray = (amounts != 0) & ~self.dosing
            self.refuse(stray, "amt", "an amount in a row that is no dose", "Set EVID to 1.")
            return True
        repeated = any(self.dosing[rows].sum() > 1 for rows in subjects) or self["addl"].any()
        return "evid" in self.items and bool(repeated or self.durations().any())

    def doses_without_values(self, subjects: list[list[int]]) -> np.ndarray:
        """Without EVID, the dose rows of which MDV does not say that they measure too."""
        rows = self.dosing & ~self.given("mdv")
        valued = rows & self.nonzero
        if any(valued[own].sum() > 1 for own in subjects):
            raise InputError(
                f"{self.table.where(self.items['amt'], int(valued.argmax()))}: several rows hold "
                "both a dose and a value. If they are both, add a column MDV that is 0 there. If "
                "the column holds no doses, rename it."
            )
        return rows

    def durations(self) -> np.ndarray:
        rate, stated = self["rate"], np.maximum(self["dur"], self["tinf"]).clip(min=0)
        return np.divide(self["amt"], rate, out=stated, where=rate > 0)

    def doses(self) -> Doses:
        dosing, amounts, extra = self.dosing, self["amt"], self["addl"] * self.dosing
        self.refuse(dosing & ~self.given("amt"), "amt", "a dose without an amount", "Fill it in.")
        self.refuse(dosing & (amounts < 0), "amt", "a negative dose", "Correct it.")
        odd = (extra < 0) | (extra % 1 != 0) | (extra.cumsum() > _MOST_DOSES)
        self.refuse(odd, "addl", "this number of further doses", "Correct it.")
        untimed = (extra > 0) & (self["ii"] <= 0)
        self.refuse(untimed, "addl", "a repeat without an interval", "Give it in a column II.")
        first = np.flatnonzero(dosing)
        self.refuse_several("cmt", first, "doses")
        rows = np.repeat(first, extra[first].astype(int) + 1)
        repeats = np.arange(len(rows)) - np.searchsorted(rows, rows)
        return Doses(rows, repeats * self["ii"][rows], amounts[rows], self.durations()[rows])

    def announce(self, events: Events) -> None:
        table, parts = self.table, []
        if events.doses and len(events.doses.rows):
            infusions = np.count_nonzero(events.doses.durations)
            kinds = f", {infusions} of them infusions" if infusions else ""
            parts.append(
                f"{self.items['amt'].name!r} gives {len(events.doses.rows)} dose(s){kinds}"
            )
            if "time" in self.items:
                times = np.array([label(cell) for cell in self.items["time"].cells])
                sampled = self.nonzero & ~events.unmeasured
                if (self.dosing[:-1] & sampled[1:] & (times[1:] == times[:-1])).any():
                    parts.append("a sample at a dose's time counts as taken before it")
        elif "amt" not in self.items and self.dosing.any():
            parts.append("its doses are not read, as there is no column AMT")
        if (self.filled & events.unmeasured).any():
            parts.append(f"{events.unmeasured.sum()} row(s) are no measurements")
        if (lost := self.nonzero & events.unmeasured).any():
            parts[-1] += f", though {table.line_word} {table.lines[lost.argmax()]} has a value"
        if parts:
            warn(f"{table.source} is read in NONMEM's layout: {'; '.join(parts)}.")
