"""The schemes have their orders, keep the weights exact, and refuse noise that does not fit."""

import math

import convergence
import pytest
import torch
from torch.distributions import Normal

import apis_torch as apis
from apis_torch.problem.posing import pose
from apis_torch.problem.schemes import milstein

ONE_STEP = apis.Observations([0.5], [1.6])


class Well(apis.Model):
    def initial(self):
        return Normal(torch.tensor([0.7], dtype=torch.float64), 0.3)

    def drift(self, t, x):
        return t - 2 * x.sin()

    def diffusion(self, t, x):
        return 0.6 + t

    def observation(self, t, x):
        return Normal(x[..., :1], 0.3)


class Growth(Well):
    def diffusion(self, t, x):
        return 1 + 0.4 * x


def variant(base=Well, **members):
    return type("Variant", (base,), members)()


def heun_step(t, x, dt, noise):
    model, kick = Well(), (0.6 + t + dt / 2) * noise
    guess = x + model.drift(t, x) * dt + kick
    return x + (model.drift(t, x) + model.drift(t + dt, guess)) * dt / 2 + kick


def milstein_step(t, x, dt, noise):
    return x + Well().drift(t, x) * dt + (1 + 0.4 * x) * (noise + 0.2 * (noise**2 - dt))


def two_steps_by_quadrature(step):
    """The log-evidence and the last mean of the chain, over a grid of its three Gaussians."""
    z = torch.linspace(-6, 6, 121, dtype=torch.float64)
    start, first, second = torch.meshgrid(z, z, z, indexing="ij")
    x = step(0.25, step(0.0, 0.7 + 0.3 * start, 0.25, 0.5 * first), 0.25, 0.5 * second)
    prior = (-(start**2 + first**2 + second**2) / 2).flatten().softmax(0)
    joint = prior * Normal(x.flatten(), 0.3).log_prob(ONE_STEP.values[0]).exp()
    return joint.sum().log().item(), (joint @ x.flatten() / joint.sum()).item()


@pytest.mark.parametrize(("model", "scheme", "weak", "strong"), convergence.THEORY)
def test_fitted_orders_match_the_theory(model, scheme, weak, strong):
    assert convergence.fitted_orders(model(), scheme) == pytest.approx((weak, strong), abs=0.1)


@pytest.mark.parametrize("method", [apis.Auto(), apis.Paper(0.3, 10)], ids=["auto", "paper"])
@pytest.mark.parametrize(
    ("model", "scheme", "step"), [(Well, "heun", heun_step), (Growth, "milstein", milstein_step)]
)
def test_weights_are_exact_for_the_simulated_chain(model, scheme, step, method):
    log_evidence, mean = two_steps_by_quadrature(step)
    settings = {"dt": 0.25, "t0": 0, "particles": 20_000, "method": method, "seed": 0}
    posterior = apis.smooth(model(), ONE_STEP, scheme=scheme, **settings)
    assert posterior.reliable and posterior.scheme == scheme
    assert abs(posterior.log_evidence - log_evidence) < 4 * posterior.log_evidence_error
    assert abs(posterior.mean[-1, 0] - mean) < 4 * posterior.mean_error[-1, 0]
    euler = apis.smooth(model(), ONE_STEP, **settings)
    assert abs(euler.log_evidence - log_evidence) > 4 * posterior.log_evidence_error


@pytest.mark.parametrize(("model", "scheme"), [(Well, "heun"), (Growth, "milstein")])
def test_the_default_method_steers_every_scheme(model, scheme):
    data = apis.Observations([0.2 * k for k in range(1, 9)], [1.5, 0.4, 1.9, 2.0] * 2)
    settings = {"dt": 0.02, "t0": 0, "resample": False, "seed": 0}
    euler, other = (apis.smooth(model(), data, scheme=s, **settings) for s in ("euler", scheme))
    assert other.reliable and other.ess > max(0.3, 0.7 * euler.ess)


def test_heun_is_of_second_order_in_the_evidence_with_time_and_general_noise():
    model = variant(
        noise_type="general",
        initial=lambda _: Normal(torch.zeros(2, dtype=torch.float64), 1.0),
        drift=lambda _, t, x: torch.cat([x[..., 1:], t.cos() - 3 * x[..., :1]], -1),
        diffusion=lambda _, t, x: x.new_tensor([[0.0], [1.0]]) * (1 + t[..., None]),
    )
    data = apis.Observations([0.0, 1.0, 2.0], [1.0, -0.5, 0.4])
    coarse, middle, fine = (
        apis.baselines.kalman(model, data, dt=dt, scheme="heun", particles=2).log_evidence
        for dt in (0.02, 0.01, 0.005)
    )
    assert math.log2((coarse - middle) / (middle - fine)) == pytest.approx(2, abs=0.1)


def test_milstein_steps_next_to_an_upper_bound():
    model = variant(
        initial=lambda _: torch.tensor([0.5]), diffusion=lambda _, t, x: (x * (1 - x)).sqrt()
    )
    problem, x = pose(model, [ONE_STEP], 0.1, 0), torch.tensor([[[0.99]]])
    assert milstein(problem, 0, problem.dt[0], x, x).finish(torch.zeros_like(x)).isfinite().all()


def two_states(_):
    return Normal(torch.ones(2, dtype=torch.float64), 0.1)


@pytest.mark.parametrize(
    ("model", "scheme", "message"),
    [
        (Growth(), "heun", "additive"),
        (variant(noise_type="general", diffusion=lambda _, t, x: x[..., None]), "heun", "additive"),
        (variant(noise_type="general", diffusion=lambda _, t, x: [[1.0]]), "milstein", "diagonal"),
        (variant(initial=two_states, diffusion=lambda _, t, x: x.flip(-1)), "milstein", "mixes"),
        (variant(discrete_time=True), "heun", "discrete time"),
        (Well(), "rk4", "one of"),
    ],
)
def test_a_scheme_that_does_not_fit_is_refused(model, scheme, message):
    with pytest.raises(apis.InputError, match=message):
        apis.smooth(model, ONE_STEP, t0=0, scheme=scheme)
