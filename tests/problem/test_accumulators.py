"""Totals since the last row, with doses, against a Kalman smoother that is told of both by hand."""

import io
import itertools
import math

import pytest
import torch
from exactness import ERRORS, F64, METHODS, NAN, assert_exact
from numpy.testing import assert_allclose
from oracles import kalman
from scipy import optimize
from torch.distributions import Normal

import apis_torch as apis

DECAY, NOISE, ERROR, START = 0.6, (0.7, 0.2), 0.5, (1.0, 0.5)
# The empty row ends a total too. Doses come at t0, at a row, between rows and after the last.
TIMES, VALUES = [1.0, 1.5, 2.5, 3.0, 4.0], [2.6, 0.9, NAN, 1.9, 2.0]
DOSES = {0.0: 2.0, 1.5: 1.0, 2.2: 2.0, 4.5: 1.0}
STEPS = [0.25, 0.1]
every_step = pytest.mark.parametrize("dt", STEPS)
both_engines = pytest.mark.parametrize("compile", [False, True])
every_scheme = pytest.mark.parametrize("scheme", ["euler", "heun", "milstein"])


class Excreted(apis.Model):
    state_names, accumulators = ("level", "total"), ("total",)

    def __init__(self, quiet=False):
        super().__init__()
        self.decay, self.quiet = torch.nn.Parameter(torch.tensor(DECAY, dtype=F64)), quiet

    def initial(self):
        mean = torch.tensor([START[0], 7.0], dtype=F64)  # the total's own start must not count
        return mean if self.quiet else Normal(mean, START[1])

    def drift(self, t, x, inputs):
        level = x[..., :1]
        return torch.cat([inputs["dose"] - self.decay * level, level], -1)

    def diffusion(self, t, x):
        return 0.0 if self.quiet else torch.tensor(NOISE, dtype=F64)

    def observation(self, t, x):
        return Normal(x[..., 1:], ERROR)


def reports(times=TIMES, values=VALUES):
    doses = apis.Input(list(DOSES), list(DOSES.values()), "impulse")
    return apis.Observations(times, values, inputs={"dose": doses})


def exact(dt, scheme="euler", times=TIMES, values=VALUES, decay=DECAY, late=0):
    """`late`: so many steps pass between a row and its reset."""
    knots = sorted({*times, *(t for t in DOSES if t < times[-1])})
    grid = [
        a + (b - a) * k / count
        for a, b in itertools.pairwise(knots)
        for count in [math.ceil((b - a) / dt - 1e-9)]
        for k in range(count)
    ] + knots[-1:]
    rows, eye = [grid.index(t) for t in times], torch.eye(2, dtype=F64)
    h = torch.tensor(grid, dtype=F64).diff()[:, None, None]
    slope = torch.tensor([[-decay, 0], [1, 0]], dtype=F64)
    # Heun's step is Euler's with every change multiplied by this.
    second = eye + slope * h / 2 * (scheme == "heun")
    kept = torch.tensor([[[1, k - late not in rows]] for k in range(len(h))])
    doses = torch.tensor([[[DOSES.get(t, 0.0)], [0.0]] for t in grid[:-1]], dtype=F64)
    return kalman(
        grid,
        rows,
        values,
        initial_mean=[START[0], 0.0],
        initial_cov=[[START[1] ** 2, 0], [0, 0]],
        drift_matrix=((eye + second @ slope * h) * kept - eye) / h,
        drift_offset=(second @ doses / h)[..., 0],
        diffusion=second * torch.tensor(NOISE, dtype=F64),
        observation_matrix=[[0.0, 1.0]],
        observation_cov=ERROR**2,
    )


@every_step
@both_engines
@every_scheme
@pytest.mark.parametrize("method", METHODS)
def test_smoothing_agrees_with_kalman(method, scheme, compile, dt, smooth):
    settings = {"method": METHODS[method], "scheme": scheme, "compile": compile}
    post = smooth(Excreted(), reports(), dt=dt, **settings)
    assert_exact(post, exact(dt, scheme))
    with pytest.raises(AssertionError):
        assert_exact(post, exact(dt, scheme, late=1))


@every_step
@every_scheme
def test_the_kalman_baseline_is_exact(scheme, dt):
    post = apis.baselines.kalman(Excreted(), reports(), dt=dt, scheme=scheme)
    truth = exact(dt, scheme)
    assert post.log_evidence == pytest.approx(truth.log_evidence.item(), abs=1e-8)
    assert_allclose(post.mean, truth.mean, atol=1e-8)
    assert_allclose(post.std, truth.std, atol=1e-7)


@every_step
@both_engines
@pytest.mark.parametrize("name", ["filter_smoother", "ffbsi"])
def test_the_particle_baselines_agree_with_kalman(name, compile, dt):
    baseline, truth = getattr(apis.baselines, name), exact(dt)
    post = baseline(Excreted(), reports(), dt=dt, particles=2000, seed=0, compile=compile)
    assert post.log_evidence_error < 0.1
    assert abs(post.log_evidence - truth.log_evidence) < ERRORS * post.log_evidence_error
    assert ((post.mean - truth.mean).abs() <= ERRORS * post.mean_error + 1e-12).all()
    assert (post.mean_error <= 0.15 * truth.std).all()


@every_step
@both_engines
@every_scheme
def test_a_simulation_without_noise_follows_the_prior_mean(scheme, compile, dt):
    settings = {"dt": dt, "scheme": scheme, "compile": compile, "seed": 0}
    path = apis.simulate(Excreted(quiet=True), TIMES, inputs=reports().inputs, **settings)
    assert_allclose(path.states, exact(dt, scheme, values=[NAN] * 5).mean, atol=1e-12)


@every_step
@both_engines
def test_a_forecast_counts_from_the_last_row_and_then_from_its_own(compile, dt, smooth):
    post, later = smooth(Excreted(), reports(), dt=dt, compile=compile), [5.0, 5.5]
    ahead = post.forecast(later, particles=4000, seed=0)
    truth = exact(dt, times=TIMES + later, values=[*VALUES, NAN, NAN])
    rows = torch.isin(truth.times, torch.tensor(later))
    error = truth.std[rows] / math.sqrt(4000) + post.mean_error[-1, 0].cpu()
    assert ((ahead.mean.cpu() - truth.mean[rows]).abs() < ERRORS * error).all()
    assert ((ahead.std.cpu() - truth.std[rows]).abs() < ERRORS * error).all()


@every_step
@both_engines
def test_a_fit_finds_the_exact_maximum(compile, dt):
    def loss(decay):
        return -exact(dt, decay=decay).log_evidence.item()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 2), options={"xatol": 1e-6}).x
    error = ((loss(best + 1e-3) - 2 * loss(best) + loss(best - 1e-3)) / 1e-6) ** -0.5
    fit = apis.fit(Excreted(), reports(), dt=dt, seed=0, compile=compile)
    assert fit.converged
    assert abs(float(fit.estimates["decay"]) - best) < 0.1 * error
    assert float(fit.errors["decay"]) == pytest.approx(error, rel=0.1)


def test_series_of_one_batch_are_emptied_at_their_own_rows(smooth_many):
    short = {"times": [0.7, 2.0], "values": [1.5, 2.5]}
    posts = smooth_many(Excreted(), {"short": reports(**short), "long": reports()}, dt=0.25)
    assert_exact(posts["long"], exact(0.25))
    assert_exact(posts["short"], exact(0.25, **short))


def test_two_rows_at_one_time_see_the_same_total(smooth):
    twice = {"times": [1.0, 1.0, 2.0], "values": [2.6, 2.2, 1.5]}
    assert_exact(smooth(Excreted(), reports(**twice), dt=0.25), exact(0.25, **twice))


def warnings_of(data, t0=None):
    return " ".join(apis.baselines.kalman(Excreted(), data, dt=0.5, t0=t0).warnings)


def test_a_first_report_that_gathers_too_long_or_not_at_all_draws_a_warning():
    assert "gather for 6 before the first row" in warnings_of(reports(), t0=-5)
    assert "gather" not in warnings_of(reports([0.0, *TIMES], [NAN, *VALUES]), t0=-5)
    assert "first row is at t0" in warnings_of(reports([0.0, 1.0], [2.0, 2.0]))
    assert not warnings_of(reports())


@pytest.mark.filterwarnings("ignore:.*NONMEM")
def test_a_dose_row_that_cuts_a_total_short_draws_a_warning():
    def read(rows):
        table = io.StringIO("\n".join(["TIME,AMT,DV", *rows.split()]))
        return apis.read_observations(table, inputs={"dose": "AMT"})

    assert "dose at time 1.5" in warnings_of(read("0,2,. 1,.,2 1.5,1,. 2,.,2"))
    assert not warnings_of(read("0,2,. 1,.,2 1,1,. 2,.,2 2.5,1,."))


@pytest.mark.parametrize("wrong", ["sum", 2])
def test_an_unknown_accumulator_is_refused(wrong):
    model = Excreted()
    model.accumulators = [wrong]
    with pytest.raises(apis.InputError, match="accumulators must hold names"):
        apis.smooth(model, reports(), dt=0.5)
