"""Controllers with nonlinear features."""

import functools

import pytest
import torch
from exactness import F32, Plane, Scalar, assert_exact, plane_data, scalar_data
from oracles import kalman_of, quadrature
from torch import nn
from torch.distributions import Normal

import apis_torch as apis
from apis_torch.adapt.builders import regressed

WELL = Scalar(
    start=lambda zero: Normal(zero - 1, 0.05),
    drift=lambda x: 4 * x * (1 - x**2),
    noise=lambda x: 0.8,
    law=lambda x: Normal(x, 0.2),
)
CROSSING = apis.Observations([2.5], [1.0])
GRID = {"dt": 0.025, "t0": 0}
AS_IT_IS = apis.Auto(iterations=0)
METHODS = {"auto": apis.Auto(iterations=12), "paper": apis.Paper(0.3, iterations=15)}


class Bumps(nn.Module):
    def __init__(self):
        super().__init__()
        self.centers = nn.Parameter(torch.linspace(-2, 2, 6))

    def forward(self, z, t):
        return torch.exp(-((z - self.centers) ** 2))


@functools.cache
def exact():
    return quadrature(WELL, CROSSING, **GRID, bounds=(-2.5, 2.5), points=200)


@pytest.fixture(scope="module")
def trained(smooth):
    @functools.cache
    def run(basis, method):
        controller = apis.BasisController(Bumps()) if basis == "own" else basis
        options = {"controller": controller, "method": METHODS[method], "resample": False}
        return smooth(WELL, CROSSING, **GRID, **options)

    return lambda basis, method="auto": run(basis, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("basis", ["mlp", "local_linear", "own"])
def test_a_basis_beats_linear_control_at_a_barrier(basis, method, trained):
    post = trained(basis, method)
    assert post.ess > 1.5 * trained("linear", method).ess
    assert_exact(post, exact())


def test_the_weights_of_a_basis_are_trained(trained):
    centers = trained("own").controller.basis.centers.cpu()
    assert (centers - Bumps().centers).abs().max() > 0.01


@pytest.mark.parametrize("basis", ["mlp", "local_linear"])
def test_a_basis_does_no_harm_on_a_linear_problem(basis, smooth):
    post = smooth(Plane(dtype=F32), plane_data(), dt=0.1, controller=basis)
    assert post.ess >= 0.98
    assert_exact(post, kalman_of(Plane(), plane_data(), 0.1))


def test_a_deep_basis_works_on_several_states(smooth):
    controller = apis.BasisController(apis.MLPBasis(width=5, depth=2, activation="silu"))
    model, method = Plane("singular"), apis.Paper(0.3, iterations=5)
    post = smooth(model, plane_data(), dt=0.05, controller=controller, method=method)
    assert post.controller.nonlinear and post.controller.gain.shape[-2:] == (1, 2 + 5)
    assert controller.gain.numel() == 0
    assert_exact(post, kalman_of(model, plane_data(), 0.05))


def test_a_neural_guide_that_does_harm_is_dropped(smooth, monkeypatch):
    def flat(problem, floors, states):
        guide = fitted(problem, floors, states)
        guide.later.zero_(), guide.onwards.zero_()
        return guide

    fitted = regressed.neural_guide
    monkeypatch.setattr(regressed, "neural_guide", flat)
    model = Scalar(law=lambda x: Normal(x + 0.2 * x.tanh(), 0.1))
    method = apis.Auto(iterations=1, target_ess=1.0)
    post = smooth(model, scalar_data(), dt=0.1, controller="mlp", method=method, resample=False)
    assert not post.history[-1]["shares/neural"] and post.ess > 0.9


@pytest.mark.parametrize("basis", ["linear", "mlp", "local_linear", "own"])
def test_a_saved_controller_draws_the_same_paths(basis, trained, smooth, tmp_path):
    controller = trained(basis).controller
    controller.save(tmp_path / "controller.pt")
    loaded = apis.load_controller(
        tmp_path / "controller.pt", basis=Bumps() if basis == "own" else None
    )
    first, second = (
        smooth(WELL, CROSSING, **GRID, controller=c, method=AS_IT_IS, resample=False, seed=1)
        for c in (controller, loaded)
    )
    assert torch.equal(first.paths, second.paths)
    assert basis == "linear" or first.ess > 1.5 * trained("linear").ess
    assert_exact(second, exact())


@pytest.mark.parametrize("method", [apis.Auto(iterations=2), apis.Paper(iterations=2)])
def test_a_trained_basis_goes_on_learning(method, trained, smooth):
    given = trained("mlp").controller
    before = given.gain.clone()
    post = smooth(WELL, CROSSING, **GRID, controller=given, method=method, resample=False, seed=1)
    assert post.history[0]["ess"] > 1.5 * trained("linear").ess
    assert torch.equal(given.gain, before)
    assert_exact(post, exact())


def test_a_file_without_the_code_of_its_basis_says_what_to_pass(trained, smooth, tmp_path):
    trained("own").controller.save(tmp_path / "own.pt")
    with pytest.raises(apis.InputError, match="basis=Bumps"):
        smooth(WELL, CROSSING, **GRID, controller=apis.load_controller(tmp_path / "own.pt"))
    with pytest.raises(apis.InputError, match="does not match"):
        apis.load_controller(tmp_path / "own.pt", basis=apis.MLPBasis())


@pytest.mark.parametrize("grid", [{"dt": 0.05, "t0": 0}, {"dt": 0.0255, "t0": -0.05}])
def test_another_grid_is_refused(grid, trained, smooth):
    with pytest.raises(apis.InputError, match="trained on a grid of 101 points"):
        smooth(WELL, CROSSING, **grid, controller=trained("mlp").controller)


def test_another_model_is_refused(trained, smooth):
    data = apis.Observations([2.5], [[1.0, 1.0]])
    with pytest.raises(apis.InputError, match="1 states"):
        smooth(Plane(), data, **GRID, controller=trained("mlp").controller)
