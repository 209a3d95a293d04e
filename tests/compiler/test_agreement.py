"""Given the same noise, the kernel and torch take the same steps."""

import math

import pytest
import torch
from exactness import DTYPES, F64, NAN, NOISES, Plane, Scalar, plane_data, scalar_data
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels import assert_paths_agree, on_both_paths
from mixtures import mixed, wake
from torch import distributions as dists
from torch import nn
from torch.nn import functional

import apis_torch as apis
from apis_torch import models
from apis_torch.compiler.engine import Engine
from apis_torch.problem.posing import calling
from apis_torch.smc.sampler import Sampler
from apis_torch.smc.stepping import make_stepper

CATALOGUE = [name for name in models.__all__ if hasattr(getattr(models, name), "from_data")]


def steered(model, data, controller="linear", **options):
    """With a controller that is nowhere zero."""
    smoother = apis.Smoother(model, data, **{"dt": 0.1} | options, controller=controller, seed=0)
    own, generator = smoother.controller, torch.Generator().manual_seed(0)
    if isinstance(own, apis.BasisController):
        wake(own, smoother.problem, 0.1, 1.3)
    for tensor in (own.offset, own.gain, own.noise_scale, own.twist_slope, own.twist_curvature):
        tensor.data += 0.1 * torch.randn(tensor.shape, generator=generator).to(tensor)
    own.trained = own.guides[0].anticipates = True
    return smoother


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_catalogue_model_under_its_own_guide(name, dtype, device):
    model = getattr(models, name)().to(dtype)
    dt = 1.0 if getattr(model, "discrete_time", False) else 0.02
    data = apis.simulate(model, dt * torch.arange(2.0, 9, 2), dt=dt, t0=0, seed=0).observations
    options = {"dt": dt, "t0": 0, "compile": False}
    method = apis.Auto(iterations=0, target_ess=0)
    post = apis.smooth(model, data, **options, method=method, particles=50, seed=0)
    smoother = apis.Smoother(model, data, dt=dt, t0=0, controller=post.controller)
    assert_paths_agree(smoother.to(device))


@pytest.mark.parametrize("scheme", ["euler", "heun", "milstein"])
def test_every_scheme(scheme):
    noise = (lambda x: 0.7) if scheme == "heun" else (lambda x: 0.8 + 0.3 * x.tanh())
    model = Scalar(drift=lambda x: x - x**3, noise=noise)
    assert_paths_agree(steered(model, scalar_data(), scheme=scheme))


@pytest.mark.parametrize("noise", NOISES)
def test_every_kind_of_noise_with_missing_channels(noise):
    values = [[1.2, NAN], [0.3, 1.1], [NAN, NAN], [NAN, -0.6], [0.2, 0.1]]
    data = apis.Observations([0.0, 0.35, 0.6, 1.2, 1.2], values)
    assert_paths_agree(steered(Plane(noise, correlated=noise == "general"), data))


@pytest.mark.parametrize("basis", ["mlp", "local_linear"])
def test_every_basis(basis):
    assert_paths_agree(steered(Plane(), plane_data(), basis))


def test_a_mixture_with_a_neural_guide():
    model = Scalar(drift=lambda x: x - x**3)
    method = apis.Auto(iterations=0)
    options = {"dt": 0.1, "controller": "mlp", "method": method, "particles": 50, "seed": 0}
    mixture = apis.smooth(model, scalar_data(), **options).controller
    assert "neural" in [guide.label for guide in mixture.guides]
    mixture = mixed(mixture, steered(model, scalar_data(), "mlp").controller, holds_filter=True)
    fused = assert_paths_agree(apis.Smoother(model, scalar_data(), dt=0.1, controller=mixture))
    assert len(fused["picks"].unique()) == mixture.count + 1


def test_a_mixture_is_compiled_if_each_of_its_guides_is(monkeypatch):
    smoother = steered(Plane(), plane_data())

    def compiles(controller):
        problem = smoother.problem
        monkeypatch.setattr(problem, "engine", Engine(repeats=10**6))
        with calling(problem.model), torch.no_grad():
            return not make_stepper(Sampler(problem, controller), 1000).reason

    for limit in (2**power for power in range(4, 14)):
        monkeypatch.setattr("apis_torch.compiler.engine._LARGEST_PROFITABLE", limit)
        if compiles(smoother.controller):
            break
    assert limit > 2**4 and compiles(mixed(*[smoother.controller] * 4))


def test_series_of_different_lengths():
    short = apis.Observations([0.1, 0.3], [[0.4, 0.2], [NAN, 0.5]])
    assert_paths_agree(steered(Plane(), [plane_data(), short]))


LAWS = {
    "poisson": lambda x: dists.Poisson(x.exp()),
    "binomial": lambda x: dists.Binomial(9, logits=x),
    "negative binomial": lambda x: dists.NegativeBinomial(3.5, logits=x),
    "student": lambda x: dists.StudentT(4.0, x, 0.4),
    "laplace": lambda x: dists.Laplace(x, 0.4),
    "log-normal": lambda x: dists.LogNormal(x, 0.4),
    "gamma": lambda x: dists.Gamma(x.exp(), 2.0),
    "uniform": lambda x: dists.Uniform(x - 2, x + 2),
    "von mises": lambda x: dists.VonMises(x, 3.0),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_common_laws(name):
    data = apis.Observations([0.0, 0.4, 1.0], [1.0, 2.0, 1.0])
    assert_paths_agree(steered(Scalar(law=LAWS[name]), data))


class Learned(Plane):
    def __init__(self):
        super().__init__("diagonal")
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(2, 6), nn.SiLU(), nn.Linear(6, 2)).double()
        self.rate = 0.3

    def drift(self, t, x, inputs):
        return self.network(x) - self.rate * x + inputs["force"]


def forced():
    force = apis.Input([0.0, 0.5, 1.2], [1.0, -1.0, 0.5], "linear")
    return apis.Observations(plane_data().times, plane_data().values, inputs={"force": force})


@pytest.mark.parametrize("what", ["a weight", "an attribute"])
def test_a_change_to_the_model_reaches_a_kernel_that_was_compiled_before(what):
    smoother = steered(Learned(), forced())
    before = assert_paths_agree(smoother)["end"]
    if what == "a weight":
        smoother.model.network[2].bias.data += 0.25
    else:
        smoother.model.rate = 0.7
    assert (assert_paths_agree(smoother)["end"] - before).abs().mean() > 0.01


def test_a_changed_closure_does_too():
    rates = [0.3]
    smoother = steered(Scalar(drift=lambda x: -rates[0] * x), scalar_data())
    before = assert_paths_agree(smoother)["end"]
    rates[0] = 1.3
    assert (assert_paths_agree(smoother)["end"] - before).abs().mean() > 0.01


def test_paths_die_alike():
    model = Scalar(drift=lambda x: (x + 3).sqrt() + 0 * (50 * x).exp())
    start = torch.tensor([[[-4.0, 0.0, 20.0, math.inf, -math.inf, NAN, 0.5]]], dtype=F64)
    fused, plain = on_both_paths(steered(model, scalar_data()), particles=7, start=start)
    for found in (fused, plain):
        assert found["gain"].isfinite().flatten().tolist() == [0, 1, 0, 0, 0, 0, 1]
    torch.testing.assert_close(fused["end"], plain["end"], equal_nan=True)


# Each maps values of moderate size to others, smoothly, so that rounding stays small.
UNARY = [
    torch.sin,
    torch.cos,
    torch.tanh,
    torch.sigmoid,
    torch.abs,
    torch.relu,
    torch.erf,
    torch.atan,
    functional.softplus,
    lambda x: (-x * x).exp(),
    lambda x: x.square().log1p(),
    lambda x: (x * x + 1) ** -0.37,
    lambda x: (x.abs() + 1).lgamma(),
    lambda x: x.clamp(-0.5, 0.8),
    lambda x: x.flip(-1),
    lambda x: x.roll(1, -1),
    lambda x: x[..., [1, 1]],
    lambda x: x.cumsum(-1),
    lambda x: x.softmax(-1),
    lambda x: x - x.mean(-1, keepdim=True),
    lambda x: x / (1 + x.norm(dim=-1, keepdim=True)),
    lambda x: x.logsumexp(-1, keepdim=True).expand_as(x),
    lambda x: torch.stack(x.unbind(-1)[::-1], -1),
    lambda x: x @ x.new_tensor([[0.3, -0.7], [0.2, 0.5]]),
]
BINARY = [
    torch.add,
    torch.sub,
    torch.maximum,
    torch.minimum,
    torch.hypot,
    torch.logaddexp,
    lambda a, b: a.tanh() * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > 0.123, a, 0.123 + (a - 0.123) * b.sigmoid()),
    lambda a, b: torch.cat([a[..., :1], b[..., 1:]], -1),
]
FORMULAS = st.recursive(
    st.sampled_from(["x", "t"]) | st.floats(-2, 2),
    lambda part: (
        st.tuples(st.sampled_from(UNARY), part) | st.tuples(st.sampled_from(BINARY), part, part)
    ),
    max_leaves=8,
)


class Formula(Plane):
    def __init__(self, formulas):
        super().__init__("diagonal")
        self.formulas = formulas

    def value(self, formula, t, x):
        if isinstance(formula, tuple):
            return formula[0](*(self.value(part, t, x) for part in formula[1:]))
        return x if formula == "x" else torch.zeros_like(x) + (t if formula == "t" else formula)

    def drift(self, t, x):
        return sum(self.value(formula, t, x) for formula in self.formulas) / len(self.formulas)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.lists(FORMULAS, min_size=4, max_size=4))
def test_random_drifts(formulas):
    assert_paths_agree(steered(Formula(formulas), plane_data()))
