"""A list of likelihoods, one for each channel, in Python and in the command."""

import math

import numpy as np
import pytest
import torch
from commands import apis as command
from commands import result
from exactness import ERRORS, F64, NAN
from scipy import stats

import apis_torch as apis
from apis_torch import models
from apis_torch.models.per_channel import from_config

# Two independent walks, seen once each: as a level with its own error, and as a count.
TABLE = "time,level,count,sd\n1,0.8,NA,0.3\n2,NA,3,NA\n"
WALKS = {"noise": 0.5, "start": 0, "start_std": 1}


def exact():
    x = np.linspace(-8, 8, 4001)
    count = (stats.norm.pdf(x, 0, 1.5**0.5) * stats.poisson.pmf(3, np.exp(x))).sum() * 0.004
    return stats.norm.logpdf(0.8, 0, (1.25 + 0.09) ** 0.5) + math.log(count)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a.csv").write_text(TABLE)
    return tmp_path / "a.csv"


@pytest.mark.parametrize("compile", [False, True])
def test_each_channel_has_its_law_and_its_error_column(path, compile, smooth):
    data = apis.read_observations(path, values=["level", "count"], inputs="sd")
    laws = [models.Gaussian("sd"), models.Poisson()]
    model = models.BrownianMotion.from_data(data, likelihood=laws, **WALKS)
    post = smooth(model, data, dt=1, t0=0, compile=compile)
    assert abs(post.log_evidence - exact()) < ERRORS * post.log_evidence_error < 0.05


@pytest.mark.parametrize(
    "choice",
    ["likelihood=per_channel likelihood.laws=[gaussian,poisson]", "likelihood=[gaussian,poisson]"],
)
def test_the_command_takes_a_law_for_each_channel(path, choice):
    words = f"""model=brownian_motion model.noise=0.5 model.start=0 model.start_std=1 dt=1 t0=0
        data.path={path} data.values=[level,count] data.inputs=sd {choice} likelihood.scale=sd"""
    assert command(words, path.parent / "out") == 0
    found = result(path.parent / "out")
    assert abs(found["log_evidence"] - exact()) < ERRORS * found["log_evidence_error"]


def test_a_config_hands_each_argument_to_the_laws_that_take_it():
    laws = from_config(["student_t", "poisson", "gaussian"], scale=[2, None, 3], df=5, trials=None)
    assert repr(laws) == "[StudentT(scale=2, df=5), Poisson(), Gaussian(scale=3)]"


@pytest.mark.parametrize(
    ("laws", "arguments", "message"),
    [
        (["gaussian", "normal"], {}, "out of gaussian"),
        (["gaussian", "poisson"], {"scale": [1]}, "list of 2"),
        (["gaussian", "poisson"], {"scale": [1, 2]}, "poisson has no scale"),
        (["gaussian", "poisson"], {"df": 3}, "has no df"),
    ],
)
def test_a_bad_config_is_explained(laws, arguments, message):
    with pytest.raises(apis.InputError, match=message):
        from_config(laws, **arguments)


@pytest.mark.parametrize("cls", [models.LotkaVolterra, models.ReactionNetwork])
def test_an_amount_is_the_mean_under_each_law(cls):
    data = apis.Observations(range(4), [[30, 4], [47.5, 6], [NAN, 9], [20, 7]])
    model = cls.from_data(data, likelihood=[models.Gaussian(), models.Poisson()])
    amounts = torch.tensor([30.0, 4.0], dtype=F64)
    x = amounts.log() if cls is models.LotkaVolterra else amounts
    torch.testing.assert_close(model.start, x, rtol=0.2, atol=0)
    torch.testing.assert_close(torch.cat([law.mean for law in model.observation(0, x)]), amounts)


def test_each_law_has_its_own_starting_scale_and_parameters():
    noise = np.random.default_rng(0).normal(size=(200, 2))
    data = apis.Observations(range(200), np.c_[50 * noise[:, 0], np.exp(0.1 * noise[:, 1])])
    laws = [models.StudentT(df=6), models.LogNormal()]
    model = models.BrownianMotion.from_data(data, likelihood=laws)
    assert [model.likelihood[i].scale.item() for i in (0, 1)] == pytest.approx([50, 0.1], rel=0.3)
    few = apis.Observations(range(20), data.values[:20])
    fit = apis.fit(model, few, dt=1, fixed=["noise", "likelihood.0"], particles=500, seed=0)
    assert list(fit.estimates) == ["likelihood.1.scale"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.SIR(likelihood=[models.Poisson()] * 2), "lists 2 laws, but there are 1"),
        (lambda: models.Lorenz63(likelihood=[models.Poisson(), "gaussian"]), "must be one of"),
        (lambda: models.LotkaVolterra(likelihood=[models.Gaussian([1, 2])] * 2), "one number"),
    ],
)
def test_a_bad_list_is_refused(build, message):
    with pytest.raises(apis.InputError, match=message):
        build()
