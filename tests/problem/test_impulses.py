"""Doses: on the grid, in saved data, and against a Kalman smoother that is told of them by hand."""

import io
import itertools
import math

import pytest
import torch
from exactness import ERRORS, F64, assert_exact
from numpy.testing import assert_allclose
from oracles import kalman
from torch.distributions import Normal

import apis_torch as apis
from apis_torch.problem.grid import count_steps, make_grid

RATE, NOISE, ERROR, START_STD = 0.4, 0.5, 0.6, 0.3
TIMES, VALUES = [0.5, 1.0, 1.5, 2.0, 3.0], [2.7, 2.0, math.nan, 4.4, 2.5]
# Before the first row, twice at a row, between rows, at the last row, and after it.
DOSES = [(0.0, 3.0), (1.0, 1.0), (1.0, 0.5), (1.7, 2.0), (3.0, 4.0), (3.6, 1.0)]
STEPS = [0.25, 0.1]


class Drug(apis.Model):
    def __init__(self, noise=NOISE, start_std=START_STD):
        super().__init__()
        self.noise, self.start_std = noise, start_std

    def initial(self):
        start = torch.zeros(1, dtype=F64)
        return Normal(start, self.start_std) if self.start_std else start

    def drift(self, t, x, inputs):
        return inputs["dose"] - RATE * x

    def diffusion(self, t, x):
        return self.noise

    def observation(self, t, x):
        return Normal(x, ERROR)


def impulses(doses=DOSES):
    return apis.Input(*zip(*doses, strict=True), "impulse")


def dosed(doses=DOSES, times=TIMES):
    return apis.Observations(times, VALUES[: len(times)], inputs={"dose": impulses(doses)})


def given(data, dt=math.inf, t0=None):
    """The amount that the drift is handed in each step, by the time at which the step begins."""
    grid = make_grid(data, dt, t0).times
    amounts = data.input_over_steps("dose", grid) * grid.diff()
    return {t: round(a, 9) for t, a in zip(grid.tolist(), amounts.tolist(), strict=False) if a}


def exact(dt, times=TIMES, values=VALUES, noise=NOISE, start_std=START_STD):
    knots = sorted({*times, *(t for t, _ in DOSES if t < times[-1])})
    grid = [
        a + (b - a) * k / count
        for a, b in itertools.pairwise(knots)
        for count in [math.ceil((b - a) / dt - 1e-9)]
        for k in range(count)
    ] + knots[-1:]
    amounts = [sum(amount for when, amount in DOSES if when == t) for t in grid[:-1]]
    points = torch.tensor(grid, dtype=F64)
    return kalman(
        points,
        [grid.index(t) for t in times],
        values,
        initial_mean=0.0,
        initial_cov=start_std**2,
        drift_matrix=-RATE,
        drift_offset=(torch.tensor(amounts, dtype=F64) / points.diff())[:, None],
        diffusion=noise,
        observation_matrix=1.0,
        observation_cov=ERROR**2,
    )


@pytest.mark.parametrize("dt", STEPS)
def test_smoothing_agrees_with_kalman(dt, smooth):
    assert_exact(smooth(Drug(), dosed(), dt=dt), exact(dt))


@pytest.mark.parametrize("dt", STEPS)
def test_the_baselines_agree_with_kalman(dt):
    truth, linear = exact(dt), apis.baselines.kalman(Drug(), dosed(), dt=dt)
    assert linear.log_evidence == pytest.approx(truth.log_evidence.item(), abs=1e-8)
    assert_allclose(linear.mean, truth.mean, atol=1e-8)
    for baseline in (apis.baselines.filter_smoother, apis.baselines.ffbsi):
        post = baseline(Drug(), dosed(), dt=dt, particles=2000, seed=0)
        assert post.log_evidence_error < 0.1
        assert abs(post.log_evidence - truth.log_evidence) < ERRORS * post.log_evidence_error
        assert ((post.mean - truth.mean).abs() < ERRORS * post.mean_error).all()


@pytest.mark.parametrize("dt", STEPS)
def test_a_simulation_without_noise_follows_the_prior_mean(dt):
    path = apis.simulate(Drug(0.0, 0.0), TIMES, dt=dt, inputs={"dose": impulses()}, seed=0)
    assert_allclose(path.states, exact(dt, values=[math.nan] * 5).mean, atol=1e-12)


@pytest.mark.parametrize("dt", STEPS)
def test_a_forecast_gets_the_dose_at_the_last_row_and_those_after(dt, smooth):
    post = smooth(Drug(), dosed(), dt=dt)
    ahead = post.forecast([4.0], particles=4000, seed=0)
    truth = exact(dt, [*TIMES, 4.0], [*VALUES, math.nan])
    error = truth.std[-1] / math.sqrt(4000) + post.mean_error[-1].cpu()
    assert (ahead.mean[0].cpu() - truth.mean[-1]).abs() < ERRORS * error
    assert (ahead.std[0].cpu() - truth.std[-1]).abs() < ERRORS * error


def test_series_of_one_batch_have_their_own_doses(smooth_many):
    posts = smooth_many(Drug(), {"short": dosed([(0.7, 9.0)], TIMES[:2]), "long": dosed()}, dt=0.25)
    assert_exact(posts["long"], exact(0.25))
    assert posts["short"].times[0] == 0.5


@pytest.mark.parametrize("dt", [math.inf, 0.3, 0.01])
def test_each_amount_falls_in_the_step_that_begins_at_its_time(dt):
    assert given(dosed(), dt) == {0.0: 3.0, 1.0: 1.5, 1.7: 2.0}
    grid = make_grid(dosed(), dt)
    assert grid.times[grid.row_index].tolist() == TIMES
    assert count_steps(dosed(), dt) == len(grid.times) - 1


def test_an_amount_of_zero_leaves_the_grid_alone():
    assert make_grid(dosed([(-5.0, 0.0), (0.7, 0.0)]), math.inf).times.tolist() == TIMES


@pytest.mark.parametrize("time", [0.1 + 0.2, 0.3 - 1e-16, torch.tensor([0.3])])
def test_rounding_neither_adds_a_step_nor_moves_a_dose_before_its_row(time):
    inputs = {"dose": apis.Input(time, [2.0], "impulse")}
    assert given(apis.Observations([0, 0.3, 1], [1, 1, 1], inputs=inputs)) == {0.3: 2.0}
    ending = apis.Observations([0, 0.3], [1, 1], inputs=inputs)
    assert (given(ending), given(ending.extended([1]), t0=0.3)) == ({}, {0.3: 2.0})


def test_a_row_sees_the_amount_given_at_its_time():
    assert dosed().input_at_rows("dose").tolist() == [0, 1.5, 0, 0, 4]


def test_a_dose_before_t0_is_refused():
    assert given(dosed(), t0=-1)[0.0] == 3
    with pytest.raises(apis.InputError, match="after the first impulse, at 0"):
        make_grid(dosed(), 0.1, t0=0.5)


def test_an_unknown_amount_is_refused():
    with pytest.raises(apis.InputError, match="at time 2 has no amount"):
        apis.Input([1, 2], [1, None], "impulse")


def test_dated_doses_keep_their_amounts_in_any_unit():
    doses = apis.Input(["2024-01-01 20:00", "2024-01-02 09:00"], [5, 7], "impulse")
    rows = ["2024-01-02 08:00", "2024-01-02 10:00"]
    data = apis.Observations(rows, [1, 2], inputs={"dose": doses}, time_unit="hour")
    assert given(data) == {-12.0: 5.0, 1.0: 7.0}


@pytest.mark.parametrize(
    ("plan", "expected"),
    [
        ([(3.5, 9.0)], {3.0: 4.0, 3.5: 9.0}),
        ([(3.0, 0.0)], {}),
        ([*DOSES, (3.8, 2.0)], {3.0: 4.0, 3.6: 1.0, 3.8: 2.0}),
    ],
)
def test_a_forecast_takes_another_plan(plan, expected):
    assert given(dosed().extended([4], {"dose": impulses(plan)}), t0=3) == expected


def test_a_forecast_cannot_add_a_dose_to_the_past():
    with pytest.raises(apis.InputError, match=r"impulse at 2\.5, before the last row"):
        dosed().extended([4], {"dose": impulses([(2.5, 1.0)])})


def test_doses_survive_a_safe_load():
    def reloaded(data):
        torch.save(data.to_state(), buffer := io.BytesIO())
        buffer.seek(0)
        return apis.Observations.from_state(torch.load(buffer, weights_only=True))

    assert given(reloaded(dosed())) == given(dosed())
    assert given(reloaded(dosed().extended([4])), t0=3) == {3.0: 4.0, 3.6: 1.0}
