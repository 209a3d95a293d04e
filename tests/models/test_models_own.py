"""Models that exist elsewhere: in a user's file, or written for torchsde."""

import math

import pytest
import torch
import torchsde
from oracles import kalman_of
from torch import nn
from torch.distributions import Normal

from apis_torch import models
from apis_torch.errors import InputError
from apis_torch.problem.calls import Style
from apis_torch.problem.observations import Observations
from apis_torch.problem.posing import pose

F64 = torch.float64
FILE = """
from apis_torch.problem.model import Model

class Mine(Model):
    def __init__(self, rate=1.0):
        super().__init__()
        self.rate = rate
"""


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "mine.py").write_text(text)
        return models.load_model(tmp_path / "mine.py", **options)

    return load


@pytest.mark.parametrize(
    ("more", "options", "rate"),
    [
        ("", {}, 1.0),
        ("", {"rate": 2.0}, 2.0),
        ("model = Mine(3.0)", {}, 3.0),
        ("model = Mine(3.0)", {"rate": 2.0}, 2.0),
        ("def build(k): return Mine(2 * k)", {"name": "build", "k": 2.0}, 4.0),
        ("class Child(Mine):\n def __init__(self): super().__init__(5.0)", {}, 5.0),
        ("if __name__ == '__main__': raise SystemExit", {}, 1.0),
    ],
)
def test_the_model_in_a_file_is_found(load, more, options, rate):
    assert load(FILE + more, **options).rate == rate


def test_a_file_imports_its_neighbours_and_an_edit_shows_at_once(load, tmp_path):
    (tmp_path / "constants_beside_the_model.py").write_text("RATE = 6.0")
    text = FILE + "from constants_beside_the_model import RATE\nmodel = Mine(RATE + {})"
    assert [load(text.format(k)).rate for k in (1, 2)] == [7.0, 8.0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x = 1", {}, "defines no subclass"),
        ("x = 1\ny = (", {}, "mine.py, line 2: SyntaxError"),
        ("x = 1\n1 / 0", {}, "mine.py, line 2: ZeroDivisionError"),
        (FILE + "class Other(Model): pass", {}, "several models: Mine, Other"),
        (FILE, {"name": "Yours"}, "Its models are: Mine"),
        (FILE, {"speed": 1}, "takes rate"),
        (FILE + "number = 3", {"name": "number"}, "must give an apis.Model"),
        (FILE.replace("super().__init__()", "pass"), {}, "must call super"),
    ],
)
def test_a_bad_file_is_explained(load, text, options, message):
    with pytest.raises(InputError, match=message):
        load(text, **options)


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(InputError, match="no model file"):
        models.load_model(tmp_path / "absent.py")


class SDE(nn.Module):
    def __init__(self, f, g, noise_type="diagonal", sde_type="ito"):
        super().__init__()
        self.f, self.g, self.noise_type, self.sde_type = f, g, noise_type, sde_type


NOISES = {
    "diagonal": lambda t, y: 0.5 * y * torch.cos(t),
    "scalar": lambda t, y: 0.5 * y.flip(1)[..., None],
    "additive": lambda t, y: y.new_tensor([[1.0, 0.0, 0.3], [0.5, 0.2, 0.0]]).expand(len(y), 2, 3),
    "general": lambda t, y: 0.5 * torch.stack([y.sin(), y.flip(1), y.cos()], -1),
}
DATA = Observations([0.0, 1.0], [[1.0, 2.0], [0.5, 1.0]])


def wrapped(sde, **options):
    start = torch.tensor([1.0, 2.0], dtype=F64)
    return models.from_torchsde(
        sde, **{"initial": start, "observation": models.Gaussian(0.3), **options}
    )


@pytest.mark.parametrize("noise_type", NOISES)
@torch.no_grad()
def test_euler_steps_equal_those_of_torchsde(noise_type):
    sde = SDE(lambda t, y: torch.sin(t) - y, NOISES[noise_type], noise_type)
    problem = pose(wrapped(sde), [DATA], 0.125)
    assert {method.style for method in problem.methods.values()} == {Style.COLUMN}
    x, times = problem.start().draw(1, 4), problem.times[:, 0]
    noise = torchsde.BrownianInterval(0.0, 1.0, (4, problem.noises), dtype=F64, entropy=0)
    expected = torchsde.sdeint(sde, x[0].T, times, noise, method="euler", dt=0.125)[-1]
    for k in range(8):
        at, increment = problem.at(k), noise(times[k], times[k + 1]).T[None]
        x = problem.disturb(x + problem.drift(at, x) / 8, problem.diffusion(at, x), increment)
    torch.testing.assert_close(x[0].T, expected)


@pytest.mark.parametrize("noise_type", NOISES)
def test_a_stratonovich_drift_gains_the_ito_correction(noise_type):
    model = wrapped(SDE(lambda t, y: -y, NOISES[noise_type], noise_type, "stratonovich"))
    t, y = torch.tensor(0.4, dtype=F64), torch.tensor([0.7, -1.3], dtype=F64)

    def matrix(y):
        noise = NOISES[noise_type](t, y[None])[0]
        return noise.diag() if noise_type == "diagonal" else noise

    slopes = torch.autograd.functional.jacobian(matrix, y)
    expected = -y + torch.einsum("kj,ijk->i", matrix(y), slopes) / 2
    torch.testing.assert_close(model.drift(t, y), expected)
    assert pose(model, [DATA], 0.1).methods["drift"].style is Style.COLUMN


@pytest.mark.parametrize(
    "f", [lambda t, y: -y if t > 0.5 else y, lambda t, y: y * math.copysign(1, 0.5 - t)]
)
def test_a_module_that_needs_a_scalar_time_gets_one(f):
    problem = pose(wrapped(SDE(f, NOISES["diagonal"])), [DATA], 0.25)
    drift = problem.drift(problem.at(slice(0, 4)), torch.ones(4, 2, 3, dtype=F64))
    assert drift[:, 0, 0].tolist() == [1, 1, 1, -1]


def test_the_parameters_of_the_module_are_the_models():
    sde = SDE(lambda t, y: -sde.rate * y, lambda t, y: torch.ones_like(y))
    sde.rate = nn.Parameter(torch.tensor(0.5, dtype=F64))
    model = wrapped(sde, initial=Normal(torch.zeros(2, dtype=F64), 1.0))
    twin = models.OrnsteinUhlenbeck(
        rate=0.5, states=2, likelihood=models.Gaussian(0.3), start_std=1
    )
    ours, theirs = (kalman_of(one, DATA, 0.1).log_evidence for one in (model, twin))
    torch.testing.assert_close(ours, theirs)
    assert any(parameter is sde.rate for parameter in model.parameters())
    assert pose(model.float(), [DATA], 0.1).like.dtype == torch.float32


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (SDE(torch.mul, torch.mul, noise_type="full"), "sde.noise_type must be one of"),
        (SDE(torch.mul, torch.mul, sde_type=None), "sde.sde_type must be one of"),
        (SDE(lambda t, y: y[:, 0], torch.mul), "sde.f must return"),
        (SDE(torch.mul, torch.mul, noise_type="general"), r"sde.g must return \(\d+, 2, m\)"),
    ],
)
def test_a_bad_module_is_explained(sde, message):
    with pytest.raises(InputError, match=message):
        pose(wrapped(sde), [DATA], 0.1)
