"""The default method where one Gaussian for the whole path fails."""

import math

import pytest
import torch
from exactness import ERRORS, F64, Scalar, assert_exact, scalar_data
from oracles import kalman_of, quadrature
from torch.distributions import Normal

import apis_torch as apis
from apis_torch.adapt import search, trials
from apis_torch.adapt.bootstrap import first_filter
from apis_torch.adapt.builders import linearised, restarted
from apis_torch.adapt.misfit import misfit
from apis_torch.adapt.pilot import Pilot
from apis_torch.guides.quadratic.marginals import Marginals
from apis_torch.problem.posing import calling, pose
from apis_torch.smc import final
from apis_torch.smc.final import Budget, Plan
from apis_torch.smc.sampler import Sampler
from benchmarks.problems import build


@pytest.mark.usefixtures("no_table")
def test_two_rare_crossings_bring_in_the_network_unasked(smooth):
    model, data, _, t0, _ = build("rare-well")
    post = smooth(model, data, dt=0.02, t0=t0)
    climb = [record["ess"] for record in post.history]
    assert post.history[-1]["shares/neural"] > 0.9 and post.ess > 0.85
    assert climb[0] < 0.1 and climb[-1] > 0.85
    assert_exact(post, quadrature(model, data, 0.02, t0, bounds=(-2.5, 2.5), points=300))


def test_a_sign_that_is_ambiguous_at_many_times_is_smoothed_exactly(smooth, either_route):
    model, data, dt, t0, _ = build("growth_25")
    post = smooth(model, data, dt=dt, t0=t0)
    exact = quadrature(model, data, dt, t0, bounds=(-35, 35), points=1500)
    # The other sign is some 20 spreads away, so a few paths hold much of a variance.
    standard = (exact.points - exact.mean) / exact.std
    kurtosis = (exact.marginals * standard**4).sum(1, keepdim=True)
    error = ((kurtosis - 1) / (4 * post.ess * post.particles)).sqrt()
    assert_exact(post, exact, spread_error=0.0 if "table" in post.checks[0] else error)


def test_noise_that_grows_with_the_state_is_steered_through(smooth, either_route):
    model = Scalar(
        start=lambda zero: Normal(zero + 1, 0.1),
        drift=lambda x: 1 - x,
        noise=lambda x: (0.01 + x**2).sqrt(),
        law=lambda x: Normal(x, 0.05),
    )
    data = apis.simulate(model, 0.2 * torch.arange(40, dtype=F64), dt=0.05, seed=0).observations
    post = smooth(model, data, dt=0.05)
    assert post.particles * post.log_evidence_error**2 < 30  # the filter's is near 500
    assert_exact(post, quadrature(model, data, 0.05, bounds=(-1, 9), points=1500))


def test_a_particle_with_more_noise_is_pulled_less_towards_a_sharp_row(smooth, no_table):
    model, data, dt, t0, _ = build("cir")
    post = smooth(model, data, dt=dt, t0=t0, method=apis.Auto(iterations=0))
    model, controller = post.model, post.controller
    problem, blunt = pose(model, [data], dt, t0), controller.copy()
    blunt.guides[0].ahead_easing.zero_()
    torch.manual_seed(0)
    with calling(model):
        eased, plain = (
            Pilot.run(Sampler(problem, one), 2000, problem.rows.observed_points()).divergence
            for one in (controller, blunt)
        )
    assert eased < 0.75 * plain  # each is a sum over 100 rows, and good to a few per cent


@pytest.fixture(scope="module")
def chaos():
    model, data, dt, t0, _ = build("lorenz96_40")
    return model, data[:20], {"dt": dt, "t0": t0}


def test_many_chaotic_states_are_tracked(chaos, smooth):
    model, data, grid = chaos
    post = smooth(model, data, **grid)
    scores = post.residuals(sampled=True, seed=0).flatten()
    assert post.reliable and abs(scores.std() - 1) < ERRORS / math.sqrt(2 * len(scores))


def filters_path(problem):
    filtered, _ = first_filter(problem)
    first = problem.like.new_zeros(1, 1, dtype=torch.long)
    return filtered.paths.pick(first).marginals(filtered.width)


def test_a_first_path_that_has_lost_track_is_replaced(monkeypatch):
    model, data, dt, t0, _ = build("lorenz96_40", 1)
    data = data[:25]
    settings = {"dt": dt, "t0": t0, "particles": 1000, "method": apis.Auto(iterations=0)}
    right = apis.smooth(model, data, seed=0, **settings)
    first = linearised.Linearised(few_states=1000)  # so it starts from the filter's path
    monkeypatch.setattr(search, "BUILDERS", (first, *search.BUILDERS[2:]))
    post = apis.smooth(model, data, seed=1, **settings)
    error = math.hypot(post.log_evidence_error, right.log_evidence_error)
    assert post.reliable and abs(post.log_evidence - right.log_evidence) < ERRORS * error


def test_a_local_optimum_that_no_search_leaves_is_not_passed_in_silence(chaos, smooth, monkeypatch):
    model, data, grid = chaos
    right = smooth(model, data, **grid, particles=1000)
    for module in (linearised, restarted):
        monkeypatch.setattr(module, "ensemble_marginals", filters_path)
    post = smooth(model, data, **grid, particles=1000)
    error = math.hypot(post.log_evidence_error, right.log_evidence_error)
    is_right = abs(post.log_evidence - right.log_evidence) < ERRORS * error
    assert is_right or not post.reliable


def test_misfit_in_a_short_span_is_not_diluted_by_a_long_series():
    data = apis.Observations(torch.arange(2000.0), torch.zeros(2000))
    problem, zero = pose(Scalar(), [data], 1.0), torch.zeros(2000, 1, 1, 1, dtype=F64)
    pushed = zero[1:].clone()
    pushed[900:910] = 4.0  # a χ² of 160, where the whole series would allow 2,400
    with calling(problem.model):
        calm, strained = (misfit(problem, Marginals(zero, zero, w)) for w in (zero[1:], pushed))
    assert calm == 0 and strained > 2


def test_the_size_of_the_sample_is_settled_before_it_is_drawn(monkeypatch):
    """Here a rehearsal asks for more than was planned. A sample that grew would be biased."""
    model, data = Scalar(law=lambda x: Normal(x, 0.02)), scalar_data()
    sizes, draw_once = [], final.draw_once

    def recorded(plan, *arguments):
        sizes.append(plan.particles)
        return draw_once(plan, *arguments)

    monkeypatch.setattr(final, "draw_once", recorded)
    monkeypatch.setattr(search, "BUILDERS", ())
    monkeypatch.setattr(trials, "final_particles", lambda *_: 1000)
    posts = [apis.smooth(model, data, dt=0.5, seed=seed) for seed in range(8)]
    assert sizes == [post.particles for post in posts] and min(sizes) > 1000
    exact = kalman_of(model, data, 0.5).log_evidence.item()
    scores = torch.tensor([(p.log_evidence - exact) / p.log_evidence_error for p in posts])
    assert abs(scores.mean()) < ERRORS / math.sqrt(len(posts))


def test_a_sample_that_fails_all_the_same_is_replaced():
    with calling(model := Scalar()):
        plan = Plan(Sampler(pose(model, [scalar_data()], 0.5, None)), 20, most_particles=10**6)
        (grown,) = final.draw_sample(plan, Budget(), 0).pools
    assert 80 < grown.particles < 10**6 and not grown.doubts("")
