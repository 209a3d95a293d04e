"""Numbers as text, with either decimal mark and with grouped thousands."""

from __future__ import annotations

import re

_PLAIN = str.maketrans("−–－＋．，\u00a0\u202f\u2009'’", "---+.,     ")
SIGNS = {"<": -1, "≤": -1, "＜": -1, ">": 1, "≥": 1, "＞": 1}
_TRUTH = {"true": 1.0, "false": 0.0}
_GROUPED_OR_NOT = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:e[+-]?\d+|d[+-]\d+)?", re.IGNORECASE)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SIMPLE = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")  # most cells, read several times faster
_QUANTITY = re.compile(r"[<>≤≥~≈$€£¥]? ?[-+−]?[\d.,]*\d(?: ?[%‰$€£¥]| ?°[CF]?| [^\s\d]{1,6})?")
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)


def to_number(text: str, decimal: str) -> float | None:
    """The value of `text` with this decimal mark, or None if it has none."""
    if decimal == "." and _SIMPLE.fullmatch(text):
        return float(text)
    plain = text.translate(_PLAIN).lower()
    if _NUMBER[decimal].fullmatch(plain):
        plain = plain.replace("," if decimal == "." else ".", "").replace(" ", "")
        return float(plain.replace(",", ".").replace("d", "e"))
    return float("inf") if _INFINITY.fullmatch(plain) else _TRUTH.get(plain)


def is_numeral(text: str) -> bool:
    """Whether `text` is a number with one decimal mark or the other."""
    return to_number(text, ".") is not None or to_number(text, ",") is not None


def split_limit(text: str) -> tuple[int, str]:
    """`<0.5` as -1 and `0.5`; text that is no limit as 0 and itself."""
    if text[:1] in SIGNS and is_numeral(number := text[1:].removeprefix("=").lstrip()):
        return SIGNS[text[0]], number
    return 0, text


def is_quantity(text: str) -> bool:
    """Like 5%, <0.1 or 3.2 kg: not a number as it stands, but surely a measurement."""
    return bool(_QUANTITY.fullmatch(text))


def proven_mark(text: str) -> str | None:
    """The decimal mark that `text` can only be read with, if any."""
    marks = [mark for mark in ".," if to_number(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def is_ambiguous(text: str) -> bool:
    """Like 1,234 or 1.234: a fraction in one country and a thousand times more in the next."""
    return bool(_GROUPED_OR_NOT.fullmatch(text.translate(_PLAIN)))
