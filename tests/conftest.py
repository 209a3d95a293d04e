"""`pytest --device cuda` runs, on a GPU, only the tests that need `device`, `smooth` or `gpu`."""

import functools
import os

import pytest
import torch
from stand_in import stand_in

import apis_torch as apis


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where to smooth, such as cpu or cuda")


def pytest_configure(config):
    torch.set_num_threads(1)  # the problems are small, and there is one test process per core
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        del os.environ[name]  # in a cluster's job, the command would act on that job
    if config.getoption("--device") == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or the command would choose a GPU


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device") != "cpu":
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture(scope="session")
def device(request):
    from apis_torch.problem.devices import check_device

    try:
        return check_device(request.config.getoption("--device"))
    except apis.InputError as error:
        pytest.exit(str(error), returncode=pytest.ExitCode.USAGE_ERROR)


@pytest.fixture
def stand_ins():
    """For two CUDA devices. They count the host's waits."""
    with stand_in() as mode:
        yield mode
        forget_the_default_device()


@pytest.fixture
def gpu(request, device):
    """A real one with `--device cuda`, and else a stand-in."""
    if device.type == "cpu":
        request.getfixturevalue("stand_ins")
    yield
    forget_the_default_device()


def forget_the_default_device():
    torch.set_default_device(None)
    # Or torch 2.6 could no longer tell its default device, which Lightning asks for.
    vars(torch._GLOBAL_DEVICE_CONTEXT).clear()


@pytest.fixture(scope="session")
def smooth(device):
    """`apis.smooth`, seeded and on the chosen device."""
    return functools.partial(apis.smooth, seed=0, device=device)


@pytest.fixture(scope="session")
def smooth_many(device):
    return functools.partial(apis.smooth_many, seed=0, device=device)


@pytest.fixture
def no_table(monkeypatch):
    """A small problem then takes the route of one with many states."""
    from apis_torch.adapt.builders import tabulated

    monkeypatch.setattr(tabulated, "can_tabulate", lambda problem: False)


@pytest.fixture(params=["table", "guides"])
def either_route(request):
    if request.param == "guides":
        request.getfixturevalue("no_table")
