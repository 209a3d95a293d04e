"""The oracles themselves, against dense Gaussian algebra, closed forms and known values."""

import importlib
import math
from pathlib import Path

import pytest
import torch
from oracles import kalman, kalman_of, quadrature
from scipy import stats
from torch.distributions import MultivariateNormal, Normal, Uniform

from apis_torch import datasets
from apis_torch.errors import InputError
from apis_torch.problem.model import Model
from apis_torch.problem.observations import Observations


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module("cases")


class Walk(Model):
    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        return 0 * x

    def diffusion(self, t, x):
        return 1.0

    def observation(self, t, x):
        return Normal(x, 0.5)


def test_kalman_equals_conditioning_the_joint_gaussian():
    """Singular noise, a known start, gaps, correlated errors, a repeated time, varying matrices."""
    generator = torch.Generator().manual_seed(0)

    def randn(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    times, rows = torch.tensor([0.0, 0.25, 0.375, 1.0, 1.5]).double(), [0, 2, 2, 3, 4]
    start, drift, push, noise = randn(3), randn(4, 3, 3), randn(4, 3), randn(4, 3, 1)
    view, offset, root, values = randn(5, 2, 3), randn(5, 2), randn(5, 2, 2), randn(5, 2)
    error = root @ root.mT + 0.1 * torch.eye(2)
    values[1, 0] = values[4] = math.nan
    result = kalman(
        times,
        rows,
        values,
        initial_mean=start,
        initial_cov=0.0,
        drift_matrix=drift,
        drift_offset=push,
        diffusion=noise,
        observation_matrix=view,
        observation_offset=offset,
        observation_cov=error,
    )

    # Every state is an affine function of the four standard normal increments.
    means, loads = [start], [torch.zeros(3, 4).double()]
    for k, gap in enumerate(times.diff()):
        move = torch.eye(3) + drift[k] * gap
        means.append(move @ means[-1] + push[k] * gap)
        loads.append(move @ loads[-1] + noise[k] * gap.sqrt() * torch.eye(4)[k])
    means, loads, seen = torch.stack(means), torch.stack(loads), ~values.isnan()
    expected, design = (
        ((view @ means[rows, :, None])[..., 0] + offset)[seen],
        (view @ loads[rows])[seen],
    )
    cov = design @ design.T + torch.block_diag(*error)[seen.flatten()][:, seen.flatten()]
    gain = design.T @ cov.inverse()

    close = torch.testing.assert_close
    close(result.log_evidence, MultivariateNormal(expected, cov).log_prob(values[seen]))
    close(result.mean, means + loads @ gain @ (values[seen] - expected))
    close(result.covariance, loads @ (torch.eye(4) - gain @ design) @ loads.mT)


def test_kalman_gives_the_known_values(cases):
    for case in (cases.bridge(), cases.nile()):
        result = kalman_of(case.model, case.data, case.dt, case.t0)
        assert result.log_evidence.item() == pytest.approx(case.log_evidence, abs=1e-5)
    years = [0, 28, 99]
    assert result.mean[years, 0].tolist() == pytest.approx([1111.22, 950.93, 798.37], abs=0.005)
    assert result.std[years, 0].tolist() == pytest.approx([63.49, 48.24, 63.50], abs=0.005)


def test_kalman_gradient_equals_a_central_difference(cases):
    def log_evidence(variance):
        case = cases.nile(level_variance=variance)
        return case.model, kalman_of(case.model, case.data, case.dt).log_evidence

    model, value = log_evidence(500.0)
    (gradient,) = torch.autograd.grad(value, model.parametrizations.level_variance.original)
    above, below = (log_evidence(500 * math.exp(step))[1] for step in (1e-4, -1e-4))
    assert gradient.item() == pytest.approx((above - below).item() / 2e-4, rel=1e-6)


def test_kalman_refuses_a_nonlinear_model(cases):
    case = cases.double_well()
    with pytest.raises(AssertionError, match="not linear"):
        kalman_of(case.model, case.data, case.dt, case.t0)


@pytest.mark.parametrize(
    ("name", "bounds"),
    [("double_well", (-2.5, 2.5)), ("two_modes", (-6, 6)), ("thalamic", (-14, 6))],
)
@torch.no_grad()
def test_quadrature_gives_the_known_values(cases, name, bounds):
    case = cases.CASES[name]()
    result = quadrature(case.model, case.data, case.dt, case.t0, bounds=bounds)
    assert result.log_evidence.item() == pytest.approx(case.log_evidence, abs=1e-4)


def test_quadrature_equals_kalman_with_inputs_gaps_and_a_known_start():
    class Driven(Walk):
        def drift(self, t, x, inputs):
            return inputs["push"] + t.sin() - x

    data = Observations(
        [0, 0.5, 0.5, 1, 2], [0.1, 1, 0.7, math.nan, -1], inputs={"push": [2, 0, 0, -1, 0]}
    )
    exact, summed = kalman_of(Driven(), data, 0.1), quadrature(Driven(), data, 0.1)
    for member in ("mean", "std", "log_evidence"):
        torch.testing.assert_close(getattr(summed, member), getattr(exact, member))


def test_quadrature_of_a_bounded_likelihood():
    class Boxed(Walk):
        def observation(self, t, x):
            return Uniform(x - 1, x + 1)

    result = quadrature(Boxed(), Observations([1.0], [0.5]), 0.25, t0=0)
    inside = stats.norm.cdf(1.5) - stats.norm.cdf(-0.5)
    assert result.log_evidence.item() == pytest.approx(math.log(inside / 2), abs=1e-4)
    positive = (stats.norm.cdf(1.5) - 0.5) / inside
    assert result.probability(lambda x: x > 0)[-1].item() == pytest.approx(positive, abs=1e-4)


def test_quadrature_lets_paths_die_of_nan():
    class Fragile(Walk):
        def drift(self, t, x):
            return 0 * x.sqrt()

    result = quadrature(Fragile(), Observations([2.0], [0.0]), 1.0, t0=0, bounds=(-8, 8))
    half = 0.5 * stats.norm.pdf(0, scale=1.5)  # by symmetry, half the paths are negative at t = 1
    assert result.log_evidence.item() == pytest.approx(math.log(half), abs=1e-6)


@pytest.mark.parametrize("name", ["brownian", "network", "lorenz96"])
def test_made_up_data_depend_on_the_seed_and_not_on_the_dtype(cases, name):
    make = cases.CASES[name]
    assert torch.equal(make(seed=1).data.values, make(seed=1, dtype=torch.float32).data.values)
    assert not torch.equal(make(seed=1).data.values, make(seed=2).data.values)


def test_missing_data_are_named(cases, monkeypatch):
    monkeypatch.delenv("APIS_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match=r"fur_seal\.csv.*APIS_DATA"):
        cases.seal()
    with pytest.raises(InputError, match="nile, co2, thalamic, fmri"):
        datasets.path("seal")
