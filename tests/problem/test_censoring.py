"""Limits, and a law for each channel: against SciPy's tails, and quadrature with those."""

import functools
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from exactness import ERRORS, F64, METHODS, NAN, Scalar, assert_exact
from numpy.testing import assert_allclose
from oracles import quadrature
from scipy import integrate, optimize, special, stats
from torch import distributions as dists

import apis_torch as apis
from apis_torch.problem.posing import pose


def number(value):
    return torch.tensor(value, dtype=F64)


# Each law of the state x, in torch and in SciPy.
LAWS = {
    "normal": (lambda x: dists.Normal(x, 0.5), lambda x: stats.norm(x, 0.5)),
    "student": (lambda x: dists.StudentT(number(3), x, 0.5), lambda x: stats.t(3, x, 0.5)),
    "laplace": (lambda x: dists.Laplace(x, 0.5), lambda x: stats.laplace(x, 0.5)),
    "log-normal": (lambda x: dists.LogNormal(x, 0.5), lambda x: stats.lognorm(0.5, 0, np.exp(x))),
    "gamma": (lambda x: dists.Gamma(4.0, (-x).exp()), lambda x: stats.gamma(4, 0, np.exp(x))),
    "weibull": (
        lambda x: dists.Weibull(x.exp(), 2.0),
        lambda x: stats.weibull_min(2, 0, np.exp(x)),
    ),
    "poisson": (lambda x: dists.Poisson(x.exp()), lambda x: stats.poisson(np.exp(x))),
    "binomial": (
        lambda x: dists.Binomial(40, logits=x - 3),
        lambda x: stats.binom(40, special.expit(x - 3)),
    ),
    "negative binomial": (
        lambda x: dists.NegativeBinomial(number(5), logits=x),
        lambda x: stats.nbinom(5, special.expit(-x)),
    ),
}
TIMES = [0.0, 0.4, 0.7, 1.0, 1.3]
COLUMN, SIDES = [1.0, 2.0, NAN, 2.0, 1.0], [0, 1, 0, -1, 0]
every_step = pytest.mark.parametrize("dt", [0.2, 0.05])
both_engines = pytest.mark.parametrize("compile", [False, True])


def log_probability(law, value, side):
    """A limit's own value belongs to neither of its tails."""
    counts = hasattr(law.dist, "pmf")
    if side == 0:
        return law.logpmf(value) if counts else law.logpdf(value)
    return law.logsf(value) if side > 0 else law.logcdf(value - counts)


class InScipy(Scalar):
    """For the oracle, which hands a law with an event shape each whole row."""

    def __init__(self, names, data, shift=0.0):
        super().__init__()
        self.names, self.data, self.shift = names, data, shift

    def observation(self, t, x):
        censored, state = self.data.censored, x[:, 0].numpy() + self.shift
        sides = [0] * len(self.names) if censored is None else censored[self.data.times == t[0]][0]

        def log_prob(row):
            columns = zip(self.names, row.tolist(), sides, strict=True)
            with np.errstate(divide="ignore"):
                terms = [
                    log_probability(LAWS[name][1](state), value, int(side))
                    for name, value, side in columns
                    if not math.isnan(value)
                ]
            return torch.as_tensor(sum(terms))

        law = dists.Distribution(event_shape=(len(self.names),), validate_args=False)
        law.log_prob = log_prob
        return law


def limited():
    return apis.Observations(TIMES, COLUMN, censored=SIDES)


@functools.cache
def exact(name, dt):
    return quadrature(InScipy([name], limited()), limited(), dt, bounds=(-6, 6))


@every_step
@both_engines
@pytest.mark.parametrize(
    "name", ["normal", "student", "log-normal", "poisson", "negative binomial"]
)
def test_limits_agree_with_quadrature(name, compile, dt, smooth):
    post = smooth(Scalar(law=LAWS[name][0]), limited(), dt=dt, compile=compile)
    assert_exact(post, exact(name, dt), slack=1e-4)


def test_limits_hold_in_the_papers_method_and_the_baselines(smooth):
    model, truth = Scalar(law=LAWS["normal"][0]), exact("normal", 0.2)
    assert_exact(smooth(model, limited(), dt=0.2, method=METHODS["paper"]), truth, slack=1e-4)
    for baseline in (apis.baselines.filter_smoother, apis.baselines.ffbsi):
        post = baseline(model, limited(), dt=0.2, particles=2000, seed=0)
        assert abs(post.log_evidence - truth.log_evidence) < ERRORS * post.log_evidence_error
        assert ((post.mean - truth.mean).abs() < ERRORS * post.mean_error).all()
    with pytest.raises(apis.InputError, match="censored"):
        apis.baselines.kalman(model, limited(), dt=0.2)


def test_a_fit_to_limits_finds_the_exact_maximum():
    def loss(shift):
        twin = InScipy(["poisson"], limited(), shift)
        return -quadrature(twin, limited(), 0.2, bounds=(-6, 6), points=200).log_evidence.item()

    best = optimize.minimize_scalar(loss, bounds=(-2, 2), options={"xatol": 1e-4}).x
    error = ((loss(best + 0.01) - 2 * loss(best) + loss(best - 0.01)) / 1e-4) ** -0.5

    class Shifted(Scalar):
        def observation(self, t, x):
            return dists.Poisson((x + self.shift).exp())

    model = Shifted()
    model.shift = torch.nn.Parameter(number(1.0))
    fit = apis.fit(model, limited(), dt=0.2, seed=0)
    assert abs(float(fit.estimates["shift"]) - best) < 0.1 * error


def summed_tail(law, value, side):
    """From the density alone, in logarithms: SciPy's own tails underflow too."""
    if hasattr(law.dist, "pmf"):
        counts = np.arange(value) if side < 0 else np.arange(value + 1, 40 * value)
        return special.logsumexp(law.logpmf(counts))
    at, slope = law.logpdf(value), abs(law.logpdf(value * (1 + 1e-6)) - law.logpdf(value))
    width = 1e-6 * abs(value) / slope
    end = abs(law.support()[side > 0] - value) / width

    def ratio(u):
        return np.exp(law.logpdf(value + side * width * u) - at)

    return at + np.log(width * integrate.quad(ratio, 0, end if end < 200 else np.inf)[0])


@both_engines
@pytest.mark.parametrize(
    ("name", "state", "value", "side"),
    [
        ("normal", 0, 60, 1),
        ("normal", 0, 10.1, 1),
        ("normal", 0, 9.9, 1),
        ("normal", 0, -60, -1),
        ("student", 0, 1e6, 1),
        ("laplace", 0, -300, -1),
        ("log-normal", 30, 0.5, -1),
        ("gamma", 0, 2000, 1),
        ("gamma", 40, 1, -1),
        ("weibull", 0, 50, 1),
        ("poisson", 0, 500, 1),
        ("poisson", 8, 3, -1),
        ("poisson", 9, 8100, -1),
        ("binomial", -30, 35, 1),
        ("negative binomial", -3, 900, 1),
        ("negative binomial", 12, 2, -1),
    ],
)
def test_a_limit_far_out_in_the_tail_keeps_its_digits(name, state, value, side, compile):
    ours, theirs = LAWS[name]
    model = Scalar(lambda zero: zero + state, lambda x: 0 * x, lambda x: 0.0, ours)
    data = apis.Observations([1], [value], censored=[side])
    post = apis.baselines.filter_smoother(model, data, dt=1, t0=0, particles=64, compile=compile)
    assert post.log_evidence == pytest.approx(summed_tail(theirs(state), value, side), rel=1e-7)

    x = torch.full((1, 1, 1), float(state), dtype=F64, requires_grad=True)
    (slope,) = torch.autograd.grad(pose(model, [data], 1, 0).log_likelihood(slice(None), x), x)
    near = [summed_tail(theirs(state + nudge), value, side) for nudge in (-1e-3, 1e-3)]
    assert slope.item() == pytest.approx((near[1] - near[0]) / 2e-3, rel=1e-3)


@both_engines
def test_a_limit_that_the_prior_hardly_reaches_is_smoothed(compile, smooth):
    data = apis.Observations([0, 1], [0.0, 12.0], censored=[0, 1])
    post = smooth(Scalar(), data, dt=0.25, compile=compile)
    truth = quadrature(InScipy(["normal"], data), data, 0.25, bounds=(-5, 15))
    assert truth.log_evidence < -60
    assert_exact(post, truth, slack=1e-4)


MIXED = ["normal", "poisson", "gamma"]
ROWS = [[0.8, 3, 4.0], [NAN, 2, 9.0], [NAN, NAN, NAN], [0.1, NAN, 2.0], [0.4, 1, NAN]]
ROW_SIDES = [[0, 0, 0], [0, 1, 0], [0, 0, 0], [-1, 0, 0], [0, 0, 0]]


@every_step
@both_engines
@pytest.mark.parametrize("censored", [None, ROW_SIDES], ids=["measured", "with limits"])
def test_a_law_for_each_channel_agrees_with_quadrature(censored, compile, dt, smooth):
    data = apis.Observations(TIMES, ROWS, censored=censored)
    model = Scalar(law=lambda x: [LAWS[name][0](x) for name in MIXED])
    truth = quadrature(InScipy(MIXED, data), data, dt, bounds=(-6, 6))
    assert_exact(smooth(model, data, dt=dt, compile=compile), truth, slack=1e-4)


def test_a_law_may_cover_a_run_of_channels_and_each_is_drawn_from(smooth):
    model = Scalar(
        law=lambda x: [dists.Normal(x.expand(*x.shape[:-1], 2), 0.5), LAWS["poisson"][0](x)]
    )
    data = apis.simulate(model, TIMES, dt=0.2, seed=0).observations
    assert (data.values % 1 == 0).all(0).tolist() == [False, False, True]
    truth = quadrature(InScipy(["normal", "normal", "poisson"], data), data, 0.2, bounds=(-6, 6))
    assert_exact(smooth(model, data, dt=0.2), truth, slack=1e-4)
    with pytest.raises(apis.InputError, match="channel"):
        smooth(model, apis.Observations([0], [[1, 1]]), dt=0.2)


def test_limits_are_plotted_as_triangles_and_not_as_measurements(smooth):
    figure = smooth(Scalar(), limited(), dt=0.2, particles=200).plot()
    marks = {line.get_marker(): line.get_xydata() for line in figure.axes[0].lines}
    plt.close("all")
    assert_allclose(marks["^"], [[0.4, 2]])
    assert_allclose(marks["v"], [[1.0, 2]])
    assert_allclose(marks["o"][:, 1], [1, NAN, NAN, NAN, 1])
