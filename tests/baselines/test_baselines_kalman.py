"""The exact baseline, against the tests' own Kalman smoother and statsmodels."""

import math

import cases
import numpy as np
import pytest
import torch
from oracles import kalman_of
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.distributions import Independent, Laplace, MultivariateNormal, Normal, Poisson

import apis_torch as apis

kalman = apis.baselines.kalman


def double(values):
    return torch.tensor(values, dtype=torch.float64)


class Driven(apis.Model):
    """A time-varying oscillator with an input, one noise for two states, and correlated errors."""

    noise_type = "general"

    def __init__(self, start):
        super().__init__()
        self.start = start

    def initial(self):
        mean = double([1.0, -0.5])
        return {
            "known": mean,
            "independent": Independent(Normal(mean, double([0.5, 2.0])), 1),
            "correlated": MultivariateNormal(mean, double([[1.0, 0.6], [0.6, 0.5]])),
        }[self.start]

    def drift(self, t, x, inputs):
        position, velocity = x[..., :1], x[..., 1:]
        return torch.cat([velocity, inputs["push"] - (2 + t.sin()) * position - velocity], -1)

    def diffusion(self, t, x):
        return double([[0.0], [0.7]]) * (1 + t[..., None])

    def observation(self, t, x):
        return MultivariateNormal(x.cumsum(-1) + t, double([[0.2, 0.1], [0.1, 0.3]]))


def driven_data():
    nan = math.nan
    values = [[1.0, nan], [0.8, 1.1], [0.9, 0.7], [nan, nan], [nan, 2.5], [2.0, 2.2]]
    push = [0.0, 1.0, 1.0, -2.0, 0.5, 0.0]
    return apis.Observations([0.0, 0.4, 0.4, 0.9, 1.5, 2.1], values, inputs={"push": push})


def variant(**methods):
    return type("Variant", (cases.synthetic.Brownian,), methods)(1.0, 1.0)


def assert_same(posterior, exact, tolerance=1e-8):
    assert posterior.log_evidence == pytest.approx(exact.log_evidence.item(), abs=tolerance)
    for ours, theirs in ((posterior.mean, exact.mean), (posterior.std, exact.std)):
        torch.testing.assert_close(ours.double(), theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("start", ["known", "independent", "correlated"])
def test_a_users_model_agrees_with_the_oracle(start):
    model, data = Driven(start), driven_data()
    posterior = kalman(model, data, dt=0.05)
    assert_same(posterior, kalman_of(model, data, 0.05))
    assert posterior.reliable and posterior.log_evidence_error == 0


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-5)])
@pytest.mark.parametrize("build", [cases.bridge, cases.nile])
def test_cases_agree_with_the_oracle(build, dtype, tolerance):
    model, data, dt, t0, _ = build(dtype=dtype)
    posterior = kalman(model, data, dt=dt, t0=t0)
    assert posterior.mean.dtype == posterior.paths.dtype == dtype
    assert_same(posterior, kalman_of(model, data, dt, t0), tolerance)


def statsmodels_smooth(values, design, error, transition, noise, start, spread):
    smoother = KalmanSmoother(1, len(start), tolerance=0)
    smoother.bind(values.numpy().copy())
    smoother["design"], smoother["obs_cov"] = design, [[error**2]]
    smoother["transition"], smoother["selection"] = transition, np.eye(len(start))
    smoother["state_cov"] = np.diag(np.square(noise))
    smoother.initialize_known(np.array(start), np.diag(np.square(spread)))
    return smoother.smooth()


def nile_by_statsmodels(case):
    noise, error, spread = np.sqrt([1469.1, 15099, 1e7])
    return statsmodels_smooth(case.data.values, [[1.0]], error, [[1.0]], [noise], [0.0], [spread])


def co2_by_statsmodels(case):
    model, ones = case.model, np.ones(len(case.data))
    phase = np.outer(model.frequency, case.data.times)
    design = np.vstack([ones, 0 * ones, np.cos(phase), np.sin(phase)])[None]
    transition = np.eye(6)
    transition[0, 1] = 1
    arrays = (tensor.numpy() for tensor in (model.noise, model.start, model.spread))
    return statsmodels_smooth(case.data.values, design, 0.35, transition, *arrays)


@pytest.mark.parametrize(
    ("build", "peer"), [(cases.nile, nile_by_statsmodels), (cases.co2, co2_by_statsmodels)]
)
def test_real_series_agree_with_statsmodels(build, peer):
    case = build()
    ours, theirs = kalman(case.model, case.data, dt=1, particles=10), peer(case)
    assert ours.log_evidence == pytest.approx(theirs.llf_obs.sum(), abs=1e-6)
    np.testing.assert_allclose(ours.mean, theirs.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(ours.std**2, theirs.smoothed_state_cov.diagonal(), rtol=1e-6)


def test_paths_and_quantiles_follow_the_joint_law():
    model, data, dt, t0, _ = cases.bridge()
    count = 20_000
    posterior = kalman(model, data, dt=dt, t0=t0, particles=count, seed=0)
    covariance = torch.linalg.inv(double([[1 / 4 + 2, -1], [-1, 2]]))
    ends = posterior.paths[[0, -1], :, 0]
    assert (ends.cov() - covariance).abs().max() < 4 * covariance.max() * math.sqrt(2 / count)
    z = (posterior.quantile(0.975) - posterior.mean) / posterior.std
    assert (z - 1.96).abs().max() < 4.5 * math.sqrt(0.975 * 0.025 / count) / 0.0584


def test_a_nearly_flat_start_keeps_its_digits():
    model = variant(initial=lambda self: Normal(self.start, 1e12))
    posterior = kalman(model, apis.Observations([1.0], [3.0]), t0=0, dt=0.5)
    torch.testing.assert_close(posterior.std[:, 0] ** 2, double([2.0, 1.5, 1.0]))
    torch.testing.assert_close(posterior.mean[:, 0], double([3.0] * 3))


def test_one_row_is_one_bayes_update():
    posterior = kalman(variant(), apis.Observations([0.0], [5.0]))
    assert (posterior.mean.item(), posterior.std.item() ** 2) == pytest.approx((4.0, 0.8))


def test_few_kept_paths_leave_the_quantiles_whole():
    model, data, dt, t0, _ = cases.bridge()
    posterior = kalman(model, data, dt=dt, t0=t0, keep_paths=3, keep_times=[0.5], seed=0)
    assert posterior.paths.shape == (1, 3, 1)
    error = (posterior.quantile(0.5) - posterior.mean) / posterior.std
    assert error.abs().max() < 4.5 * 1.25 / math.sqrt(4000)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"drift": lambda _, t, x: -x + 1e-3 * x.sin()}, "drift"),
        ({"drift": lambda _, t, x: -(x**3)}, "drift"),
        ({"drift": lambda _, t, x: -x.abs()}, "drift"),
        ({"drift": lambda _, t, x: torch.where((t - 0.5).abs() < 0.01, x.tanh(), -x)}, "drift"),
        ({"diffusion": lambda _, t, x: 1 + 0.1 * x.tanh()}, "diffusion"),
        ({"observation": lambda _, t, x: Normal(x**2, 1.0)}, "mean of observation"),
        ({"observation": lambda _, t, x: Normal(x, 1 + x.abs())}, "spread of observation"),
        ({"observation": lambda _, t, x: Poisson(x.exp())}, "Poisson"),
        ({"initial": lambda self: Laplace(self.start, 1.0)}, "Laplace"),
    ],
)
def test_other_models_are_refused(methods, message):
    with pytest.raises(apis.InputError, match=message):
        kalman(variant(**methods), cases.bridge().data, dt=0.1)


def test_a_bend_that_only_the_data_reach_is_refused():
    model = variant(
        initial=lambda self: Normal(self.start + 1e5, 1.0),
        drift=lambda _, t, x: torch.exp(-((x - 1e5) ** 2)),
    )
    with pytest.raises(apis.InputError, match="drift"):
        kalman(model, apis.Observations([0.0, 1.0], [1e5, 1e5]), dt=0.1)
