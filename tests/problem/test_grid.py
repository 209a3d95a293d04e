import datetime as dt
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apis_torch.errors import InputError
from apis_torch.problem.grid import count_steps, make_grid
from apis_torch.problem.observations import Observations

seeded = settings(
    derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)


def rows_at(times, **options):
    return Observations(times, [None] * len(times), **options)


def test_gaps_are_cut_evenly():
    grid = make_grid(rows_at([1, 1.5, 1.5, 3]), 0.6, t0=0)
    assert grid.times.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3]
    assert grid.row_index.tolist() == [2, 3, 3, 6]


def test_one_row_needs_no_step():
    assert make_grid(rows_at([4.0]), 0.1).times.tolist() == [4]


def test_times_that_differ_by_rounding_share_a_point():
    grid = make_grid(rows_at([0, 0.3, 0.1 + 0.2, 1]), math.inf)
    assert grid.row_index.tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (torch.arange(1001) * 0.01, 0.01),
        (list(torch.arange(1001) * 0.01), 0.01),
        (torch.arange(1001.0) + 3e6, 1),
        (np.cumsum(np.full(1001, 0.1)), 0.1),
        (1.7e9 + 0.001 * np.arange(1001), 0.001),
        (np.datetime64("2024-01-01T00") + np.arange(1001), 1 / 24),
    ],
    ids=["float32", "float32 list", "large float32", "summed", "epoch", "dates"],
)
def test_rounding_neither_adds_nor_loses_a_step(times, step):
    assert make_grid(rows_at(times), step).row_index.tolist() == list(range(1001))


def test_start_as_a_date_or_a_duration():
    dated = rows_at(["2024-01-02"], time_unit="hour")
    assert make_grid(dated, 12, "2024-01-01").times.tolist() == [-24, -12, 0]
    timed = rows_at([dt.timedelta(hours=1)], time_unit="minute")
    assert make_grid(timed, 30, dt.timedelta(minutes=30)).times.tolist() == [30, 60]


@pytest.mark.parametrize(
    ("times", "step", "start", "message"),
    [
        *[([0, 1], bad, None, "dt must be") for bad in (0, -1, math.nan, None, "fine", True)],
        ([0, 1], 0.1, 0.5, "lies after the first row"),
        ([0, 1], 0.1, "2024-01-01", "not dates"),
        ([0, 1], 0.1, dt.timedelta(0), "time_unit="),
        ([0, 1], 0.1, [-1, 0], "one time"),
        ([0, 1e6], 1e-7, None, r"1e\+13 steps"),
        ([1.7e9, 1.7e9 + 1e-4], 1e-8, None, "too small"),
    ],
)
def test_refusals(times, step, start, message):
    with pytest.raises(InputError, match=message):
        make_grid(rows_at(times), step, start)


def test_steps_are_counted_without_building_them():
    assert count_steps(rows_at([0, 1e6]), 1e-7) == pytest.approx(1e13, rel=1e-12)
    assert count_steps(rows_at([0, 1e6]), 5e-324) > 10**329


@seeded
@given(
    ticks=st.lists(st.integers(0, 500), min_size=1, max_size=12),
    ticks_per_step=st.integers(1, 60),
    tick=st.sampled_from([0.001, 0.1, 1 / 3, 7.0]),
    axis=st.sampled_from([(0, "f4"), (0, "f8"), (-59.895, "f8"), (1958.2, "f8"), (1.7e9, "f8")]),
)
def test_step_counts_equal_those_of_exact_arithmetic(ticks, ticks_per_step, tick, axis):
    offset, dtype = axis
    ticks = [0, *ticks]
    data = rows_at((offset + tick * np.array(ticks)).astype(dtype))
    gaps = np.diff(sorted(ticks), prepend=0).tolist()
    expected = np.cumsum([math.ceil(Fraction(gap, ticks_per_step)) for gap in gaps])
    assert make_grid(data, tick * ticks_per_step).row_index.tolist() == expected.tolist()


@seeded
@given(
    times=st.lists(st.floats(-100, 100), min_size=1, max_size=12),
    step=st.floats(0.05, 300),
    lead=st.floats(0, 10),
)
def test_any_grid_rises_in_short_steps_through_every_row(times, step, lead):
    data, start = rows_at(times), min(times) - lead
    grid = make_grid(data, step, start)
    slack = 3e-9 * step + 1e-12
    assert (grid.times.diff() > 0).all() and (grid.times.diff() <= step + slack).all()
    assert (grid.times[grid.row_index] - data.times).abs().max() <= slack
    assert abs(grid.times[0] - start) <= slack
    assert grid.row_index[-1] == len(grid.times) - 1 == count_steps(data, step, start)
