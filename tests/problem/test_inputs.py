import datetime as dt

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from apis_torch.errors import InputError
from apis_torch.problem.inputs import Input
from apis_torch.problem.observations import Observations


def with_input(source, times=(0, 1, 2), values=(1, 1, 1), **options):
    return Observations(times, values, inputs={"u": source}, **options)


def over(data, grid):
    return data.input_over_steps("u", torch.tensor(grid, dtype=torch.float64))


def test_a_pulse_shorter_than_a_step_keeps_its_area():
    pulse = Input([0, 0.7, 0.701, 2], [0, 1000, 0, 0])
    assert_allclose(over(with_input(pulse), [0, 0.5, 1, 2]), [0, 2, 0])


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_step_averages_match_a_fine_midpoint_rule(interpolation):
    generator = np.random.default_rng(0)
    # Knots and grid points lie on the fine mesh, where the rule is exact.
    knots = np.r_[0, np.sort(generator.choice(np.arange(1, 2000), 30, replace=False)), 2000] / 1000
    levels = generator.normal(size=32)
    middles = (np.arange(2000) + 0.5) / 1000
    held = levels[np.searchsorted(knots, middles) - 1]
    fine = held if interpolation == "hold" else np.interp(middles, knots, levels)
    data = with_input(Input(knots[::-1], levels[::-1], interpolation))
    assert_allclose(over(data, np.linspace(0, 2, 9)), fine.reshape(8, -1).mean(1), atol=1e-12)


def test_row_values_are_sorted_with_the_rows_and_held():
    data = with_input([30, 10, 20], times=[2, 0, 1])
    assert data.input_at_rows("u").tolist() == [10, 20, 30]
    assert over(data, [0, 0.5, 1.5, 2]).tolist() == [10, 15, 20]


def test_repeated_times_keep_their_own_values():
    data = with_input([1, 2, 3], times=[0, 0, 1])
    assert data.input_at_rows("u").tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="'u' is both 1 and 2 at time 0.*impulse"):
        assert over(data, [0, 1]).tolist() == [2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_a_jump_written_as_two_values_at_one_time_loses_nothing(interpolation):
    jump = Input([0, 1, 1, 2], [3, 3, 5, 5], interpolation)
    assert over(with_input(jump), [0, 1, 2]).tolist() == [3, 5]


@pytest.mark.parametrize("source", [4, [4, 4, 4]])
def test_a_constant_also_holds_before_the_first_row(source):
    assert over(with_input(source), [-1, 0, 2]).tolist() == [4, 4]


def test_a_row_on_a_jump_gets_the_new_value_despite_rounding():
    data = with_input(Input([0, 0.1 + 0.2, 1], [0, 5, 5]), times=[0, 0.3, 1])
    assert data.input_at_rows("u").tolist() == [0, 5, 5]


def test_only_rows_that_observe_need_a_value():
    assert with_input([1, None, 3], values=[1, None, 1]).input_at_rows("u").isfinite().all()
    with pytest.raises(InputError, match="'u' is missing at time 1"):
        with_input([1, None, 3]).input_at_rows("u")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Input([0, 1.5], [1, 1]), "'u' ends at 1.5.*until 2"),
        (Input([0.5, 2], [1, 1]), "'u' starts at 0.5"),
        ([1, None, 3], "'u' is missing just after time 1"),
        ([1, 2], "each of the 3 rows"),
        (["a", "b", "c"], "levels="),
        ([1, np.inf, 3], "infinite"),
        (Input(["2024-01-01"], [1]), "'u' has dates"),
        (Input([dt.timedelta(0)], [1]), "'u' has durations.*time_unit="),
    ],
)
def test_refusals_name_the_input(source, message):
    with pytest.raises(InputError, match=message):
        over(with_input(source), [0, 1, 2])


def test_an_unknown_name_lists_the_known():
    with pytest.raises(InputError, match=r"'dose'.*'u'"):
        with_input(1).input_at_rows("dose")


def test_dates_meet_across_zones():
    ramp = Input(["2024-01-01T00:00Z", "2024-01-01T10:00Z"], [0, 10], "linear")
    data = with_input(ramp, ["2024-01-01T03:00+02:00"], [1], time_unit="minute")
    assert_allclose(data.input_at_rows("u"), [1])


def test_durations_take_the_unit_of_the_data():
    ramp = Input([dt.timedelta(0), dt.timedelta(minutes=120)], [0, 120], "linear")
    assert_allclose(with_input(ramp, time_unit="hour").input_at_rows("u"), [0, 60, 120])


def test_a_forecast_holds_the_last_value_until_its_first_row():
    data = with_input([1, 2, 3])
    assert over(data.extended([4, 5], {"u": [7, 7]}), [2, 4, 5]).tolist() == [3, 7]
    with pytest.raises(InputError, match="'u' is needed at the forecast times"):
        over(data.extended([4]), [2, 4])
