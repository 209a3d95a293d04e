"""Tables for one or two states, against answers that were found in other ways."""

import math

import numpy as np
import pytest
import torch
from exactness import ERRORS, F64, Plane, Scalar, assert_exact, plane_data
from oracles import kalman_of, quadrature
from scipy import stats
from torch import distributions as dists

import apis_torch as apis
from benchmarks.problems import build


def is_tabulated(post):
    return post.reliable and "table" in post.checks[0]


def test_one_state_comes_out_to_many_digits():
    model = Scalar(drift=lambda x: 2 * x * (1 - x**2), law=lambda x: dists.Normal(x**2, 0.3))
    data = apis.simulate(model, 0.3 * torch.arange(30, dtype=F64), dt=0.05, seed=0).observations
    post, exact = apis.smooth(model, data, dt=0.05, seed=0), quadrature(model, data, 0.05)
    assert is_tabulated(post) and post.log_evidence_error < 1e-3
    assert_exact(post, exact, slack=1e-5)


def test_two_states_with_correlated_noise_agree_with_a_kalman_filter():
    class Bent(Plane):
        """Too slightly to matter, but it no longer passes for linear."""

        def drift(self, t, x):
            return super().drift(t, x) + 1e-7 * x.sin()

    post = apis.smooth(Bent(), plane_data(), dt=0.2, seed=0)
    assert is_tabulated(post)
    assert_exact(post, kalman_of(Plane(), plane_data(), 0.2), slack=1e-5)


def test_its_range_reaches_a_level_that_no_filter_follows():
    model = Scalar(
        drift=lambda x: 0 * x, noise=lambda x: 0.1, law=lambda x: dists.StudentT(2, x, 0.1)
    )
    values = 0.1 * np.random.default_rng(1).standard_normal(40) + 5.0 * (np.arange(40) >= 20)
    data = apis.Observations(np.arange(40.0), values)
    post = apis.smooth(model, data, dt=1, seed=0)
    assert is_tabulated(post) and post.mean[-1, 0] > 4
    assert_exact(post, quadrature(model, data, 1, bounds=(-5, 9), points=1000), slack=1e-4)


@pytest.mark.parametrize("seed", [3, 10])
def test_the_spacing_settles_on_a_map_with_a_steep_fold(seed):
    model, data, dt, t0, _ = build("growth", seed)
    post = apis.smooth(model, data, dt=dt, t0=t0, seed=1)
    assert is_tabulated(post)
    assert_exact(post, quadrature(model, data, dt, t0, bounds=(-40, 40), points=1000), slack=1e-4)


def test_a_little_mass_where_the_noise_vanishes_does_not_stop_the_table():
    model, data, dt, t0, _ = build("cir", 1)
    post = apis.smooth(model, data, dt=dt, t0=t0, seed=1)
    assert is_tabulated(post) and post.log_evidence_error < 1e-3


@pytest.mark.parametrize("value", [0.2, 0.55, -0.8])
def test_peaks_far_narrower_than_a_step_are_all_found(value):
    """One row: its evidence is the start's mass where the sine is within 0.01 of the value."""
    model = Scalar(law=lambda x: dists.Uniform((2 * x).sin() - 0.01, (2 * x).sin() + 0.01))
    post = apis.smooth(model, apis.Observations([1.0], [value]), dt=1, t0=0, seed=0)
    edges, turns = np.arcsin([value - 0.01, value + 0.01]), 2 * np.pi * np.arange(-4, 5)[:, None]
    ends = np.concatenate([turns + edges, turns + np.pi - edges[::-1]]) / 2
    exact = math.log(np.diff(stats.norm.cdf(ends, 0, 1.25**0.5)).sum() / 0.02)
    assert is_tabulated(post)
    assert abs(post.log_evidence - exact) < ERRORS * post.log_evidence_error + 1e-3
