"""On a CUDA device: the kernel's step, whole calls, and whether the hard problems stay right."""

import time
from collections.abc import Callable, Iterator

import torch

import apis_torch as apis
from benchmarks import ours
from benchmarks.chains.catalogue import SIMULATED
from benchmarks.launching import CORES
from benchmarks.parts.hard import PROBLEMS, judge
from benchmarks.parts.kernel import NETWORK, rollout
from benchmarks.problems import build
from benchmarks.report import column, figure, table
from benchmarks.store import Bench, Job, reference

_CALLS = [("cir", None), ("lv_10", None), (NETWORK, None), (NETWORK, 1_000_000)]
_CALLS += [("lorenz96_40", None), ("lorenz96_40", 100_000)]


def _fastest(work: Callable[[], object], repeats: int) -> float:
    """Wall seconds, until the device has finished. The first run compiles."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        work(), torch.cuda.synchronize()
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:])


def step(dtype: str, sizes: list[int]) -> list[list[float]]:
    """Nanoseconds per particle and step, as in the part `kernel`."""
    case = build(NETWORK, 0, dtype)
    post = ours.solve(apis.smooth, case, controller="linear", seed=0)
    (points, states), rows = post.mean.shape, []
    case.model.cuda()
    for particles in sizes:
        out = post.mean.new_zeros(points, 1, states, particles, device="cuda")
        runs = [
            rollout(case, particles, post.controller, plain, out=out) for plain in (False, True)
        ]
        rows.append([1e9 * _fastest(run, 3) / ((points - 1) * particles) for run in runs])
    return rows


def calls(device: str, threads: int) -> list[float]:
    def call(name: str, particles: int | None) -> float:
        case = build(name, 1)
        settings = {"seed": 0, "device": device, "threads": threads, "particles": particles}
        return _fastest(lambda: ours.solve(apis.smooth, case, **settings), 1)

    return [call(*one) for one in _CALLS]


def report(bench: Bench) -> Iterator[str]:
    yield f"{torch.cuda.get_device_name()}, torch {torch.__version__}, {len(CORES)} cores."
    seeds = {name: int(name in SIMULATED) for name in bench.among(PROBLEMS)}
    pairs = bench.run(
        {
            name: (
                Job("ours.smooth", name=name, data_seed=seed, seed=0, device="cuda"),
                reference(name, seed),
            )
            for name, seed in seeds.items()
        }
    )
    runs = [judge(*pair) for pair in pairs.values()]
    reliable, right = (int(column(runs, what).sum()) for what in ("reliable", "right"))
    yield f"Of {len(runs)} hard problems, {reliable} are reliable and {right} are right."
    sizes = bench.pick([4000], [4000, 100_000, 1_000_000])
    steps = bench.run(
        {
            dtype: Job("parts.gpu.step", load="timed", dtype=dtype, sizes=sizes)
            for dtype in ("float32", "float64")
        }
    )
    yield table(
        ["Type", "Particles", "The kernel's step, in ns per particle", "Plain torch's"],
        (
            [dtype, size, *row]
            for dtype, rows in steps.items()
            for size, row in zip(sizes, rows, strict=True)
        ),
    )
    ways = ("cuda", "cpu")
    seconds = bench.run([Job("parts.gpu.calls", load="whole", device=d, threads=2) for d in ways])
    yield table(
        ["`smooth`", "Particles", "Wall seconds on the GPU", "On two threads of the CPU"],
        (
            [f"`{name}`", figure(particles) if particles else "default", *both]
            for (name, particles), *both in zip(_CALLS, *seconds, strict=True)
        ),
    )
