"""Every route to a GPU."""

import cases
import pytest
import torch
from exactness import ERRORS, F32, Bare, Plane, Scalar, assert_exact, plane_data, scalar_data
from grids import Autoregression, on_grid, series
from oracles import kalman_of, quadrature
from stand_in import stand_in
from torch import distributions as dists

import apis_torch as apis
from apis_torch.models import Gaussian

ON_GPU = {"device": "cuda", "seed": 0, "compile": False}


class Stored(Bare):
    def __init__(self):
        super().__init__()
        self.start = dists.Normal(torch.zeros(1), 1.0)

    def initial(self):
        return self.start


def test_the_stand_in_notices_a_stray_tensor_and_a_wait(stand_ins):
    x = torch.ones(3, device="cuda")
    with pytest.raises(RuntimeError, match="one device"):
        x * torch.ones(3)
    with pytest.raises(TypeError, match="NumPy"):
        x.numpy()
    assert (x[:2] * torch.tensor(2.0)).is_cuda and stand_ins.waits.total() == 0
    bool(x.any()), x[x > 0], x.cpu(), torch.tensor([1.0], device="cuda")
    assert stand_ins.waits.total() == 4


def last_gpu():
    return f"cuda:{torch.cuda.device_count() - 1}"


def by_default_device(kind):
    torch.set_default_device("cuda")
    return kind(), None


ROUTES = {
    "device=": lambda kind: (kind(), "cuda"),
    "cuda()": lambda kind: (kind().cuda(), None),
    "to()": lambda kind: (kind().to(last_gpu()), None),
    "default device": by_default_device,
}


@pytest.mark.parametrize("kind", [Bare, Stored])
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_leads_to_the_gpu(gpu, route, kind):
    exact = kalman_of(kind(), scalar_data(), 0.5)
    model, device = ROUTES[route](kind)
    post = apis.smooth(model, scalar_data(), dt=0.5, particles=1000, seed=0, device=device)
    future = post.forecast([2.0], particles=10)
    simulated = apis.simulate(post.model, [1.0], dt=0.5, t0=0, seed=0)
    torch.set_default_device(None)
    tensors = (post.mean, post.paths, post.controller.gain, future.paths, simulated.states)
    assert {str(x.device) for x in tensors} == {last_gpu() if route == "to()" else "cuda:0"}
    assert_exact(post, exact)


def test_a_start_that_stayed_on_the_cpu_is_brought_along(gpu):
    model, start = Bare(), dists.Uniform(torch.zeros(1), 1.0)
    model.initial = lambda: start
    post = apis.smooth(model, scalar_data(), dt=0.5, **ON_GPU)
    assert start.low.is_cpu and post.mean.is_cuda and 0 < post.mean[0] < 1 and post.reliable


def test_a_model_comes_back_and_the_device_option_leaves_it_alone(gpu):
    model = Stored()
    apis.smooth(model, scalar_data(), dt=0.5, particles=10, **ON_GPU)
    assert model.start.loc.is_cpu
    assert apis.smooth(model.cuda().cpu(), scalar_data(), dt=0.5, particles=10).mean.is_cpu


def test_the_device_option_works_on_a_copy(device):
    model = Plane()
    post = apis.smooth(model, plane_data(), dt=0.3, device=device, seed=0)
    tensors = (post.mean, post.std, post.paths, post.weights, post.controller.gain)
    assert {tensor.device.type for tensor in tensors} == {device.type}
    assert post.model is not model and model.matrix.is_cpu


@pytest.mark.parametrize("default", [None, "cuda"])
def test_all_that_is_done_with_a_posterior_works_there(gpu, tmp_path, default):
    exact = kalman_of(Plane(), plane_data(), 0.3)
    torch.set_default_device(default)
    post = apis.smooth(Plane(), plane_data(), dt=0.3, particles=1000, keep_paths=200, **ON_GPU)
    future = post.forecast([5.0, 6.0], particles=100, seed=0)
    drawn = [post.sample(2), post.predictive(5).draws, post.residuals(), future.quantile(0.5)]
    drawn += [post.residuals(sampled=True), post.expectation(lambda x: x[-1]), post.quantile(0.1)]
    assert all(tensor.is_cuda for tensor in drawn)
    assert future.plot().axes and len(future.to_dataframe()) == 2
    assert post.to_xarray()["mean"].shape == (len(post.to_dataframe()), 2)
    post.save(tmp_path / "posterior.pt")
    loaded = apis.Posterior.load(tmp_path / "posterior.pt", model=post.model)
    assert loaded.mean.is_cpu and loaded.forecast([5.0], particles=10).reliable
    again = apis.smooth(Plane(), plane_data(), dt=0.3, controller=loaded.controller, **ON_GPU)
    torch.set_default_device(None)
    for one in (post, loaded, again):
        assert_exact(one, exact)


@pytest.mark.parametrize("name", ["kalman", "filter_smoother", "ffbsi"])
def test_baselines_are_right_there(gpu, name):
    """The rows are vague, so that some have no resampling, and their weights carry over."""
    model = Scalar(law=lambda x: dists.Normal(x, 1.5))
    post = getattr(apis.baselines, name)(model, scalar_data(), dt=0.2, particles=8000, **ON_GPU)
    assert post.mean.is_cuda and post.paths.is_cuda and post.resamplings < 3
    assert_exact(post, kalman_of(model, scalar_data(), 0.2))


def test_a_mixture_with_a_network_is_right_there(gpu):
    model, data = cases.double_well()[:2]
    settings = {"dt": 0.2, "t0": 0, "controller": "mlp", "method": apis.Auto(iterations=2)}
    post = apis.smooth(model, data, **settings, **ON_GPU)
    assert post.history[-1]["shares/neural"]
    assert_exact(post, quadrature(model, data, 0.2, 0))


@pytest.mark.parametrize("default", [None, "cuda"])
def test_a_fit_finds_the_exact_maximum_there(gpu, default):
    """Of a known start, one step and one row, whose variance is noise² + 1."""
    model = apis.models.BrownianMotion(noise=1, start=0, start_std=0, likelihood=Gaussian(1.0))
    torch.set_default_device(default)
    found = apis.fit(
        model,
        apis.Observations([1.0], [3.0]),
        fixed="likelihood",
        t0=0,
        dt=1,
        **ON_GPU | {"device": None if default else "cuda"},
    )
    assert found.reliable and found.posterior.mean.is_cuda and found.model.noise.is_cuda
    assert abs(found.estimates["noise"].item() - 8**0.5) < 0.05 * found.errors["noise"].item()


def test_our_modules_move_there_and_back(gpu):
    model = apis.models.BrownianMotion(noise=1, start=0, start_std=1, likelihood=Gaussian(1.0))
    exact = kalman_of(model, scalar_data(), 0.5).log_evidence.item()
    evidence = apis.LogEvidence(model, scalar_data(), dt=0.5, seed=0)
    smoother = apis.Smoother(Bare(), scalar_data(), dt=0.5)
    for device in ("cuda", "cpu"):
        value = evidence.to(device)()
        gradients = torch.autograd.grad(value, list(model.parameters()))
        assert abs(value.item() - exact) < 5 * evidence.error + 1e-9
        draw = smoother.to(device)(50)
        smoother.backward(draw)
        apis.ThijssenKappen(smoother.controller.parameters(), lr=0.1).step()
        tensors = [value, *gradients, draw.paths, smoother.posterior(50).mean]
        assert {tensor.device.type for tensor in tensors} == {device}


def test_the_step_that_is_chosen_is_the_same_there(gpu):
    model, data = cases.double_well()[:2]
    on_cpu = apis.Smoother(model, data, t0=0).dt
    assert apis.Smoother(model.cuda(), data, t0=0).dt == on_cpu


def test_a_kernel_that_cannot_run_there_says_why(stand_ins):
    with pytest.raises(apis.InputError, match=r"compile=True.*(CUDA kernel|cuda)"):
        apis.smooth(Bare(), scalar_data(), dt=0.5, device="cuda", compile=True)


def test_a_model_on_two_devices_or_on_another_kind_is_refused(gpu):
    model = Plane()
    model.matrix = model.matrix.cuda()
    with pytest.raises(apis.InputError, match="on cpu and cuda:0"):
        apis.smooth(model, plane_data(), dt=0.3)
    with pytest.raises(apis.InputError, match="accelerator='cpu'"):
        apis.smooth(Plane(), plane_data(), dt=0.3, device="mps")


def test_the_limit_of_memory_is_the_devices():
    with stand_in(gigabytes=0.01), pytest.raises(apis.InputError, match=r"0\.01 GB"):
        apis.smooth(Scalar(), scalar_data(), dt=1e-4, device="cuda")


def test_an_invalid_rate_never_reaches_the_devices_generator(gpu):
    """There it would be an assertion that ends the process. Torch's own error here is another."""
    model = Scalar(lambda zero: zero + 1, lambda x: 0 * x - 2, lambda x: 0.01, dists.Poisson)
    with pytest.raises(apis.SamplingError, match=r"time 1.*rate"):
        apis.simulate(model.cuda(), [0.1, 1.0], dt=0.1, t0=0, seed=0)


class Far(Plane):
    """Near 300, where a product with three digits is off by more than the spread."""

    def initial(self):
        return dists.Normal(self.start + 300, 0.1)

    def drift(self, t, x):
        return x @ self.matrix.T - 300 * self.matrix.sum(1)

    def diffusion(self, t, x):
        return self.noise / 10

    def observation(self, t, x):
        return dists.Normal(x @ self.view.T - 300 * self.view.sum(1), 0.1)


@pytest.mark.parametrize("how", ["tf32", "autocast"])
def test_the_callers_lower_precision_does_not_reach_the_model(gpu, how):
    model, data = Far(dtype=F32), apis.Observations([0, 0.5], [[0.4, 0.5], [0.3, 0.4]])
    exact, x = kalman_of(model, data, 0.25), torch.full((2, 2), 300.1)
    device = "cuda" if how == "tf32" else "cpu"
    torch.backends.cuda.matmul.allow_tf32 = how == "tf32"
    try:
        with torch.autocast("cpu", enabled=how == "autocast"):
            post = apis.smooth(model, data, dt=0.25, **ON_GPU | {"device": device})
            coarse = x.to(device) @ torch.eye(2, device=device)
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False
    assert (coarse.cpu() - x).abs().min() > 0.05  # the setting is back, and it would have mattered
    assert_exact(post, exact, slack=0.01)


def test_a_posterior_over_parameters_and_one_step_predictions_are_right_there(gpu):
    data, prior = series(8), {"mean": dists.Normal(0.0, 1.0)}
    fit = apis.fit_bayes(Autoregression(mean=0.1), data, prior=prior, draws=100, dt=1, **ON_GPU)
    exact = on_grid([data], prior, {"mean": (-5, 5)})
    assert abs(fit.log_evidence - exact.log_evidence) < ERRORS * fit.log_evidence_error
    assert fit.posterior.forecast([9.0], particles=50, seed=0, compile=False).paths.is_cuda
    rows = apis.one_step(Autoregression(), data, dt=1, particles=4000, **ON_GPU)
    off = rows["log_evidence"].sum() - kalman_of(Autoregression(), data, 1).log_evidence.item()
    assert abs(off) < ERRORS * rows["log_evidence_error"].pow(2).sum() ** 0.5
