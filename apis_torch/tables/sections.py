"""Where one table of a file ends and the next begins."""

from __future__ import annotations

from itertools import groupby, pairwise

from .cells import Row, is_blank, is_data, is_text


def split_sections(rows: list[Row]) -> list[list[Row]]:
    """Cut before each new header that a blank line or a title sets off from the data above."""
    plain = [i for i, row in enumerate(rows) if not row.comment]
    runs = [list(run) for _, run in groupby(plain, lambda i: _has_data(rows[i]))]
    cuts, header = [0], list[Row]()
    for run, following in pairwise(runs):
        if _has_data(rows[run[0]]):
            continue
        texts = [rows[i] for i in run if any(map(is_text, rows[i].cells))]
        # The same header again, and nothing else, is a new page of the same table.
        is_new = not all(any(row.cells == old.cells for old in header) for row in texts)
        if run is runs[0]:
            header = texts
        elif is_new and len(run) > 1 and any(_heads(row, rows[following[0]]) for row in texts):
            cuts.append(run[0])
            header = texts
    return [rows[start:end] for start, end in pairwise([*cuts, len(rows)])]


def _has_data(row: Row) -> bool:
    return any(map(is_data, reversed(row.cells)))  # dates come first, and are slow to tell


def _heads(row: Row, record: Row) -> bool:
    """Whether `row` has a name over each number of `record`, but perhaps the first."""
    numbers = [i for i, cell in enumerate(record.cells) if i and is_data(cell)]
    named = [i < len(row.cells) and not is_blank(row.cells[i]) for i in numbers]
    return bool(numbers) and all(named) and any(is_text(row.cells[i]) for i in numbers)
