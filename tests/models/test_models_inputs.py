"""The catalogue on doses, on an error column for each channel, and on decimal years."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from commands import apis as command
from commands import posterior, result
from exactness import assert_exact
from numpy.testing import assert_allclose
from oracles import kalman, kalman_of

import apis_torch as apis
from apis_torch import models

RATES = {"absorption": 1.5, "elimination": 0.2, "clearance": 0.5}
DOSES = {0.0: 4.0, 3.0: 2.0}
TIMES = np.array([1.0, 2.0, 3.0, 4.0, 6.0])


def oral(doses, times=TIMES):
    """The Bateman function, summed over the doses."""
    ka, ke, clearance = RATES.values()
    since = np.maximum(times[:, None] - np.array(list(doses)), 0)
    curves = np.exp(-ke * since) - np.exp(-ka * since)
    return ka * ke / (clearance * (ka - ke)) * curves @ np.array(list(doses.values()))


def dosed(doses=DOSES):
    amounts = apis.Input(list(doses), list(doses.values()), "impulse")
    return apis.Observations(TIMES, oral(doses), inputs={"AMT": amounts})


def curve(model, data, times=TIMES):
    path = apis.simulate(model, times, dt=0.01, inputs=data.inputs, scheme="heun", seed=0)
    return np.interp(times, path.times, path.states[:, 0])


@pytest.mark.parametrize("dose_into", [None, "depot"])
def test_repeated_oral_doses_add_up(dose_into):
    model = models.OneCompartment(dose="AMT", dose_into=dose_into, noise=0, **RATES)
    assert model.state_names == ("concentration", "depot")[: 2 if dose_into else 1]
    assert_allclose(curve(model, dosed()), oral(DOSES), rtol=1e-4)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("dose_into", [None, "depot"])
def test_all_of_each_dose_arrives_in_long_euler_steps(dose_into, compile):
    rates = {"absorption": 1.5, "elimination": 1e-9, "clearance": 1e-9}
    model = models.OneCompartment(dose="AMT", dose_into=dose_into, noise=0, **rates)
    path = apis.simulate(model, [30], dt=0.5, inputs=dosed().inputs, seed=0, compile=compile)
    assert path.states[1, 0] > 0 and path.states[-1, 0].item() == pytest.approx(6, rel=1e-6)


def test_subjects_have_their_own_numbers_of_doses():
    plans = {"placebo": {0.0: 0.0}, "two": DOSES, "one": {0.5: 3.0}}
    series = {name: dosed(doses) for name, doses in plans.items()}
    model = models.OneCompartment.from_data(series, noise=1e-6, **RATES)
    posts = apis.smooth_many(model, series, dt=0.05, t0=0, scheme="heun", particles=50, seed=0)
    for name, post in posts.items():
        assert_allclose(np.interp(TIMES, post.times, post.mean[:, 0]), oral(plans[name]), atol=1e-3)


def test_an_infusion_goes_into_the_blood():
    with pytest.warns(UserWarning, match="NONMEM|dose_into='blood'") as caught:
        data = apis.read_observations(io.StringIO("TIME,AMT,RATE,DV\n0,6,2,.\n6,0,0,1\n"))
        model = models.OneCompartment.from_data(data, noise=0, **RATES)
    assert len(caught) == 2 and not any("absorption" in n for n, _ in model.named_parameters())
    level = 2 / 0.5 * -np.expm1(-0.2 * np.minimum(TIMES, 3))
    assert_allclose(curve(model, data), level * np.exp(-0.2 * np.maximum(TIMES - 3, 0)), rtol=1e-4)
    with pytest.raises(apis.InputError, match="holds infusions"):
        curve(models.OneCompartment(dose="AMT"), data)


@pytest.mark.parametrize("start_std", [0.0, 0.3])
def test_a_depot_is_smoothed_exactly(start_std, smooth):
    model = models.OneCompartment.from_data(
        dosed(), dose_into="depot", start_std=start_std, **RATES
    )
    post, exact = smooth(model, dosed(), dt=0.1), kalman_of(model, dosed(), 0.1)
    assert post.reliable
    assert abs(post.log_evidence - exact.log_evidence) < 5 * post.log_evidence_error + 1e-4
    assert ((post.mean.cpu() - exact.mean).abs() <= 5 * post.mean_error.cpu() + 1e-5).all()


def test_a_forecast_absorbs_earlier_doses_and_planned_ones():
    doses = {0.0: 4.0, 5.5: 2.0}
    model = models.OneCompartment(dose="AMT", noise=1e-6, **RATES)
    post = apis.smooth(model, dosed(doses), dt=0.05, scheme="heun", particles=50, seed=0)
    ahead = post.forecast([7, 9], inputs={"AMT": apis.Input([8], [1], "impulse")}, seed=0)
    assert_allclose(ahead.mean[:, 0], oral(doses | {8.0: 1.0}, np.array([7, 9])), atol=1e-3)


def test_doses_that_the_model_would_not_use_are_pointed_out():
    with pytest.warns(UserWarning, match="ignores the doses in 'AMT'"):
        apis.baselines.kalman(models.OneCompartment.from_data(dosed(), dose=3), dosed(), dt=0.1)
    once = apis.Observations(TIMES, oral(DOSES), inputs={"AMT": 4.0})
    post = apis.smooth(models.OneCompartment(dose="AMT"), once, dt=0.5, particles=50, seed=0)
    with pytest.raises(apis.InputError, match="cannot add others"):
        post.forecast([9], inputs={"AMT": apis.Input([8], [1], "impulse")})
    with pytest.raises(apis.InputError, match="in every series"):
        apis.smooth_many(models.OneCompartment(dose="AMT"), {"a": once, "b": dosed()}, dt=0.5)
    column = apis.Observations([0, 1, 2], [0, 1, 1], inputs={"dose": [4, 0, 0]})
    with pytest.warns(UserWarning, match="changes from row to row"):
        apis.baselines.kalman(models.OneCompartment(dose="dose"), column, dt=0.1)
    with pytest.raises(apis.InputError, match="must name an input"):
        models.OneCompartment(dose_into="depot")


def test_the_command_reads_doses_and_limits_and_cuts_rows(tmp_path):
    rows = ["0,4,.,0", "1,.,1.1,0", "2,.,0.9,1", "3,2,.,0", "4,.,1.4,0", "6,.,1,0"]
    (path := tmp_path / "pk.csv").write_text("\n".join(["TIME,AMT,DV,CENS", *rows]))
    words = f"model=one_compartment data.path={path} data.rows=[1,5] dt=0.2"
    assert command(words, tmp_path / "out", "particles=200") == 0
    post = posterior(tmp_path / "out")
    assert post.data.censored[:, 0].tolist() == [0, -1, 0, 0]
    assert post.times[0] == 0 and post.mean[1, 0] > 0
    assert not any("ignores" in warning for warning in result(tmp_path / "out")["warnings"])
    assert any("NONMEM" in warning for warning in result(tmp_path / "out")["warnings"])


TRACK = np.array([[0, 0.5], [1, math.nan], [2, 1], [2.5, 2]])
ERRORS = np.array([[0.2, 1], [0.3, math.nan], [0.2, 0.5], [0.4, 1]])


def walk_through_track():
    variances = torch.diag_embed(torch.tensor(ERRORS).nan_to_num(1.0) ** 2)
    eye = torch.eye(2)
    parts = {"initial_cov": eye, "diffusion": eye, "observation_matrix": eye, "drift_matrix": 0.0}
    return kalman(
        range(4), range(4), TRACK, initial_mean=[0, 0], observation_cov=variances, **parts
    )


def test_each_channel_has_its_error_column_which_may_be_missing_with_it(smooth):
    data = apis.Observations(range(4), TRACK, inputs={"sx": ERRORS[:, 0], "sy": ERRORS[:, 1]})
    model = models.BrownianMotion(states=2, likelihood=models.Gaussian(["sx", "sy"]))
    assert_exact(smooth(copy.deepcopy(model), data, dt=1), walk_through_track())
    data.values[1, 1] = 1.0
    with pytest.raises(apis.InputError, match="'sy' is missing at time 1"):
        smooth(model, data, dt=1)


def test_the_command_takes_error_columns_and_names_that_look_like_numbers(tmp_path):
    table = np.c_[range(4), np.full(4, 50), TRACK, ERRORS]
    np.savetxt(path := tmp_path / "a.csv", table, header="time 1.1 1.10 1e3 sx sy", comments="")
    words = """model=brownian_motion model.noise=1 model.start=0 model.start_std=1 method=kalman
        data.values=[1.10,1e3] data.inputs=[sx,sy] likelihood.scale=[sx,sy] dt=1"""
    assert command(words, tmp_path / "out", f"data.path={path}") == 0
    exact = walk_through_track().log_evidence.item()
    assert result(tmp_path / "out")["log_evidence"] == pytest.approx(exact)
    assert apis.read_observations(path, values=1e3).names == ("1e3",)  # as a config file gives it
    with pytest.raises(apis.InputError, match="could be any of"):
        apis.read_observations(path, values=1.10)


@pytest.mark.parametrize(
    ("kind", "attribute"),
    [(models.StudentT, "scale"), (models.LogNormal, "scale"), (models.Binomial, "total_count")],
)
def test_the_other_likelihoods_take_a_column_for_each_channel(kind, attribute):
    inputs = {"a": torch.tensor(2.0), "b": torch.tensor(3.0)}
    assert getattr(kind(["a", "b"])(torch.zeros(2), inputs), attribute).tolist() == [2, 3]
    with pytest.raises(apis.InputError, match="names 2 inputs"):
        kind(["a", "b"])(torch.zeros(3), inputs)
    with pytest.raises(apis.InputError, match="only numbers or only names"):
        kind(["a", 1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_trend_says_when_decimal_years_cost_it_the_yearly_cycle():
    years = np.arange(36) / 12
    data = apis.Observations(2010 + years, np.sin(math.tau * years))
    with pytest.warns(UserWarning, match=r"periods=\[1\]"):
        assert models.Trend.from_data(data).waves == 0
    assert [models.Trend.from_data(data, periods=p).waves for p in ([], [1])] == [0, 2]
    assert models.Trend.from_data(apis.Observations(years, data.values)).waves == 0
