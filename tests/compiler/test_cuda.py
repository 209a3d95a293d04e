"""The CUDA kernel: on a GPU if there is one, in Numba's simulator, and in the compiler."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from chains import Chain
from exactness import F32, F64, NAN, Plane, Scalar, scalar_data
from kernels import assert_paths_agree, on_both_paths
from mixtures import mixed
from test_agreement import steered
from torch import distributions as dists

import apis_torch as apis
from apis_torch.compiler import cpu, cuda
from apis_torch.compiler.engine import Engine
from apis_torch.compiler.graph import NotCompilable
from benchmarks.parts.samplers import MEANS

numba = pytest.importorskip("numba")
pytest.importorskip("numba_cuda")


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


@pytest.mark.parametrize(
    ("build", "dtype"), [(mixture, F64), (mixture, F32), (counts, F32), (every_law, F64)]
)
def test_on_a_gpu_it_agrees_with_torch(device, build, dtype):
    if device.type != "cuda":
        pytest.skip("needs --device cuda")
    smoother, start = build(dtype) if build is every_law else (build(dtype), None)
    start = None if start is None else start.to(device)
    particles = 300 if start is None else start.shape[-1]
    fused = assert_paths_agree(smoother.to(device), particles=particles, start=start)
    assert fused["end"].is_cuda


def as_if_on_a_gpu(patch, device):
    patch.setattr(cuda, "Device", device)
    patch.setattr(cpu, "CpuKernel", lambda *parts: cuda.CudaKernel(*parts, torch.empty(0)))


class Simulator(cuda.Device):
    def names(self):
        whole = {name: getattr(np, name) for name in ("floor", "ceil", "trunc", "rint")}
        return super().names() | whole | {"uint32": lambda x: np.uint32(int(x) % 2**32)}

    def array(self, tensor):
        return self.cuda.devicearray.FakeCUDAArray(tensor.numpy())  # in place, as on a GPU

    def launch(self, kernel, threads, arguments, like):
        kernel[-(-threads // 16), 16](*arguments)


def in_the_simulator():
    for smoother in (mixture(F64), counts(F32)):
        on_the_cpu = on_both_paths(smoother, particles=12)[0]
        with pytest.MonkeyPatch.context() as patch:
            as_if_on_a_gpu(patch, Simulator)
            simulated = assert_paths_agree(smoother, particles=12)
        torch.testing.assert_close(simulated["states"], on_the_cpu["states"], rtol=0, atol=1e-4)
    assert_draws_agree_in_the_simulator(*every_law(F64))


def assert_draws_agree_in_the_simulator(smoother, start):
    """Draw for draw with the samplers whose laws are tested, given the simulator's own noise."""
    with pytest.MonkeyPatch.context() as patch:
        as_if_on_a_gpu(patch, Simulator)
        simulated, plain = on_both_paths(smoother, particles=start.shape[-1], start=start)
    torch.testing.assert_close(simulated["states"], plain["states"], rtol=1e-9, atol=1e-12)


def test_the_simulator_agrees_with_torch_and_draws_the_noise_of_the_cpu():
    here = Path(__file__)
    paths = os.pathsep.join(map(str, here.parents[:3]))
    done = subprocess.run(  # Numba chooses the simulator when it is imported
        [sys.executable, "-W", "ignore", "-c", f"import {here.stem} as t; t.in_the_simulator()"],
        env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1", "PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "build", [lambda: counts(F32), lambda: every_law(F64)[0]], ids=["diffusion", "every law"]
)
def test_it_compiles_to_ptx(build, monkeypatch):
    compiled = []

    class Compiler(cuda.Device):
        def array(self, tensor):
            return tensor.numpy()

        def launch(self, kernel, threads, arguments, like):
            types = tuple(map(numba.typeof, arguments))
            compiled.append(self.cuda.compile_ptx(kernel.py_func, types, cc=(8, 0))[0])
            raise RuntimeError("no GPU")

    as_if_on_a_gpu(monkeypatch, Compiler)
    card = SimpleNamespace(compute_capability=(8, 0))  # for which device functions are compiled
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: card)
    with pytest.raises(NotCompilable, match="no GPU"):
        on_both_paths(build())
    assert ".entry" in compiled[0] and "mul.wide.u32" in compiled[0]


@pytest.mark.filterwarnings("error")
def test_a_small_launch_does_not_warn():
    kernel = cuda.Device().cuda.jit(lambda: None)
    assert kernel[cuda.launch_shape(24)].blockdim == (128, 1, 1)
    with pytest.warns(Warning, match="under-utilization"):
        kernel[1, 128]


def test_a_gpu_compiles_only_for_work_that_repays_its_slower_compiler():
    on_gpu = Engine().on(torch.device("cuda"))
    assert on_gpu.objection(lambda: 1.0) and not on_gpu.objection(lambda: 10.0)
    assert not on_gpu.on(torch.device("cpu")).objection(lambda: 1.0)


def test_plain_torch_takes_over_from_a_kernel_that_fails(monkeypatch):
    as_if_on_a_gpu(monkeypatch, cuda.Device)  # which cannot take the CPU's tensors
    post = apis.smooth(Scalar(), scalar_data(), dt=0.1, particles=300_000, keep_paths=0, seed=0)
    assert post.reliable and "the CUDA kernel failed" in post.not_compiled
