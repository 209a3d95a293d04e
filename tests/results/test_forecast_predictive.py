"""Posterior-predictive draws and residuals."""

import math

import pytest
import torch
from oracles import kalman_of
from small_problems import (
    F64,
    Spring,
    Walk,
    assert_gaussian,
    effective,
    quick,
    spring_data,
    spring_posterior,
)
from torch import distributions as dists

import apis_torch as apis

VIEW = torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=F64)


@pytest.fixture(scope="module")
def signal():
    """The exact posterior mean and variance of what each row measures."""
    data = spring_data()
    exact = kalman_of(Spring(), data, 0.1)
    points = torch.isin(exact.times, data.times)
    covariance = VIEW @ exact.covariance[points] @ VIEW.T
    return exact.mean[points] @ VIEW.T, covariance.diagonal(dim1=1, dim2=2)


@pytest.mark.parametrize("options", [{}, {"keep_paths": 0}, {"keep_times": [0.5]}])
def test_replicas_agree_with_kalman_at_empty_rows_too(signal, options):
    post = quick(Spring(), spring_data(), dt=0.1, particles=20_000, **options)
    replicas = post.predictive(20_000, seed=0)
    assert replicas.draws.shape == (4, 20_000, 2) and replicas.names == ("x", "sum")
    count = 1 / (1 / 20_000 + 1 / effective(post))
    assert_gaussian(replicas, signal[0], (signal[1] + 0.6**2).sqrt(), count)


def test_a_replica_follows_one_path():
    data = apis.Observations([0.0, 0.01], [math.nan, math.nan])
    draws = quick(Walk(lambda x: dists.Normal(x, 1e-6)), data).predictive(seed=0).draws
    assert draws.diff(dim=0).abs().max() < 5 * math.sqrt(0.01) < draws[0].std()


def test_a_law_that_ignores_the_state_still_gives_different_draws():
    model = Walk(lambda x: dists.Normal(torch.zeros(1, dtype=F64), 1.0))
    replicas = quick(model, apis.Observations([0, 1], [0.0, 0.0])).predictive(4000, seed=0)
    assert_gaussian(replicas, 0.0, 1.0, 4000)


class Switching(Walk):
    def observation(self, t, x):
        return dists.Normal(x[..., 0], 0.01 if t > 0.5 else 50.0)


def test_a_model_that_needs_a_scalar_time_and_has_no_channel_axis():
    post = quick(Switching(), apis.Observations([0, 1], [0.0, math.nan]))
    wide, narrow = post.predictive(seed=0).std[:, 0]
    assert wide > 40 and narrow < 2
    assert post.residuals().isnan().tolist() == [[False], [True]]


def test_residuals_agree_with_kalman(signal):
    post = spring_posterior()
    expected, found = (post.data.values - signal[0]) / 0.6, post.residuals()
    assert found.isnan().equal(post.data.values.isnan())
    error = (signal[1] / effective(post)).sqrt() / 0.6
    assert ((found - expected).nan_to_num().abs() < 5 * error).all()


@pytest.mark.parametrize(
    ("law", "kurtosis"),
    [
        (lambda x: dists.Normal(x, 1.0), 3.0),
        (lambda x: dists.Binomial(4, 0.25 + 0.5 * x.sigmoid()), 3.0),  # an upper bound
    ],
)
def test_sampled_residuals_are_white_under_the_right_model(law, kurtosis):
    model, generator, count = Walk(law), torch.Generator().manual_seed(0), 400
    x = torch.randn(count, 2, generator=generator, dtype=F64)
    x[:, 1] += 0.5 * x[:, 0]  # one Euler step
    with torch.random.fork_rng():
        torch.manual_seed(1)
        series = {i: apis.Observations([0, 1], y) for i, y in enumerate(law(x).sample())}
    posts = apis.smooth_many(
        model, series, dt=1.0, method=apis.Paper(iterations=0), particles=500, seed=0
    )
    found = torch.stack([p.residuals(sampled=True, seed=i)[:, 0] for i, p in posts.items()])
    assert abs(found.mean()) < 4 / math.sqrt(2 * count)
    assert abs(found.square().mean() - 1) < 4 * math.sqrt((kurtosis - 1) / (2 * count))
    assert abs(found.prod(1).mean()) < 4 / math.sqrt(count)


def test_a_law_without_moments_is_scaled_by_its_quartiles():
    model = Walk(lambda x: dists.Cauchy(0 * x, 2.0))
    found = quick(model, apis.Observations([0, 1], [100.0, -50.0])).residuals()[:, 0]
    expected = torch.tensor([100.0, -50.0], dtype=F64) / (4 / 1.349)
    assert torch.allclose(found, expected, rtol=5 * math.pi / 2 / math.sqrt(4000))


class OnlyDensity(dists.Distribution):
    def __init__(self, x):
        super().__init__(x.shape, validate_args=False)
        self.x = x

    def log_prob(self, value):
        return -(value - self.x).abs() - math.log(2)


def test_a_law_that_cannot_be_drawn_from_is_named_and_still_plots():
    post = quick(Walk(OnlyDensity), apis.Observations([0, 1], [0.0, 1.0]))
    for call in (post.predictive, post.residuals, lambda: post.forecast([2.0])):
        with pytest.raises(apis.InputError, match="sample method"):
            call()
    assert [ax.get_ylabel() for ax in post.plot().axes] == ["x", "y"]
