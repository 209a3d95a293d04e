"""What a column's name says about it."""

from __future__ import annotations

import re

_TIME = {"t", "time", "times", "date", "dates", "datetime", "timestamp", "epoch", "timepoint"}
_TIME |= {"zeit", "datum", "fecha", "tiempo", "temps", "jahr", "doy", "quarter"}
_UNITS = {"second", "minute", "hour", "day", "week", "month", "year"}
_UNITS |= {f"{unit}s" for unit in _UNITS}
_SHORT_UNITS = {"ms", "s", "sec", "min", "h", "hr", "hrs", "d", "y", "yr", "kyr", "ka", "utc"}
_IDENTIFIERS = {"id", "subject", "series", "patient", "animal", "individual", "participant"}
_IDENTIFIERS |= {"trial", "replicate", "run", "index", "row", "group"}
_COVARIATES = {"event", "stimulus", "dose", "input", "trials", "sd", "se", "std", "error", "flag"}
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "summe", "gesamt"}
_STATISTICS = {"median", "sd", "std", "stdev", "sem", "min", "max", "minimum", "maximum"}
_NOTES = {"note", "notes", "comment", "comments", "remark", "remarks"}


def words(name: str) -> list[str]:
    """The lower-case words of a name such as `Time (s)`, `time_s` or `TimeStamp`."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def key(name: str) -> str:
    """A name without case, spaces or underscores, for matching."""
    return re.sub(r"[\s_#]", "", name.casefold())


def without_unit(name: str) -> str:
    """`Level (m)` as `Level`."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", name)


def names_time(name: str) -> bool:
    """Whether the name says "time", perhaps with a unit, and nothing else."""
    first, *rest = words(without_unit(name)) or [""]
    if "".join([first, *rest]) in _TIME:
        return True
    return first in (_TIME | _UNITS) and set(rest) <= _TIME | _UNITS | _SHORT_UNITS | {"in"}


def mentions_time(name: str) -> bool:
    """Like `trading_day` or `decimal date`, but not a rate such as `cases_per_day`."""
    found = set(words(without_unit(name)))
    return bool(found & (_TIME | _UNITS) - {"t"}) and "per" not in found and "/" not in name


def names_date(name: str) -> bool:
    """Whether the name promises calendar dates."""
    return key(name) in {"date", "dates", "datetime", "datum", "fecha"}


def names_identifier(name: str) -> bool:
    """Like `subject` or `animal_id`."""
    return bool(words(name)) and set(words(name)) <= _IDENTIFIERS | {"no", "number"}


def names_covariate(name: str) -> bool:
    """Like `dose_mg` or `level_sd`: about the measurement rather than a measurement."""
    return bool(set(words(name)) & _COVARIATES)


def names_unit(text: str) -> bool:
    """Whether a cell under a column's name is a unit that we recognise."""
    plain = text.casefold()
    return plain in _UNITS | _SHORT_UNITS or not without_unit(plain) or "yy" in plain


def names_note(name: str) -> bool:
    """Like `Comments`."""
    return bool(set(words(name)) & _NOTES)


def names_statistic(text: str) -> bool:
    """Like `SD` or `Max`."""
    return key(text).rstrip(":.") in _STATISTICS


def names_summary(text: str) -> bool:
    """Like `Total` or `Grand total:`."""
    return len(words(text)) <= 2 and bool(set(words(text)) & _SUMMARIES)
