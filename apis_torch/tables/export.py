"""CSV files that a spreadsheet cannot mistake for formulas."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV, with an apostrophe before any text that would start a formula.

    Numbers and dates are untouched. The index is written only if it has a name.
    """
    named = any(name is not None for name in frame.index.names)
    safe = frame.reset_index(allow_duplicates=True) if named else frame.copy()
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    header = [_as_text(str(name)) for name in safe.columns]
    safe.to_csv(path, index=False, header=header, encoding="utf-8", lineterminator="\n")


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = re.sub(r"\r\n?", "\n", cell)  # a bare CR would go unquoted and start a new row
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
