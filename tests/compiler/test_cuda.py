"""The CUDA kernel: on a GPU if there is one; else its module on the CPU, and its PTX."""

import sys

import pytest
import torch
from chains import Chain
from exactness import F32, F64, NAN, Plane, Scalar, scalar_data
from kernels import assert_paths_agree, on_both_paths
from mixtures import mixed
from test_agreement import steered
from torch import distributions as dists

import apis_torch as apis
from apis_torch.compiler import cpu, ptx
from apis_torch.compiler.engine import Engine
from apis_torch.compiler.graph import NotCompilable
from apis_torch.problem.devices import moved
from apis_torch.problem.posing import calling
from apis_torch.smc.sampler import Sampler
from apis_torch.smc.stepping import FusedStepper
from benchmarks.parts.samplers import MEANS


def mixture(dtype):
    data = apis.Observations([0.0, 0.2, 0.4], [[1.2, 0.9], [NAN, 1.1], [0.9, -0.2]])
    short = apis.Observations([0.1, 0.3], [[0.4, 0.2], [0.1, 0.5]])
    smoother = steered(Plane("wide", dtype=dtype), [data, short])
    smoother.controller = mixed(smoother.controller, smoother.controller, holds_filter=True)
    return smoother


def counts(dtype):
    model = Scalar(
        drift=lambda x: x.floor().cos() - x.tanh(),
        noise=lambda x: (1 + x * x) ** -0.3,
        law=lambda x: torch.distributions.NegativeBinomial(x.exp(), 0.4),
        dtype=dtype,
    )
    smoother = steered(model, apis.Observations([0.0, 0.2, 0.4], [1.0, 0.0, 3.0]))
    smoother.controller = mixed(smoother.controller, holds_filter=True)
    return smoother


def every_law(dtype, repeats=4):
    """A simulator whose last state is the mean of all its draws, and a start with many means."""

    def step(x, draw, t):
        mean = x[..., -1:]
        chance = mean / (1 + mean)
        laws = [
            dists.Normal(mean, 1.0),
            dists.LogNormal(mean.log(), 1.0),
            dists.StudentT(3.0, mean, 1.0),
            dists.Exponential(1 / mean),
            dists.Gamma(mean, 1.0),
            dists.Bernoulli(chance),
            dists.Categorical(torch.stack([chance, 1 - chance, chance], -1)),
            dists.Poisson(mean),
            dists.Binomial((mean * 1.7).ceil(), mean / (mean * 1.7).ceil()),
            dists.NegativeBinomial(2.0, mean / (2 + mean)),
        ]
        return torch.cat([*map(draw, laws), mean], -1)

    model = Chain(step, [1.0] * 11, lambda x: dists.Normal(x[..., :1], 1.0), dtype)
    means = torch.tensor(MEANS, dtype=dtype).repeat(11, repeats)
    return apis.Smoother(model, apis.Observations([5], [0.0]), dt=1, t0=0), means[None]


def with_start(smoother, start):
    return smoother, {"start": start, "particles": start.shape[-1]}


PROGRAMS = {
    "mixture": lambda: (mixture(F64), {}),
    "mixture in float32": lambda: (mixture(F32), {}),
    "counts": lambda: (counts(F32), {}),
    "every law": lambda: with_start(*every_law(F64)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_on_a_gpu_it_agrees_with_torch(device, name):
    if device.type != "cuda":
        pytest.skip("needs --device cuda")
    smoother, options = PROGRAMS[name]()
    assert assert_paths_agree(smoother.to(device), **moved(options, device))["end"].is_cuda


@pytest.mark.parametrize("name", PROGRAMS)
def test_blocks_of_one_particle_draw_the_same_noise_and_agree_with_torch(name, monkeypatch):
    """This is the module that a GPU runs."""
    smoother, options = PROGRAMS[name]()
    usual = on_both_paths(smoother, **options)[0]
    monkeypatch.setattr(cpu, "BLOCK", 1)
    monkeypatch.setattr(cpu, "_LIBRARIES", {})
    single = assert_paths_agree(smoother, **options)
    torch.testing.assert_close(single["states"], usual["states"], rtol=1e-9, atol=1e-4)


def program_of(smoother):
    with calling(smoother.problem.model):
        return FusedStepper(Sampler(smoother.problem)).program


@pytest.mark.skipif(sys.platform != "linux", reason="libdevice is installed only there")
@pytest.mark.parametrize("name", ["counts", "every law"])
def test_it_compiles_to_ptx_that_calls_nothing_outside(name):
    code = ptx.ptx_of(program_of(PROGRAMS[name]()[0])).decode()
    assert f".entry {ptx.ENTRY}(" in code and ".extern" not in code


def test_a_missing_libdevice_names_the_remedy(monkeypatch, tmp_path):
    monkeypatch.setenv("APIS_CACHE", str(tmp_path))
    monkeypatch.setattr(ptx, "find_spec", lambda name: None)
    with pytest.raises(NotCompilable, match="extra `cuda`"):
        ptx.ptx_of(program_of(counts(F32)))


def test_a_gpu_compiles_only_for_work_that_repays_its_slower_compiler():
    on_gpu = Engine().on(torch.device("cuda"))
    assert on_gpu.objection(lambda: 0.2) and not on_gpu.objection(lambda: 1.0)
    assert not on_gpu.on(torch.device("cpu")).objection(lambda: 0.2)


def test_plain_torch_takes_over_where_there_is_no_driver(stand_ins):
    options = {"dt": 0.1, "particles": 1_000_000, "keep_paths": 0, "seed": 0}
    post = apis.smooth(Scalar().cuda(), scalar_data(), **options)
    assert post.reliable and "the CUDA kernel" in post.not_compiled
