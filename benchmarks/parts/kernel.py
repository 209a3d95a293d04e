"""The fused kernel: its speed beside JAX, its time to compile, and its noise."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import stats

import apis_torch as apis
from apis_torch.problem.posing import calling
from apis_torch.smc.rollout import roll_out
from apis_torch.smc.sampler import Sampler
from apis_torch.smc.stepping import FusedStepper, PlainStepper
from benchmarks import ours
from benchmarks.cases import Case
from benchmarks.problems import build
from benchmarks.report import column, figure, table
from benchmarks.store import Bench, Job, Result, exported
from benchmarks.timing import fastest

NETWORK = "network-100"
_BLOCK = (200, 5000)  # steps and particles of noise that are drawn at a time
_TAILS = (1, 2, 3, 4, 5, 5.5, 6)


def rollout(
    case: Case, particles: int, controller: Any = None, plain: bool = False, **options: Any
) -> Callable:
    """Tracing is left out of the time, as JAX's is."""
    smoother = ours.solve(apis.Smoother, case, controller=controller or "linear")
    with calling(case.model):
        steering = smoother.controller if controller else None
        sampler = Sampler(smoother.problem, steering)
        stepper = PlainStepper(sampler, "") if plain else FusedStepper(sampler)

    def run() -> Any:
        with calling(case.model):
            return roll_out(stepper, particles, **options)

    return run


def _walk(steps: int, states: int, dtype: torch.dtype) -> Case:
    model = apis.models.BrownianMotion(noise=[1.0] * states, start=[0.0] * states).to(dtype)
    return Case(model, apis.Observations([1.0], [[0.0] * states]), 1 / steps, 0.0)


def step(particles: int, dtype: str) -> Result:
    """Nanoseconds per particle and step: with control, weights, likelihood and stored states."""
    case = build(NETWORK, 0, dtype)
    post = ours.solve(apis.smooth, case, controller="linear", seed=0)
    assert post.controller.trained and post.controller.count == 1 and not post.controller.is_mixed
    (points, states), precision = post.mean.shape, getattr(torch, dtype)
    out = torch.zeros(points, 1, states, particles, dtype=precision)
    noise = torch.zeros(points - 1, states, particles)
    work = {
        "step": rollout(case, particles, post.controller, out=out),
        "randn": lambda: torch.randn(noise.shape, out=noise),
        "walk": rollout(_walk(points - 1, states, precision), particles),
    }
    return {name: 1e9 * fastest(job) / ((points - 1) * particles) for name, job in work.items()}


def compile_cold(model: str) -> Result:
    """All kernels of one call of `smooth`, beside the same call when they are known."""
    made, times = getattr(apis.models, model)(), torch.arange(1, 11, dtype=torch.float64) / 2
    data = apis.simulate(made, times, dt=0.01, t0=0, seed=0).observations
    case = Case(made, data, 0.01, 0.0)
    return ours.measured(ours.solve, apis.smooth, case, seed=0, compile=True, cold=True)[1]


def noise(blocks: int) -> list[tuple[str, float, float, float]]:
    """Statistics of the kernel's draws: what is found, what is expected, and the standard error."""
    torch.manual_seed(0)
    draw = rollout(_walk(_BLOCK[0], 1, torch.float32), _BLOCK[1], record=["noises"])
    sums, beyond, neighbours = np.zeros(4), np.zeros(len(_TAILS)), np.zeros(2)
    for _ in range(blocks):
        z = draw().recorded["noises"].view(_BLOCK).double().numpy()
        squares = z * z
        sums += [z.sum(), squares.sum(), np.vdot(squares, z), np.vdot(squares, squares)]
        beyond += [np.count_nonzero(squares > limit**2) for limit in _TAILS]
        neighbours += [np.vdot(z, np.roll(z, 1, axis)) for axis in (0, 1)]
    count, chances = blocks * math.prod(_BLOCK), 2 * stats.norm.sf(_TAILS)
    names = [f"Mean of z{power}" for power in ("", "²", "³", "⁴")]
    names += [f"Correlation with the next {what}" for what in ("step", "particle")]
    names += [f"Share beyond ±{limit}" for limit in _TAILS]
    found, expected = np.r_[sums, neighbours, beyond] / count, np.r_[0, 1, 0, 3, 0, 0, chances]
    errors = np.sqrt(np.r_[1, 2, 15, 96, 1, 1, chances * (1 - chances)] / count)
    return list(zip(names, found, expected, errors, strict=True))


def _steps(bench: Bench) -> str:
    problem, jobs = exported(NETWORK), {}
    for dtype in ("float32", "float64"):
        for particles in bench.pick((256,), (256, 4000)):
            size = {"particles": particles, "dtype": dtype}
            jobs[dtype, particles] = (
                Job("parts.kernel.step", "package", "timed", **size),
                Job("rivals.scan.step", "numpyro", "timed", problem=problem, **size),
            )
    rows = []
    for key, (new, scan) in bench.run(jobs).items():
        others = (scan, new["randn"], new["walk"])
        cells = [f"{figure(time)} ({figure(time / new['step'])}×)" for time in others]
        rows.append([*key, new["step"], *cells])
    header = ["Type", "Particles", "Our step, in ns per particle", "A jitted JAX scan"]
    return table([*header, "`torch.randn` of its noise", "The kernel's noise alone"], rows)


def _whole(bench: Bench) -> Iterator[str]:
    """The ways take turns, since a machine's speed drifts."""
    size = {"name": NETWORK, "dtype": "float32", "particles": bench.pick(10_000, 100_000)}
    ways = {
        "`compile=False`": {"compile": False, "threads": 1},
        "One thread": {"threads": 1},
        "Two threads": {"threads": 2},
    }
    turns = bench.run(
        [
            [Job("ours.smooth", load="whole", seed=seed, **size, **way) for way in ways.values()]
            for seed in bench.seeds(15, 1)
        ]
    )
    walls = np.array([column(turn, "wall") for turn in turns])
    gains = ["", *np.median(walls[:, :-1] / walls[:, 1:], 0)]
    rows = zip(ways, np.median(walls, 0), gains, strict=True)
    yield table([f"`smooth`, {size['particles']:,} particles", "Wall seconds", "Speed-up"], rows)
    same = all(
        np.array_equal(one[name], two[name])
        for _, one, two in turns
        for name in ("log_evidence", "mean", "std")
    )
    yield f"Two threads give the same numbers as one: {figure(same)}."


def report(bench: Bench) -> Iterator[str]:
    yield _steps(bench)
    yield from _whole(bench)
    models = [
        name for name in apis.models.__all__ if hasattr(getattr(apis.models, name), "from_data")
    ]
    cold = bench.run(
        {
            name: Job("parts.kernel.compile_cold", load="timed", model=name)
            for name in bench.among(models)
        }
    )
    yield table(
        ["Model", "Kernels", "Seconds to compile them", "The rest of `smooth`, with tracing"],
        ([f"`{name}`", r["kernels"], r["compiling"], r["seconds"]] for name, r in cold.items()),
    )
    blocks = bench.pick(10, 1000)
    yield table(
        [
            f"Of {blocks * math.prod(_BLOCK):,} draws",
            "Found",
            "Expected",
            "Off, in standard errors",
        ],
        (
            [name, figure(found, 5), figure(expected, 5), (found - expected) / error]
            for name, found, expected, error in bench.run(Job("parts.kernel.noise", blocks=blocks))
        ),
    )
