"""Simulators, tables, filters and populations are right on a GPU too."""

import math

import pytest
import torch
from chains import Chain, drawing, exact_chain
from exactness import ERRORS, F64, NAN, Plane, Scalar, assert_exact, plane_data, scalar_data
from fit_models import Plain, Reverting, simulated
from oracles import kalman_of, quadrature
from torch import distributions as dists

import apis_torch as apis


@pytest.fixture(params=["device=", "default device"])
def there(request, gpu):
    """Calls a function on the GPU. Data and oracles are made on the CPU."""

    def call(function, *arguments, **options):
        if request.param == "device=":
            return function(*arguments, device="cuda", seed=0, **options)
        torch.set_default_device("cuda")
        try:
            return function(*arguments, seed=0, **options)
        finally:
            torch.set_default_device(None)

    return call


def test_counts(there, either_route):
    ys = [NAN, 4.5, 3.0, 0.4]
    law = lambda x: dists.Poisson(0.5 + 0.6 * x)  # noqa: E731
    data = apis.Observations([1, 2, 3, 4], ys)
    post = there(apis.smooth, drawing(law), data, dt=1, t0=0, particles=20_000)
    assert post.mean.is_cuda and post.reliable
    assert_exact(post, exact_chain(law, torch.arange(60, dtype=F64), 1.0, ys), slack=1e-4)


@pytest.mark.parametrize("where", ["cpu", "cuda"])
def test_a_number_taken_without_draw_is_refused_from_either_generator(gpu, where):
    """It is too rare to show in the states."""
    model = Chain(lambda x, draw, t: x + (torch.rand((), device=where) < 1e-9))
    with pytest.raises(apis.InputError, match="without draw"):
        apis.smooth(model, apis.Observations([1], [2.0]), dt=1, t0=0, device="cuda")


def test_a_table(there):
    model = Scalar(law=lambda x: dists.Cauchy(x, 0.1))
    post = there(apis.smooth, model, scalar_data(), dt=0.2, t0=0)
    assert post.mean.is_cuda and [guide.label for guide in post.controller.guides] == ["table"]
    assert_exact(post, quadrature(model, scalar_data(), 0.2, 0), slack=1e-4)


def test_a_filter_that_is_saved_on_its_way(there, tmp_path):
    data = plane_data()
    tracker = there(apis.Filter, Plane(), dt=0.1, particles=2000)
    tracker.update(data[:2])
    tracker.save(tmp_path / "filter.pt")
    exact = kalman_of(Plane(), data, 0.1)
    for one in (tracker, apis.Filter.load(tmp_path / "filter.pt", model=tracker.model)):
        one.update(data[2:])
        assert abs(one.log_evidence - exact.log_evidence) < ERRORS * one.log_evidence_error
        assert one.mean.is_cuda and one.forecast([5.0]).paths.is_cuda


def test_a_backtest(there):
    data = simulated(Reverting(), 6, 0.5, 0.5)
    scores = there(apis.backtest, Reverting(), data, horizons=[1], start=3, dt=0.5, particles=4000)
    whole, early = (kalman_of(Reverting(), rows, 0.5).log_evidence for rows in (data, data[:3]))
    assert abs(scores["log_score"].sum() - (early - whole)) < ERRORS * math.sqrt(3 / 4000)


class Levels(Plain):
    def random_effects(self):
        return {"level": dists.Normal(self.typical, 1.0)}

    def initial(self, effects):
        return effects["level"]

    def drift(self, t, x):
        return 0 * x

    def observation(self, t, x):
        return dists.Normal(x, 1.0)


def test_a_population_its_profile_and_its_file(there, tmp_path):
    """Each value has the variance 2, so the estimate is their mean."""
    data = {k: apis.Observations([1.0], [y]) for k, y in enumerate([0.0, 1.0, 2.0, 5.0])}
    fit = there(apis.fit, Levels(typical=0.0), data, dt=1, t0=0)
    error = math.sqrt(2 / 4)
    assert fit.reliable and fit.model.typical.is_cuda
    assert abs(fit.estimates["typical"].item() - 2) < 0.05 * error
    wanted = 2 - 1.96 * error, 2 + 1.96 * error
    assert fit.profile("typical").interval() == pytest.approx(wanted, abs=0.1 * error)
    assert len(fit.vpc(replicates=50).to_dataframe())
    fit.save(tmp_path / "fit.pt")
    assert apis.Fit.load(tmp_path / "fit.pt").effects.equals(fit.effects)


@pytest.mark.parametrize("settings", [{}, {"batch_size": 2}], ids=["newton", "maximisation"])
def test_a_fit_of_several_series_climbs_the_exact_likelihood(there, settings):
    data = {seed: simulated(Reverting(), 6, 0.25, 0.25, seed) for seed in range(4)}
    start = Reverting(rate=0.3, mean=-2.0, noise=1.0, error=0.5)
    options = {"dt": 0.25, "fixed": ["start", "spread"], "iterations": 3, **settings}
    fit = there(apis.fit, start, data, **options)
    assert fit.posterior[0].mean.is_cuda
    before, after = (
        sum(kalman_of(model, one, 0.25).log_evidence for one in data.values())
        for model in (start, fit.model.cpu())
    )
    assert after > before
