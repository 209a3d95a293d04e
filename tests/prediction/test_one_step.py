"""Each row given the earlier ones, against exact filters of the data up to that row."""

import math

import pandas as pd
import pytest
import torch
from exactness import ERRORS, F64, NAN, Plane, Scalar
from oracles import kalman_of, quadrature
from scipy import stats
from torch import distributions as dists

import apis_torch as apis


def column(frame, name):
    return torch.tensor(frame[name].to_numpy())


def up_to(data, rows, blank=False):
    values = data.values[:rows].clone()
    values[-1] = NAN if blank else values[-1]
    return apis.Observations(data.times[:rows], values)


def assert_terms(frame, exact, data, largest_error=0.03):
    totals = torch.tensor(
        [0.0, *(exact(up_to(data, j + 1)).log_evidence for j in range(len(data)))], dtype=F64
    )
    error = column(frame, "log_evidence_error")
    assert frame["reliable"].all() and error.max() < largest_error
    assert ((column(frame, "log_evidence") - totals.diff()).abs() <= ERRORS * error + 1e-6).all()
    assert abs(frame["log_evidence"].sum() - totals[-1]) < ERRORS * error.norm()


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_it_equals_kalman_row_by_row(correlated, compile):
    values = [[1.2, 0.9], [0.3, NAN], [NAN, NAN], [0.9, -0.2], [0.5, 0.1], [-3.3, -0.6], [NAN, NAN]]
    data = apis.Observations([0.0, 0.35, 0.5, 0.6, 0.6, 1.2, 1.5], values)
    model, particles = Plane(correlated=correlated), 40_000
    frame = apis.one_step(model, data, dt=0.1, particles=particles, compile=compile, seed=0)
    assert frame["time"].tolist() == data.times.tolist()
    assert_terms(frame, lambda part: kalman_of(model, part, 0.1), data)
    noise = model.observation(0, model.start).variance
    for row in range(len(data)):
        state = kalman_of(model, up_to(data, row + 1, blank=True), 0.1)
        mean = model.view @ state.mean[-1]
        std = ((model.view @ state.covariance[-1] @ model.view.T).diagonal() + noise).sqrt()
        pit = dists.Normal(mean, std, validate_args=False).cdf(data.values[row])
        error = ERRORS / math.sqrt(
            particles / 5
        )  # the model's own share of the particles, at least
        for suffix, exact, unit in [("mean", mean, std), ("std", std, std), ("pit", pit, 0.5)]:
            found = torch.tensor([frame[f"{name}_{suffix}"][row] for name in data.names])
            torch.testing.assert_close(
                found / unit, exact / unit, rtol=0, atol=error, equal_nan=True
            )


NONLINEAR = {
    "two wells": Scalar(
        drift=lambda x: 3 * (2 * x).tanh() - 2 * x, law=lambda x: dists.Normal(x, 0.1)
    ),
    "a lost sign": Scalar(law=lambda x: dists.Normal(x**2, 0.3)),
    "counts": Scalar(law=lambda x: dists.Poisson(3 * x.exp())),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_it_equals_quadrature(name):
    model, times = NONLINEAR[name], 0.4 * torch.arange(1, 9, dtype=F64)
    data = apis.simulate(model, times, dt=0.1, t0=0, seed=1).observations
    frame = apis.one_step(model, data, dt=0.1, t0=0, seed=0)
    assert_terms(frame, lambda part: quadrature(model, part, 0.1, 0), data)
    for row in range(len(data)):
        state = quadrature(model, up_to(data, row + 1, blank=True), 0.1, 0)
        law, mass = model.observation(0, state.points[-1]), state.marginals[-1]
        mean = mass @ law.mean
        std = (mass @ (law.variance + (law.mean - mean) ** 2)).sqrt()
        assert abs(frame["y_mean"][row] - mean) < ERRORS * std / math.sqrt(4000)


@pytest.mark.filterwarnings("ignore:The data need far more noise")
def test_a_later_outlier_does_not_leak_into_earlier_rows():
    model = Scalar(law=lambda x: dists.Normal(x, 0.02))
    data = apis.Observations([0.0, 0.2, 0.4, 0.6], [0.1, NAN, 0.2, 6.0])
    frame = apis.one_step(model, data, dt=0.1, seed=0)
    assert_terms(frame, lambda part: kalman_of(model, part, 0.1), data)
    before = kalman_of(model, up_to(data, 4, blank=True), 0.1)
    assert abs(frame["y_mean"][3] - before.mean[-1, 0]) < ERRORS * before.std[-1, 0] / math.sqrt(
        4000
    )
    assert frame["y_pit"][3] > 0.9999


@pytest.mark.parametrize("kind", ["measurements", "counts", "limits"])
def test_pits_are_uniform_and_independent_under_the_true_model(kind):
    law = (
        (lambda x: dists.Poisson(x.exp())) if kind == "counts" else (lambda x: dists.Normal(x, 0.4))
    )
    model, times = Scalar(drift=lambda x: -x.sinh(), law=law), 0.2 * torch.arange(400, dtype=F64)
    data = apis.simulate(model, times, dt=0.2, seed=0).observations
    if kind == "limits":
        below = data.values < 0
        data = apis.Observations(times, data.values.clamp_min(0.0), censored=-below.double())
    pit = apis.one_step(model, data, dt=0.2, particles=2000, seed=0)["y_pit"]
    assert stats.kstest(pit, "uniform").pvalue > 0.001
    assert abs(pit.autocorr()) < 3.3 / math.sqrt(len(pit))


def test_a_step_that_throws_a_few_paths_out_is_flagged():
    model, data = Scalar(drift=lambda x: 2 * x * (1 - x**2)), apis.Observations([0.4], [0.5])
    with pytest.warns(UserWarning, match="lower dt"):
        assert not apis.one_step(model, data, dt=0.1, t0=0, particles=20_000, seed=0)["reliable"][0]


def test_too_few_particles_are_flagged_by_row():
    data = apis.Observations([0.0, 0.5], [0.1, 0.3])
    with pytest.warns(UserWarning, match="2 of 2 rows.*Raise particles"):
        assert not apis.one_step(Scalar(), data, dt=0.1, particles=20, seed=0)["reliable"].any()


def test_dates_many_series_a_seed_and_the_plot():
    dates = pd.date_range("2024-01-01", periods=3)
    series = {
        label: apis.Observations(dates, [0.1, 0.5, last], names=["level"])
        for label, last in [("a", 0.2), ("b", 9.0)]
    }
    first, again = (
        apis.one_step(Scalar(), series, dt=0.5, particles=4000, seed=0) for _ in range(2)
    )
    assert list(first) == ["a", "b"] and first["b"].equals(again["b"])
    assert list(first["a"]["time"]) == list(dates)
    assert type(first["a"][["time", "level_pit"]]) is pd.DataFrame
    top, pits, terms = first["b"].plot().axes
    assert (top.get_ylabel(), pits.get_ylabel(), terms.get_ylabel()) == (
        "level",
        "PIT of level",
        "log-probability",
    )
    assert top.lines[-1].get_ydata().tolist() == [9.0]  # the row that is marked
