"""What a posterior says about the states, against Kalman's answer."""

import dataclasses
import math
import subprocess
import sys

import numpy as np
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

import apis_torch as apis
from apis_torch.results.quantiles import quantiles


@pytest.fixture(scope="module")
def exact():
    return kalman_of(Spring(), spring_data(), 0.1)


def test_quantiles_agree_with_kalman(exact):
    post = spring_posterior()
    assert_gaussian(post, exact.mean, exact.std, effective(post))
    assert post.quantile(0.25).equal(post.quantile([0.25, 0.5])[0])
    assert post.quantile([]).shape == (0, *post.mean.shape)


def test_quantiles_need_no_kept_paths(exact):
    post = quick(Spring(), spring_data(), dt=0.1, particles=20_000, keep_paths=0)
    assert_gaussian(post, exact.mean, exact.std, effective(post) / 2)
    for call in (lambda: post.sample(1), lambda: post.expectation(lambda x: x[0])):
        with pytest.raises(apis.InputError, match="keep_paths"):
            call()


@pytest.mark.skipif(np.__version__.startswith("1."), reason="NumPy 1 has no weighted quantiles")
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("equal", [False, True])
def test_quantiles_are_numpys_inverted_cdf(dtype, equal):
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(70, 1001, 3, generator=generator, dtype=dtype)
    weights = torch.ones(1001) if equal else torch.rand(1001, generator=generator) ** 4
    levels = [0.0, 0.013, 0.5, 0.9, 1.0]
    expected = np.quantile(
        draws.numpy(), levels, axis=1, method="inverted_cdf", weights=weights.double().numpy()
    )
    assert np.array_equal(quantiles(draws, weights, levels), expected)
    points = torch.tensor([3, 69])
    assert np.array_equal(quantiles(draws, weights, levels, points), expected[:, points])


def test_a_dead_path_is_no_quantile_but_a_faint_one_is():
    draws = torch.tensor([-9.0, 1.0, 2.0, 3.0, math.nan])[None, :, None]
    weights = torch.tensor([0.0, 0.4, 0.6, 1e-30, 0.0])
    assert quantiles(draws, weights, [0, 0.39, 0.41, 1]).flatten().tolist() == [1, 1, 2, 3]


@pytest.mark.parametrize("q", [-0.1, 95, math.nan, [[0.5]], "median", None])
def test_a_bad_level_is_refused(q):
    with pytest.raises(apis.InputError, match="from 0 to 1"):
        spring_posterior().quantile(q)


def test_samples_are_unweighted_posterior_paths(exact):
    post, before = spring_posterior(), torch.get_rng_state()
    paths = post.sample(np.int64(3000), seed=1)
    assert paths.shape == (len(post.times), 3000, 2)
    error = math.sqrt(1 / 3000 + 1 / effective(post))
    assert ((paths.mean(1) - exact.mean).abs() < 5 * error * exact.std).all()
    assert ((paths.std(1) / exact.std - 1).abs() < 5 * error / math.sqrt(2)).all()
    steps = paths[:-1, :, 1] * post.times.diff()[:, None]  # the position has no noise
    assert torch.allclose(paths[..., 0].diff(dim=0), steps)
    assert paths.equal(post.sample(3000, seed=1))
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize("k", [0, 2.5, True, "3"])
def test_a_bad_count_is_refused(k):
    with pytest.raises(apis.InputError, match="k must be"):
        spring_posterior().sample(k)


def test_expectations_agree_with_kalman(exact):
    post = spring_posterior()
    error = 1 / math.sqrt(effective(post))
    assert torch.allclose(post.expectation(lambda x: x), post.mean)
    positive = torch.special.ndtr(exact.mean[-1, 0] / exact.std[-1, 0])
    assert abs(post.expectation(lambda x: x[-1, :, 0] > 0) - positive) < 5 * 0.5 * error
    covariance = post.expectation(lambda x: (x - exact.mean[:, None]).prod(-1))
    bound = 5 * math.sqrt(2) * exact.std.prod(-1) * error
    assert ((covariance - exact.covariance[:, 0, 1]).abs() < bound).all()
    with pytest.raises(apis.InputError, match="one value per path"):
        post.expectation(lambda x: x.mean())


def test_print_gives_the_evidence_and_the_verdict(exact):
    post = spring_posterior()
    lines = str(post).splitlines()
    assert "position, velocity" in lines[0]
    _, value, _, error = lines[1].split()
    assert abs(float(value) - exact.log_evidence) < 5 * float(error)
    assert lines[-1].split() == ["verdict", "reliable"]
    doubted = str(dataclasses.replace(post, reliable=False, warnings=["Raise particles."]))
    assert "NOT RELIABLE" in doubted and "warning: Raise particles." in doubted


def test_print_stays_short_for_many_states():
    model = Walk(lambda x: torch.distributions.Normal(x[..., :1], 1.0), states=32)
    assert "x0, x1, x2, …, x31 at" in str(quick(model, apis.Observations([0, 1], [0.0, 0.0])))


def test_importing_the_package_loads_no_library_for_plots_or_exports():
    code = (
        "import sys; from apis_torch import Posterior, smooth;"
        "print({'matplotlib', 'pandas', 'xarray'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what a limit leaves")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_more_draws_than_the_process_may_hold_are_refused(kind, monkeypatch):
    resource = pytest.importorskip("resource")
    data = apis.Observations([0, 1], [0.0, 1.0])
    post = apis.smooth(apis.models.BrownianMotion(), data, dt=1, particles=100, seed=0)
    limits = {getattr(resource, kind): 2 * 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)])
    with pytest.raises(apis.InputError, match=r"k=100,000,000 needs 2.4 GB; the limit is [01]"):
        post.sample(10**8)
    assert post.sample(10).shape == (2, 10, 1)
