"""Whatever is written in a known way comes back; whatever else arrives is refused politely."""

import contextlib
import csv
import datetime as dt
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apis_torch.errors import InputError
from apis_torch.reading import read_observations

seeded = settings(
    derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
numbers = st.one_of(st.integers(-2000, 2000), st.floats(-1e12, 1e12))


@seeded
@given(
    rows=st.lists(st.tuples(numbers, *[st.none() | numbers] * 2), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,", " .", " ,"]),
    gap=st.sampled_from(["", "NA", "nan", "#N/A", "-"]),
    above=st.sampled_from(["", "A title\n\n", "# 3 sites, 2 years\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_come_back_exactly(rows, marks, gap, above, newline, encoding):
    separator, decimal = marks
    gap = gap or ("NA" if separator == " " else "")
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(["Time", "a", "b"])
    for row in rows:
        writer.writerow(gap if x is None else repr(x).replace(".", decimal) for x in row)
    raw = (above + text.getvalue()).replace("\n", newline).encode(encoding)
    try:
        data = read_observations(io.BytesIO(raw), values=["A", "B"])
    except InputError as error:
        assert "ambiguous" in str(error)
        data = read_observations(io.BytesIO(raw), values=["A", "B"], decimal=decimal)
    expected = np.array(sorted(rows, key=lambda row: row[0]), dtype=float)
    np.testing.assert_array_equal(np.column_stack([data.times, data.values]), expected)


@seeded
@given(
    dates=st.lists(
        st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2199, 1, 1)), min_size=1, max_size=5
    ),
    form=st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S",
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%Y",
            "%d %B %Y",
            "%a %b %d %H:%M:%S %Y",
            "%Y%m%d",
        ]
    ),
    unit=st.sampled_from(["second", "hour", "day", "year"]),
)
def test_dates_come_back_or_ask_for_their_order(dates, form, unit):
    texts = [date.strftime(form) for date in dates]
    content = "date,y\n" + "".join(f"{text},1\n" for text in texts)
    try:
        data = read_observations(io.StringIO(content), time_unit=unit)
    except InputError as error:
        assert "day_first" in str(error) and all(date.day <= 12 for date in dates)
        data = read_observations(io.StringIO(content), time_unit=unit, day_first=form[1] == "d")
    expected = sorted(dt.datetime.strptime(text, form) for text in texts)
    assert list(data.calendar.to_dates(data.times)) == expected


PIECES = [
    *',,;\t \n\n\n"#-.:/0129',
    "time",
    "date",
    "year",
    "month",
    "doy",
    "y",
    "NA",
    "Jan",
    "1e999",
]
PIECES += ["2024-01-31", "12:30", "total", "subject", "0000", "²", "\0"]


@settings(seeded, max_examples=400)
@given(
    header=st.sampled_from(["", "t,y\n", "date;y\n", "year,month,y\n", "t y\n0 1\n"]),
    pieces=st.lists(st.sampled_from(PIECES), max_size=25),
)
def test_any_text_is_read_or_refused(header, pieces):
    with contextlib.suppress(InputError):
        data = read_observations(io.StringIO(header + "".join(pieces)))
        assert data.times.isfinite().all() and not data.values.isinf().any()
