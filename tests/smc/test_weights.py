"""Whatever the controller does, the weights must undo it."""

import math

import pytest
import torch
from exactness import ERRORS, F64, NOISES, Plane, Scalar, assert_exact, plane_data, scalar_data
from mixtures import mixed
from oracles import kalman_of, quadrature
from torch.distributions import MultivariateNormal, Normal

import apis_torch as apis
from apis_torch.problem.posing import calling
from apis_torch.results.merging import draw_posteriors
from apis_torch.smc.final import Budget, Plan
from apis_torch.smc.rollout import roll_out
from apis_torch.smc.sampler import Sampler
from apis_torch.smc.weights import divergence, effective_fraction, log_mean, systematic


@torch.no_grad()
def spoil(controller, *, shaped=True):
    """Steer in a way that has nothing to do with the data."""
    generator = torch.Generator().manual_seed(1)

    def jitter(tensor, size):
        tensor += size * torch.randn(tensor.shape, generator=generator, dtype=F64).to(tensor)

    controller.offset += 0.4
    jitter(controller.gain, 0.2)
    jitter(controller.center, 0.3)
    controller.scale *= 1.3
    if shaped:
        controller.noise_scale *= 1.08
        jitter(controller.noise_scale, 0.04)
    start = controller.start
    identity = torch.eye(start.mean.shape[1]).to(start.mean)
    start.assign(start.mean + 0.4, (0.7 * identity + 0.2)[None])
    controller.trained = True


def spoiled(model, data, device, *, shaped=True, dt=0.1):
    smoother = apis.Smoother(model, data, dt=dt).to(device)
    spoil(smoother.controller, shaped=shaped)
    return smoother


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("noise", NOISES)
def test_a_poor_controller_with_a_shifted_start_agrees_with_kalman(noise, shaped, device):
    post = spoiled(Plane(noise), plane_data(), device, shaped=shaped).posterior(60_000, seed=0)
    assert post.ess < 0.3
    assert_exact(post, kalman_of(Plane(noise), plane_data(), 0.1), largest_error=0.04)


@pytest.mark.parametrize("anticipates", [False, True])
def test_a_poor_controller_under_state_dependent_noise_agrees_with_quadrature(anticipates, device):
    model = Scalar(drift=lambda x: x - x**3, noise=lambda x: 0.8 + 0.3 * x.tanh())
    exact = quadrature(model, scalar_data(), 0.1)
    smoother = spoiled(model, scalar_data(), device)
    smoother.controller.guides[0].anticipates = anticipates
    assert_exact(smoother.posterior(60_000, seed=0), exact, largest_error=0.04)


def test_a_known_start_ignores_the_proposal(device):
    model = Plane(known_start=True)
    post = spoiled(model, plane_data(), device).posterior(40_000, seed=0)
    assert (post.paths[0] == model.start).all()
    assert_exact(post, kalman_of(Plane(known_start=True), plane_data(), 0.1))


def test_each_weight_is_the_ratio_of_the_path_densities():
    model, data = Plane("general"), plane_data()
    smoother = spoiled(model, data, "cpu")
    torch.manual_seed(0)
    draw, controller = smoother(20), smoother.controller.requires_grad_(False)
    x, times = draw.paths, controller.times[:, 0]
    proposal = MultivariateNormal(controller.start.mean[0], scale_tril=controller.start.factor[0])
    expected = model.initial().log_prob(x[0]) - proposal.log_prob(x[0])
    for k, dt in enumerate(times.diff()):
        z = (x[k] - controller.center[k]) / controller.scale[k]
        control = controller.offset[k] + z @ controller.gain[k, 0].T
        free, root = x[k] + model.drift(times[k], x[k]) * dt, model.noise
        shaped = root @ controller.noise_scale[k, 0]
        steered = MultivariateNormal(free + control @ root.T * dt, shaped @ shaped.T * dt)
        expected += MultivariateNormal(free, root @ root.T * dt).log_prob(x[k + 1])
        expected -= steered.log_prob(x[k + 1])
    for time, values in zip(data.times, data.values, strict=True):
        expected += (
            model.observation(time, x[(times - time).abs().argmin()]).log_prob(values).sum(1)
        )
    torch.testing.assert_close(draw.log_weights, expected)


@pytest.mark.parametrize("anticipates", [False, True])
def test_given_paths_get_the_weights_with_which_they_were_drawn(anticipates, device):
    smoother = spoiled(Plane("wide"), apis.Observations([0, 1], [[math.nan] * 2] * 2), device)
    smoother.controller.guides[0].anticipates = anticipates
    torch.manual_seed(0)
    sampler = Sampler(smoother.problem, smoother.controller)
    rollout = roll_out(sampler, 50, record=["states", "shocks"])
    again = sampler.path_log_ratios(rollout.states[0], rollout.states, rollout.recorded["shocks"])
    torch.testing.assert_close(-again.sum(0)[:, 0], rollout.log_weights)


def test_a_wrong_twist_is_divided_out_again(device):
    smoother = spoiled(Plane(), plane_data(), device)
    controller = smoother.controller
    controller.twist_slope += 0.7
    controller.twist_curvature += 0.2 * torch.eye(2, device=device)
    plan = Plan(Sampler(smoother.problem, controller), 60_000, stops=range(13))
    with torch.no_grad():
        (post,) = draw_posteriors(plan, Budget(), seed=0)
    assert post.resamplings >= 2
    assert_exact(post, kalman_of(Plane(), plane_data(), 0.1), largest_error=0.04)


def test_overlapping_members_of_a_mixture_count_nothing_twice(device):
    smoother = spoiled(Plane(), plane_data(), device)
    other = smoother.controller.copy()
    other.offset.data -= 0.7
    other.start.mean += 0.3
    smoother.controller = mixed(smoother.controller, other)
    exact = kalman_of(Plane(), plane_data(), 0.1)
    assert_exact(smoother.posterior(60_000, seed=0), exact, largest_error=0.04)
    torch.manual_seed(0)
    draw = smoother(40_000)
    error = math.sqrt((1 / draw.ess - 1) / 40_000)
    assert abs(draw.log_evidence - exact.log_evidence) < ERRORS * error


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize("noise", ["general", "singular"])
def test_a_mixture_that_holds_the_filter_is_exact_for_any_shares(noise, resample, compile):
    model, data = Plane(noise), plane_data()
    trained = apis.smooth(model, data, dt=0.1, particles=100, seed=0).controller
    smoother = apis.Smoother(model, data, dt=0.1, controller=trained, compile=compile)
    mixture, other = smoother.controller, smoother.controller.copy()
    spoil(other)
    other.twist_slope += 0.7
    mixture = mixed(mixture, other, holds_filter=True)
    mixture.shares[::2] = torch.tensor([0.2, 0.7, 0.1])
    mixture.shares[1::2] = torch.tensor([0.5, 0.2, 0.3])
    plan = Plan(Sampler(smoother.problem, mixture), 40_000, stops=[0, 3, 4, 7], resample=resample)
    with calling(model), torch.no_grad():
        (post,) = draw_posteriors(plan, Budget(), 0)
    assert post.compiled == compile
    assert_exact(post, kalman_of(model, data, 0.1), largest_error=0.02)


@pytest.mark.parametrize("offset", [0.0, 1e8, -1e8])
def test_the_ess_and_the_evidence_survive_huge_offsets_and_dead_paths(offset):
    log_weights = torch.tensor([1.0, 1.0, 2.0, 0.0], dtype=F64).log() + offset
    assert effective_fraction(log_weights).item() == pytest.approx(16 / (4 * 6))
    assert log_mean(log_weights).item() == pytest.approx(offset, abs=1e-7)
    assert divergence(log_weights).item() == pytest.approx(math.log(2) / 2)


def test_a_dead_population_has_no_ess():
    assert effective_fraction(torch.full((5,), -math.inf)) == 0


def test_the_ess_of_log_normal_weights_is_known():
    torch.manual_seed(0)
    log_weights = Normal(0.0, 0.5).sample((200_000,)).double()
    assert effective_fraction(log_weights).item() == pytest.approx(math.exp(-0.25), abs=0.005)


def test_systematic_resampling_is_within_one_of_each_share_and_skips_the_dead():
    torch.manual_seed(0)
    weights = torch.rand(50, dtype=F64) * (torch.arange(50) % 7 > 0)
    weights /= weights.sum()
    counts = torch.bincount(systematic(weights, 1000), minlength=50)
    assert ((counts - 1000 * weights).abs() < 1).all()
    assert counts[weights == 0].sum() == 0
