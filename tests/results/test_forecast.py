"""Forecasts, against Kalman's smoother on data with empty rows added."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import kalman_of
from small_problems import (
    F64,
    STEADY,
    Spring,
    Walk,
    assert_gaussian,
    dated_posterior,
    effective,
    quick,
    spring_data,
    spring_posterior,
)
from torch.distributions import Normal, Poisson

import apis_torch as apis
from apis_torch.results import continuing

TIMES = [2.0, 2.3, 3.0, 6.0]
VIEW = torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=F64)


def assert_agrees_with_kalman(post, forecast, error=0.6, inputs=STEADY):
    data = post.data
    values = torch.cat([data.values, torch.full((len(forecast.times), 2), math.nan)])
    longer = apis.Observations(torch.cat([data.times, forecast.times]), values, inputs=inputs)
    exact = kalman_of(Spring(), longer, 0.1)
    points = (exact.times[:, None] - forecast.times).abs().argmin(0)
    count = 1 / (1 / effective(post) + 1 / forecast.paths.shape[1])
    assert_gaussian(forecast, exact.mean[points], exact.std[points], count)
    variance = (VIEW @ exact.covariance[points] @ VIEW.T).diagonal(dim1=1, dim2=2) + error**2
    assert_gaussian(forecast.observations, exact.mean[points] @ VIEW.T, variance.sqrt(), count)


def test_means_and_bands_agree_with_kalman():
    post = spring_posterior()
    forecast = post.forecast(TIMES[::-1], particles=40_000, seed=0)
    assert forecast.times.tolist() == TIMES and forecast.reliable and not forecast.warnings
    assert_agrees_with_kalman(post, forecast)


def test_it_needs_no_kept_paths_and_works_in_blocks(monkeypatch):
    monkeypatch.setattr(continuing, "_ROLLOUT_BYTES", 2**20)
    post = quick(Spring(), spring_data(), dt=0.1, particles=20_000, keep_paths=0)
    forecast = post.forecast(TIMES, seed=0)
    assert forecast.paths.shape == (4, 10_000, 2)
    assert_agrees_with_kalman(post, forecast)


def test_inputs_drive_the_states_and_set_the_noise():
    past = {"force": [0.0, 1.0, 0.0, 2.0], "error": [0.6, 0.7, 0.8, 0.9]}
    future = {"force": [-3.0, 4.0, 0.0], "error": [0.1, 1.0, 3.0]}
    post = quick(Spring(), spring_data(inputs=past), dt=0.1, particles=20_000)
    forecast = post.forecast(TIMES[1:], inputs=future, seed=0)
    both = {name: past[name] + future[name] for name in past}
    assert_agrees_with_kalman(post, forecast, torch.tensor(future["error"])[:, None], both)


def test_an_input_left_out_is_named_even_if_the_model_has_a_default():
    class Pushed(Walk):
        def drift(self, t, x, inputs):
            return inputs.get("force", 0.0) - x

    post = quick(Pushed(), apis.Observations([0, 1], [0.0, 1.0], inputs={"force": [1.0, 2.0]}))
    with pytest.raises(apis.InputError, match=r"'force'.*inputs="):
        post.forecast([3.0])


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_go_in_and_come_out(zone):
    post, dates = dated_posterior(zone)
    forecast = post.forecast(["2021-03-30", "2021-04-02"], seed=0)
    frame = forecast.to_dataframe([0.5])
    assert list(frame)[1:] == ["x_mean", "x_std", "x_q50", "y_obs_mean", "y_obs_std", "y_obs_q50"]
    assert list(frame["time"]) == [dates[-1] + pd.Timedelta(days=n) for n in (1, 4)]
    assert np.array_equal(frame["y_obs_std"], forecast.observations.std[:, 0])
    assert "2021-04-02" in str(forecast)


def test_the_scheme_of_the_posterior_goes_on():
    post = quick(Walk(), apis.Observations([0, 1], [3.0, 3.0]), dt=1.0, scheme="heun")
    paths = post.forecast([1, 2], seed=0).paths[..., 0]
    rest = paths[1] - (1 - 0.5 + 0.5**2 / 2) * paths[0]  # Euler's factor would be 0.5
    assert abs(rest.mean()) < 5 * 0.75 / 100 and abs(rest.std() / 0.75 - 1) < 5 / math.sqrt(2e4)


def test_a_seed_repeats_it_and_leaves_the_generator():
    post, before = spring_posterior(), torch.get_rng_state()
    first, second, other = (post.forecast(3.0, particles=50, seed=s) for s in (1, 1, 2))
    assert first.observations.draws.equal(second.observations.draws)
    assert not first.paths.equal(other.paths) and torch.get_rng_state().equal(before)


class Fragile(Walk):
    def drift(self, t, x):
        return torch.where((t > 1.5) & (x < 0), math.nan, -x)


def test_dead_paths_are_left_out_and_reported():
    post = quick(Fragile(), apis.Observations([0, 1], [0.0, 0.0]))
    forecast = post.forecast([3.0], seed=0)
    assert post.reliable and not forecast.reliable and forecast.paths.isfinite().all()
    assert f"{10_000 - forecast.paths.shape[1]} of 10000 forecast paths died" in str(forecast)
    assert forecast.plot().texts[0].get_text() == "NOT RELIABLE"
    with pytest.raises(apis.SamplingError, match="broken down"):
        post.forecast([60.0], particles=100, seed=0)


def test_paths_on_which_the_likelihood_is_undefined_are_left_out_and_reported():
    post = quick(Walk(lambda x: Poisson(x + 1.5)), apis.Observations([0, 1], [3, 3]))
    forecast = post.forecast([9.0], seed=0)
    assert forecast.observations.draws.isfinite().all() and (forecast.paths >= -1.5).all()
    assert not forecast.reliable and "observation()" in forecast.warnings[-1]
    with pytest.raises(apis.SamplingError, match="every forecast path"):
        post.forecast(range(2, 500), particles=1, seed=0)


def test_doubt_about_the_posterior_carries_over():
    post = dataclasses.replace(spring_posterior(), reliable=False, warnings=["Raise particles."])
    forecast = post.forecast([3.0], particles=10)
    assert not forecast.reliable and forecast.warnings == ["Raise particles."]


def test_a_single_row_needs_a_step():
    post = quick(Walk(lambda x: Normal(x, 1.0)), apis.Observations([0.0], [1.0]))
    with pytest.raises(apis.InputError, match="dt="):
        post.forecast([1.0])
    assert post.forecast([1.0], dt=0.1, particles=10).mean.shape == (1, 1)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1.0], {}, "must follow the last row"),
        ([], {}, "forecast times"),
        (["2020-01-01"], {}, "not dates"),
        ([3.0], {"particles": 0}, "particles"),
        ([3.0], {"particles": 10**10}, "GB"),
        ([3.0], {"dt": -1}, "dt must be"),
        ([3.0], {"inputs": [1.0]}, "inputs must map"),
        ([1e9], {}, "Raise dt"),
    ],
)
def test_bad_requests_are_refused(times, options, message):
    with pytest.raises(apis.InputError, match=message):
        spring_posterior().forecast(times, **options)
