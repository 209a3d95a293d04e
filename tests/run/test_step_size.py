"""The step that is chosen when none is given, and the check that halves it."""

import math

import cases
import pytest
import torch
from exactness import F64, Plane, Scalar, assert_exact, plane_data, scalar_data
from oracles import kalman, kalman_of
from torch.distributions import Normal

import apis_torch as apis
from apis_torch.problem.posing import pose
from apis_torch.run.step_bias import measure_bias


def continuous_evidence(rate, data):
    """Of `Scalar` with this rate, from the Ornstein-Uhlenbeck process's own transitions."""
    gaps = data.times.diff()[:, None, None]
    return kalman(
        data.times,
        range(len(data)),
        data.values,
        initial_mean=[0.0],
        initial_cov=1.0,
        drift_matrix=(-rate * gaps).expm1() / gaps,
        diffusion=(-(-2 * rate * gaps).expm1() / (2 * rate * gaps)).sqrt(),
        observation_matrix=1.0,
        observation_cov=0.25,
    ).log_evidence.item()


@pytest.mark.parametrize("rate", [0.5, 30.0])
def test_the_chosen_step_is_reported_and_close_to_continuous_time(rate, smooth):
    model = Scalar(drift=lambda x: -rate * x)
    post = smooth(model, scalar_data())
    assert post.dt == post.times.diff().max() and f"{post.dt:.4g}" in repr(post)
    assert post.dt * rate < 0.1 and len(post.times) < 5000
    assert abs(post.log_evidence - continuous_evidence(rate, scalar_data())) < 0.05


def test_the_chosen_step_does_not_depend_on_the_unit_of_time():
    def steps(unit):
        model = Scalar(drift=lambda x: -5 * x / unit, noise=lambda x: unit**-0.5)
        data = apis.Observations(scalar_data().times * unit, scalar_data().values)
        return apis.Smoother(model, data).dt / unit

    assert steps(1e-6) == pytest.approx(steps(1.0)) == pytest.approx(steps(86_400.0))


def test_stiffness_is_measured_where_the_paths_go(smooth):
    model = Scalar(start=lambda zero: zero, drift=lambda x: 40 - x**3)
    data = apis.Observations([0.0, 0.5, 1.0], [0.0, 3.4, 3.4])
    assert apis.Smoother(model, data).dt * 3 * 3.4**2 < 0.1


def test_a_step_is_found_where_the_first_try_blows_up():
    model = Scalar(start=lambda zero: zero + 20, drift=lambda x: -(x**3))
    post = apis.smooth(model, apis.Observations([1.0], [0.5]), t0=0, particles=200, seed=0)
    assert post.dt * 3 * 20**2 < 2 and not any("died" in text for text in post.warnings)


def test_a_random_walk_needs_no_steps_between_many_rows(smooth):
    model, data, *_ = cases.nile()
    post = smooth(model, data)
    assert len(post.times) <= 2 * len(data)
    assert_exact(post, kalman_of(model, data, post.dt))


def test_a_discrete_time_model_takes_one_step_per_gap(smooth):
    model = Plane()
    model.discrete_time = True
    assert_exact(smooth(model, plane_data()), kalman_of(model, plane_data(), math.inf))


def test_a_drive_that_changes_fast_in_time_is_resolved():
    class Driven(Scalar):
        def drift(self, t, x):
            return 50 * torch.cos(2 * math.pi * 100 * t) - x

    data = apis.Observations([0.0, 1.0], [0.0, 0.0])
    post = apis.smooth(Driven(), data, particles=200, seed=0)
    assert post.mean.abs().max() < 0.5


class Culled(Scalar):
    """Decays at the rate of the input."""

    def __init__(self):
        super().__init__(start=lambda zero: Normal(zero + 10, 0.1), noise=lambda x: 0.05)

    def drift(self, t, x, inputs):
        return -inputs["rate"] * x


def culled_data(length):
    rate = apis.Input([0.0, 6.0, 6.0 + length, 10.0], [0.0, 0.7 / length, 0.0, 0.0])
    return apis.Observations([0.0, 5.0, 10.0], [10.0, 10.0, 5.0], inputs={"rate": rate})


def test_a_brief_event_gets_a_step_that_resolves_it(smooth):
    data = culled_data(0.1)
    post, fine = smooth(Culled(), data), apis.baselines.kalman(Culled(), data, dt=0.001)
    assert post.reliable and post.warnings == []
    assert (post.mean[-1].cpu() - fine.mean[-1]).abs() < 0.3 * fine.std[-1]
    coarse = apis.baselines.kalman(Culled(), data, dt=0.1)
    assert (coarse.mean[-1] - fine.mean[-1]).abs() > 5 * fine.std[-1]


def test_the_bias_of_a_step_is_that_between_two_kalman_smoothers():
    data = culled_data(1.0)
    coarse, fine = (apis.baselines.kalman(Culled(), data, dt=dt) for dt in (0.25, 0.0025))
    true = ((coarse.mean - fine.mean[::100]).abs() / coarse.std).max().item()
    (found,) = measure_bias(pose(Culled(), [data], 0.25))
    assert true > 1 and found.mean == pytest.approx(true, rel=0.15)
    assert measure_bias(pose(Culled(), [data], 0.25, scheme="heun"))[0].mean < found.mean / 5


@pytest.mark.parametrize("call", [apis.smooth, apis.baselines.kalman])
def test_an_event_too_brief_to_resolve_is_flagged(call):
    post = call(Culled(), culled_data(1e-5), particles=200, seed=0)
    assert not post.reliable and "Give dt=" in post.warnings[-1]
    assert len(post.times) <= 10_000


def test_a_coarse_step_is_found_out(device):
    model = Scalar(drift=lambda x: -4 * x)
    check = apis.check_step_size(model, scalar_data(), dt=0.2, seed=0, device=device)
    coarse, fine = (kalman_of(model, scalar_data(), dt) for dt in (0.2, 0.1))
    assert check.moved and "more than" in repr(check) and "shorter step" in repr(check)
    assert_exact(check.coarse, coarse)
    assert_exact(check.fine, fine)
    assert check.evidence_change == check.fine.log_evidence - check.coarse.log_evidence


@pytest.mark.parametrize("method", [apis.Auto(), apis.Paper(0.3, iterations=5)])
def test_an_exact_step_passes(method, device):
    model = Scalar(drift=lambda x: 0 * x + 1, law=lambda x: Normal(x, 1.0))
    check = apis.check_step_size(model, scalar_data(), dt=0.1, method=method, seed=0, device=device)
    assert not check.moved and "within" in repr(check)
    assert check.fine.dt == pytest.approx(0.05)


def test_the_check_accepts_a_trained_controller_and_no_step(smooth):
    trained = smooth(Scalar(), scalar_data(), controller="mlp").controller
    check = apis.check_step_size(Scalar(), scalar_data(), controller=trained, seed=0)
    assert check.fine.dt <= check.coarse.dt * 0.51 and check.fine.reliable


def test_the_check_of_a_single_row_finds_nothing():
    data = apis.Observations(torch.zeros(1, dtype=F64), [0.3])
    assert not apis.check_step_size(Scalar(), data, seed=0).moved


def test_the_check_refuses_a_model_in_discrete_time():
    model = Scalar()
    model.discrete_time = True
    with pytest.raises(apis.InputError, match="no step size to check"):
        apis.check_step_size(model, scalar_data(), seed=0)
