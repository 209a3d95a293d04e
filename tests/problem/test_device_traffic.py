"""What passes between the host and a GPU, on the stand-in for one."""

import io
import pickle

import pytest
import torch
from exactness import F32, NAN, Bare, Plane, Scalar, plane_data, scalar_data
from mixtures import wake
from stand_in import MOST_MATRICES, stand_in
from torch import distributions as dists

import apis_torch as apis
from apis_torch.guides.quadratic.linearise import semi_definite
from apis_torch.lightning import SmootherModule
from apis_torch.models import Gaussian
from apis_torch.problem.constants import constants_on
from apis_torch.problem.posing import calling
from apis_torch.run.settings import Settings
from apis_torch.run.smoothing import SmoothRun
from apis_torch.smc.ranks import Ranks
from apis_torch.smc.rollout import roll_out
from apis_torch.smc.sampler import Sampler

ON_GPU = {"device": "cuda", "seed": 0, "compile": False}


class Driven(Scalar):
    def drift(self, t, x, inputs):
        return inputs["stimulus"] - x * torch.tensor([2.0])


HOLES = apis.Observations([0.0, 0.3, 0.6], [[1.0, NAN], [NAN, 0.2], [0.1, 0.3]])
COUNTS = apis.Observations([0.0, 0.3, 0.6], [0, 3, 1], inputs={"stimulus": [0, 1, 0]})
ROLLOUTS = {
    "diagonal": (lambda: Plane("diagonal", dtype=F32), [plane_data()], {}),
    "correlated holes": (lambda: Plane("singular", correlated=True), [HOLES], {}),
    "counts and inputs": (lambda: Driven(law=lambda x: dists.Poisson(x.exp())), [COUNTS], {}),
    "many": (lambda: Plane(known_start=True), [plane_data(), HOLES], {}),
    "mlp": (Plane, [plane_data(), HOLES], {"controller": "mlp"}),
    "local_linear": (Plane, [plane_data(), HOLES], {"controller": "local_linear"}),
    "heun": (Bare, [scalar_data()], {"scheme": "heun"}),
    "milstein": (Bare, [scalar_data()], {"scheme": "milstein"}),
}


@pytest.mark.parametrize("name", ROLLOUTS)
def test_a_rollout_stays_on_the_device_and_never_waits_on_its_way(stand_ins, name):
    model, series, settings = ROLLOUTS[name]
    smoother = apis.Smoother(model().cuda(), series, dt=0.15, compile=False, **settings)
    problem, steering = smoother.problem, smoother.controller
    steering.guides[0].anticipates = True
    if "controller" in settings:
        wake(steering, problem)
    for controller in (None, steering):
        with calling(problem.model):
            sampler, stops = Sampler(problem, controller), range(problem.points)
            stand_ins.waits.clear()
            rollout = roll_out(sampler, 8, stops=stops, islands=2, record=["states", "noises"])
        tensors = [
            rollout.log_weights,
            *rollout.recorded.values(),
            rollout.generations[1].ancestors,
        ]
        assert all(tensor.is_cuda for tensor in tensors)
        assert max(stand_ins.waits.values()) == 1, stand_ins.waits


def counts():
    return Scalar(law=lambda x: dists.Poisson(x.exp()))


def forecast_and_check(data):
    post = apis.baselines.filter_smoother(counts(), data, dt=1, particles=200, **ON_GPU)
    post.forecast(data.times + len(data), particles=100, compile=False)
    post.residuals(), post.predictive(10), post.to_dataframe()


def gradient(data):
    model = apis.models.OrnsteinUhlenbeck(rate=0.5, mean=0, noise=1, likelihood=Gaussian(1.0))
    apis.LogEvidence(model.cuda(), data, dt=1, seed=0, compile=False)().backward()


SETTINGS = {"dt": 1, "particles": 200, **ON_GPU}
WORK = {
    "auto": lambda data: apis.smooth(counts(), data, method=apis.Auto(0), **SETTINGS),
    "paper": lambda data: apis.smooth(Bare(), data, method=apis.Paper(iterations=1), **SETTINGS),
    "ffbsi": lambda data: apis.baselines.ffbsi(Bare(), data, **SETTINGS),
    "kalman": lambda data: apis.baselines.kalman(Bare(), data, **SETTINGS),
    "forecast": forecast_and_check,
    "gradient": gradient,
}


@pytest.mark.parametrize("name", WORK)
def test_waits_for_the_host_do_not_grow_with_the_rows(name):
    """A search may take a few more rounds on other data, but no line waits once for each row."""
    waits, lengths = [], (10, 70)
    for rows in lengths:
        data = apis.simulate(counts(), range(rows), dt=1, seed=0).observations
        with stand_in() as mode:
            WORK[name](data)
        waits.append(mode.waits)
    grown = waits[1] - waits[0]
    assert max(grown.values(), default=0) < (lengths[1] - lengths[0]) / 4, grown


def test_more_matrices_than_a_gpu_takes_at_once_are_decomposed(gpu):
    saddle = torch.tensor([[0.0, 1.0], [1.0, 0.0]], device="cuda").repeat(MOST_MATRICES + 1, 1, 1)
    assert torch.allclose(semi_definite(saddle), torch.full_like(saddle, 0.5))


def test_constants_that_stay_on_the_device_are_those_that_torch_would_make(stand_ins):
    def make():
        first = torch.tensor([[1, 2.5]]).add_(1)  # which must not change the next
        return (
            first,
            torch.tensor([1]),
            torch.tensor([1.0]),
            torch.tensor(True),
            first.new_tensor(3),
        )

    with constants_on(torch.device("cuda:0")):
        make(), stand_ins.waits.clear()
        found = make()
    assert stand_ins.waits.total() == 0 and all(x.is_cuda for x in found)
    torch.testing.assert_close([x.cpu() for x in found], list(make()))


@pytest.mark.parametrize("method", [apis.Auto(0), apis.Paper(iterations=1)], ids=["auto", "paper"])
def test_no_tensor_of_a_gpu_is_pickled_for_another_rank(stand_ins, monkeypatch, method):
    """It would open a context on the sender's GPU in each receiver. Here the other is an echo."""
    sent = []

    class Sender(pickle.Pickler):
        def persistent_id(self, item):
            return sent.append(item.device.type) or 0 if isinstance(item, torch.Tensor) else None

    def gather(items, item):
        Sender(io.BytesIO()).dump(item)
        items[:] = [item, item]

    monkeypatch.setattr(torch.distributed, "all_gather_object", gather)
    monkeypatch.setattr(torch.distributed, "broadcast_object_list", lambda x, src: gather([], x))
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda *_: None)
    settings = Settings(dt=0.5, particles=100, method=method, compile=False)
    run = SmoothRun.of(Bare().cuda(), scalar_data(), settings, Ranks(0, 2))
    run.learn()
    module = SmootherModule(Bare(), scalar_data())
    module.adopt(run)
    module.ranks = run.ranks
    module.on_save_checkpoint({})
    assert run.result().mean.is_cuda and set(sent) == {"cpu"}
