"""Epidemics, reactions, oscillators and finance, against what is known of them in closed form."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from commands import apis as command
from commands import posterior
from numpy.testing import assert_allclose
from scipy import optimize, special

import apis_torch as apis
from apis_torch import models
from apis_torch.models.arguments import class_name

F64 = torch.float64
ZERO = torch.zeros((), dtype=F64)


@torch.no_grad()
def moments(model, state, t=0.0, **inputs):
    """The drift, and the covariance of the noise per unit of time."""
    t, x = ZERO + t, torch.tensor(state, dtype=F64)
    noise = model.diffusion(t, x)
    noise = noise if model.noise_type == "general" else noise.expand_as(x).diag()
    return model.drift(t, x, *([inputs] if inputs else [])).numpy(), (noise @ noise.T).numpy()


def drawn(model, gap, rows, dt):
    times = gap * torch.arange(1, rows + 1, dtype=F64)
    return apis.simulate(model, times, dt=dt, t0=0, seed=0)


def test_the_flows_of_an_epidemic():
    rates = {"transmission": 2, "onset": 0.5, "recovery": 0.25, "turnover": 0.01, "waning": 0.1}
    season = {"seasonality": 0.5, "peak": 10, "period": 60}
    model = models.SEIR(population=1000, imported=2, noise=0.1, **rates, **season)
    drift, covariance = moments(model, [400, 30, 18, 6], t=20)
    a, b, c = 2 * 1.25 * 0.4 * 20, 15, 4.5
    assert_allclose(drift, [6 + 55.2 - a, a - b - 0.3, b - c - 0.18, b])
    a += (0.1 * a) ** 2
    expected = [[a, -a, 0, 0], [-a, a + b, -b, -b], [0, -b, b + c, b], [0, -b, b, b]]
    assert_allclose(covariance, expected)
    report = model.observation(ZERO, torch.tensor([400, 30, 18, 6], dtype=F64))
    assert report.mean.item() == pytest.approx(3.1)


def test_the_weekly_cases_of_an_epidemic_add_up_to_its_final_size():
    path = drawn(models.SEIR(population=1e9, infected=1e4, start_std=0), 7, 40, 0.1)
    cases = path.states[torch.isin(path.times, path.observations.times), 3].sum().item()
    # For a reproduction number of 2. Euler's steps add an error of the order of dt × the rates.
    final = optimize.brentq(lambda share: share + math.expm1(-2 * share), 0.1, 1)
    assert cases / 1e9 == pytest.approx(final, rel=0.005)


@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7)])
def test_an_epidemic_starts_from_the_growth_of_its_reports_in_any_unit(unit, days):
    growth, weeks = (math.sqrt(0.05**2 + 4 * 0.25 * 0.4) - 0.45) / 2, np.arange(12)
    dates = pd.date_range("2024-01-07", periods=12, freq="W")
    data = apis.Observations(dates, np.round(700 * np.exp(7 * growth * weeks)), time_unit=unit)
    model = models.SEIR.from_data(data, population=1e9)
    assert model.transmission.item() == pytest.approx(0.4 * days, rel=0.01)
    assert (model.recovery.item(), model.period.item()) == pytest.approx(
        (0.2 * days, 365.25 / days)
    )
    # Half of the onsets are reported: 100 a day, in the week before the first row.
    assert model.start[1].item() == pytest.approx(200 / 0.25 * math.exp(-3.5 * growth), rel=0.05)


def test_an_epidemic_says_what_it_assumes():
    with pytest.warns(UserWarning) as caught:
        models.SEIR.from_data(apis.Observations([1, 2, 3], [1, 2, 4]))
    assert ["population" in str(caught[0].message), "days" in str(caught[1].message)] == [True] * 2


def test_reactions_follow_the_law_of_mass_action():
    reactions = ["0 -> A", "2A -> B", "A + B → A + 3 C", "C + C + C ->"]
    model = models.ReactionNetwork(reactions=reactions, rates=[5, 0.1, 0.2, 0.3], start={"B": 4})
    assert model.state_names == ("A", "B", "C") and model.start.tolist() == [0, 4, 0]
    effects = np.array([[1, -2, 0, 0], [0, 1, -1, 0], [0, 0, 3, -3]])
    hazards = np.array([5, 0.1 * special.comb(10, 2), 0.2 * 10 * 7, 0.3 * special.comb(6, 3)])
    drift, covariance = moments(model, [10, 7, 6])
    assert_allclose(drift, effects @ hazards)
    assert_allclose(covariance, effects * hazards @ effects.T)
    assert_allclose(moments(model, [-3, -2, 1.5])[0], [5, 0, 0])


def test_a_species_can_count_the_events_between_rows():
    model = models.ReactionNetwork(reactions="0 -> born", rates=400, start=0, accumulators=["born"])
    counts = drawn(model, 1, 400, 0.5).states[2::2, 0]
    assert abs(counts.mean() - 400) < 5 and abs(counts.std() - 20) < 5 * 20 / 800**0.5


@pytest.mark.parametrize(
    ("cls", "names", "observed"),
    [(models.ReactionNetwork, ["Predator", "prey"], [1, 0]), (models.Lorenz63, ["z", "x"], [2, 0])],
)
def test_columns_that_are_named_after_states_observe_them(cls, names, observed):
    model = cls.from_data(apis.Observations([0, 1], [[30, 20], [35, 22]], names=names))
    assert model.signal(ZERO, model.start).tolist() == model.start[observed].tolist() == [30, 20]


def test_the_command_takes_a_list_of_reactions(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,B\n1,40\n2,61\n3,80\n")
    words = f"""model=reaction_network "model.reactions=[A -> B,2 B -> 0]" model.start={{A:100}}
        model.rates=[0.5,1e-4] data.path={path} t0=0 dt=0.25 particles=200"""
    assert command(words, tmp_path / "out") == 0
    assert posterior(tmp_path / "out").mean[0].tolist() == pytest.approx([100, 0])


def test_the_equations_of_a_spiking_neuron():
    model = models.FitzHughNagumo(stimulus="current")
    drift, covariance = moments(model, [2, 0.5], current=ZERO + 1.5)
    assert_allclose(drift, [-50, 3.3])
    assert_allclose(covariance, np.diag([0, 0.09]))


def test_convection_rests_at_its_fixed_points():
    radius = math.sqrt(8 / 3 * 27)
    for point in ([0, 0, 0], [radius, radius, 27], [-radius, -radius, 27]):
        assert_allclose(moments(models.Lorenz63(), point)[0], 0, atol=1e-12)
    drift, covariance = moments(models.Lorenz63(noise=[1, 2, 3]), [1, 2, 3])
    assert_allclose(drift, [10, 23, -6])
    assert_allclose(covariance, np.diag([1, 4, 9]))


def test_the_equations_of_a_rate_and_of_a_price():
    assert_allclose(np.hstack(moments(models.CIR(), [0.04])[1]), 0.15**2 * 0.04)
    assert_allclose(moments(models.CIR(), [-0.02])[0], 0.04)
    drift, covariance = moments(models.Heston(correlation=-0.8), [4, 0.2])
    assert_allclose(drift, [-0.05, -0.3])
    assert_allclose(covariance, 0.2 * np.array([[1, -0.2], [-0.2, 0.0625]]))
    assert models.Heston().observation(ZERO, torch.tensor([4, 0.2], dtype=F64)).loc.item() == 4


@pytest.mark.parametrize(
    ("truth", "gap", "rows", "dt", "names"),
    [
        (models.CIR(rate=2, mean=30, noise=3), 0.05, 1000, 0.05, ("rate", "mean", "noise")),
        (models.Heston(), 1 / 252, 1000, 1 / 252, ("rate", "mean", "noise")),
        (models.ReactionNetwork(), 1, 40, 0.1, ("rates",)),
    ],
    ids=["CIR", "Heston", "ReactionNetwork"],
)
def test_starting_values_are_of_the_right_size(truth, gap, rows, dt, names):
    guess = getattr(models, class_name(truth)).from_data(drawn(truth, gap, rows, dt).observations)
    for name in names:
        assert (getattr(guess, name) / getattr(truth, name)).log().abs().max() < math.log(3), name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reactions": ["A <-> B"]}, "reversible one as two"),
        ({"reactions": ["A = B"]}, "needs one arrow"),
        ({"reactions": ["0.5 A -> B"]}, "Cannot read '0.5 A'"),
        ({"reactions": ["A + -> B"]}, "Cannot read ''"),
        ({"reactions": ["A + B -> B + A"]}, "changes nothing"),
        ({"reactions": []}, "must be a list"),
        ({"reactions": ["A -> B"], "rates": 1}, "a start for A, B"),
        ({"rates": [1, 2]}, "list of 3"),
        ({"start": {"wolf": 3}}, "species are prey, predator"),
        ({"start": -1}, "must not be negative"),
        ({"accumulators": ["wolf"]}, "accumulators must hold"),
    ],
)
def test_a_bad_network_is_explained(arguments, message):
    with pytest.raises(apis.InputError, match=message):
        models.ReactionNetwork(**arguments)


RETURNS = apis.Observations([0, 1, 2], [0.01, -0.03, 0.01])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.SEIR(population=30), "exceed population"),
        (lambda: models.SEIR(seasonality=1.5), "strictly between"),
        (lambda: models.SEIR(period=0), "period must be positive"),
        (lambda: models.CIR(start=-1), "start must be positive"),
        (lambda: models.CIR.from_data(RETURNS), "positive level"),
        (lambda: models.Heston(correlation=-1), "strictly between"),
        (lambda: models.Heston.from_data(RETURNS), "takes prices"),
        (lambda: models.Lorenz63.from_data(RETURNS, observed=[0, 1]), "2 channel"),
        (lambda: models.ReactionNetwork.from_data(RETURNS), "2 channel"),
        (
            lambda: models.ReactionNetwork.from_data(RETURNS, reactions=["A -> B"], observed="B"),
            "a start for A, B",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(apis.InputError, match=message):
        build()
