import datetime as dt
import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from apis_torch.errors import InputError
from apis_torch.problem.inputs import Input
from apis_torch.problem.observations import Observations


@pytest.mark.parametrize(
    "values",
    [
        [None, 2, 3],
        [pd.NA, 2, 3],
        np.ma.masked_equal([-1, 2, 3], -1),
        np.array([3, 2, np.nan])[::-1],
        torch.tensor([[math.nan], [2], [3]], requires_grad=True),
        pd.Series([None, 2, 3], dtype="Int64"),
    ],
)
def test_any_container_is_sorted_stably_into_float64(values):
    data = Observations([1, 1, 0], values)
    assert data.times.dtype == data.values.dtype == torch.float64
    assert data.times.tolist() == [0, 1, 1]
    assert_array_equal(data.values, [[3], [math.nan], [2]])


def test_the_arrays_given_are_copied():
    times, values = np.array([0.0, 1.0]), torch.ones(2, dtype=torch.float64)
    data = Observations(times, values)
    times[:], values[:] = 9, 9
    assert (data.times.tolist(), data.values.tolist()) == ([0, 1], [[1], [1]])


def test_names_and_summary():
    data = Observations([0, 2], pd.DataFrame({"a": [1, None], "b": [3, 4]}), inputs={"dose": 1})
    assert repr(data) == "Observations(2 rows from 0 to 2; values: a, b; 1 missing; inputs: dose)"


@pytest.mark.parametrize(
    ("unit", "length"),
    [(None, 7), ("second", 604800), ("Hours", 168), ("week", 1), ("year", 7 / 365.25)],
)
def test_dates_count_from_the_earliest(unit, length):
    data = Observations([dt.date(2024, 3, 3), dt.date(2024, 2, 25)], [1, 2], time_unit=unit)
    assert data.times.tolist() == pytest.approx([0, length], rel=1e-15)


def test_dates_return_in_their_zone():
    dates = pd.date_range("2024-10-26", periods=4, tz="Europe/Amsterdam")
    data = Observations(dates, range(4), time_unit="hour")
    assert data.times.tolist() == [0, 24, 49, 73]
    assert list(map(str, data.calendar.to_dates(data.times))) == list(map(str, dates))


@pytest.mark.parametrize(
    ("times", "values", "options", "message"),
    [
        ([], [], {}, "J ≥ 1"),
        ([0, math.nan], [1, 2], {}, "finite times.*position 1"),
        ([0, 1], [1, math.inf], {}, "at time 1 is infinite"),
        ([0, 1, 2], np.ones((2, 3)), {}, "transpose"),
        ([0, 1], [[1, 2], [3]], {}, "differ in length"),
        ([0, 1], [1j, 2], {}, "real numbers"),
        ([0, 1], [1, 2], {"names": ["a", "b"]}, "one per channel"),
        ([0, 1], [1, 2], {"time_unit": "month"}, "time_unit must be"),
        ([0, 1], [1, 2], {"inputs": [1, 2]}, "map names"),
        ([dt.date(2024, 1, 1), None], [1, 2], {}, "missing, at position 1"),
        ([dt.timedelta(0), 5], [1, 2], {}, "Only some"),
    ],
)
def test_refusals(times, values, options, message):
    with pytest.raises(InputError, match=message):
        Observations(times, values, **options)


def test_forecast_rows_count_like_the_data():
    dated = Observations(["2024-01-01", "2024-01-02"], [1, 2], time_unit="hour")
    future = dated.extended(["2024-01-03"])
    assert future.times.tolist() == [48] and future.values.isnan().all()
    with pytest.raises(InputError, match="follow the last row, at 2024-01-02"):
        dated.extended([12])
    timed = Observations([dt.timedelta(hours=1)], [1], time_unit="minute")
    assert timed.extended([dt.timedelta(hours=2)]).times.tolist() == [120]


def test_state_survives_a_safe_load():
    dates = pd.date_range("2024-01-01", periods=3, tz="Asia/Tokyo", name="when")
    inputs = {"a": 1.5, "b": [1, 2, 3], "c": Input(dates[::2], [0, 4], "linear")}
    data = Observations(dates, [1, None, 3], names=["level"], inputs=inputs, time_unit="hour")
    buffer = io.BytesIO()
    torch.save(data.to_state(), buffer)
    buffer.seek(0)
    loaded = Observations.from_state(torch.load(buffer, weights_only=True))
    assert (repr(loaded), loaded.calendar, loaded.time_name) == (repr(data), data.calendar, "when")
    assert_array_equal(loaded.values, data.values)
    assert [loaded.input_at_rows(name).tolist() for name in "abc"] == [
        [1.5] * 3,
        [1, 2, 3],
        [0, 2, 4],
    ]


def test_limits_are_sorted_with_the_rows_and_cleared_where_nothing_was_measured():
    data = Observations([2, 1, 0], [[1, 2], [None, 4], [5, 6]], censored=[[-1, 0], [1, 1], [0, 0]])
    assert data.censored.dtype == torch.int8
    assert data.censored.tolist() == [[0, 0], [0, 1], [-1, 0]]
    assert repr(data).endswith("1 missing; 2 censored)")
    assert Observations([0, 1], [None, 1], censored=[None, 0]).censored is None
    assert data.extended([3]).censored is None


def test_limits_are_saved_and_a_state_without_them_opens():
    state = Observations([0, 1], [1, 2], censored=[0, -1]).to_state()
    assert Observations.from_state(state).censored.tolist() == [[0], [-1]]
    del state["censored"], state["past_until"]
    assert Observations.from_state(state).censored is None


@pytest.mark.parametrize(
    ("censored", "message"),
    [
        ([0, 2], "got 2 at position 1"),
        ([None, 0], "got nan at position 0"),
        ([True, False], "does not say which"),
        ([[0, 1]], r"shape of the values, \(2, 1\)"),
        (["<", ""], "numbers for censored"),
    ],
)
def test_bad_limits_are_refused(censored, message):
    with pytest.raises(InputError, match=message):
        Observations([0, 1], [1, 2], censored=censored)


NANO = [f"2024-01-01 10:00:00.000000{digits}" for digits in ("998", "999")]
NANO += ["2024-01-01 10:00:00.000001005"]


@pytest.mark.parametrize(
    "dates", [NANO, np.array(NANO, "datetime64[ns]"), pd.DatetimeIndex(NANO, tz="Asia/Tokyo")]
)
def test_nanoseconds_are_kept(dates):
    data = Observations(dates, [1, 2, 3], time_unit="second")
    assert data.times.tolist() == pytest.approx([0, 1e-9, 7e-9], rel=1e-12, abs=0)
    calendar = Observations.from_state(data.to_state()).calendar
    assert calendar.to_dates(data.times).equals(pd.DatetimeIndex(dates))


@pytest.mark.parametrize("times", [["2000-01-01", *NANO[:2]], 17 * 10**17 + np.arange(3)])
def test_times_that_float64_cannot_tell_apart_draw_a_warning(times):
    with pytest.warns(UserWarning, match="count as the same time"):
        Observations(times, [1, 2, 3])
