"""The whole-path ESS of each kind of controller, and the masses of several modes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import apis_torch as apis
from benchmarks import cases, ours
from benchmarks.chains import catalogue
from benchmarks.chains.references import filter_on_grid
from benchmarks.problems import export
from benchmarks.report import column, figure, flagged, median, table
from benchmarks.store import Bench, Job, Result, reference

CONTROLLERS = ("linear", "auto", "mlp")
_FURTHER = {"double-well": ["local_linear"]}


def _off(runs: list[Result], truth: Result) -> float:
    return abs(column(runs, "log_evidence") - truth["log_evidence"]).max()


def rare(bench: Bench) -> Iterator[str]:
    results = bench.run(
        {
            name: (
                [Job("ours.smooth", load="timed", name=name, seed=s) for s in bench.seeds(3)],
                reference(name),
            )
            for name in bench.among(("double-well", "rare-well", "rare-ring"))
        }
    )
    rows = []
    for name, (runs, truth) in results.items():
        neural = sum(any(r["shares/neural"] for r in run["history"][-1:]) for run in runs)
        ess = f"{median(runs, 'ess'):.3f} (least {column(runs, 'ess').min():.3f})"
        seconds = (
            f"{figure(median(runs, 'seconds'))} (most {figure(column(runs, 'seconds').max())})"
        )
        chosen = f"{neural} of {len(runs)}"
        rows.append([f"`{name}`", ess, seconds, chosen, _off(runs, truth), flagged(runs)])
    header = ["Problem", "Whole-path ESS", "CPU seconds", "Neural guide chosen"]
    yield table([*header, "Log-evidence off, at most", "Flagged"], rows)


def two_modes(shift: float, seed: int) -> Result:
    """The chance that the state ends above zero."""
    chain = catalogue.chain_of(export("two-modes") | {"start": shift})
    _, nodes, stages = filter_on_grid(chain, np.linspace(-5, 5, 400))
    exact = stages[-1][2][nodes[0] > 0].sum()
    post, times = ours.measured(ours.solve, apis.smooth, cases.two_modes(shift), seed=seed)
    off = abs(float(post.expectation(lambda x: x[-1, :, 0] > 0)) - exact)
    return {"exact": exact, "off": off, "ess": post.ess, "reliable": post.reliable, **times}


def report(bench: Bench) -> Iterator[str]:
    def runs(name: str, data_seed: int = 0, **settings: Any) -> list[Job]:
        settings |= {"name": name, "data_seed": data_seed, "dtype": "float32", "resample": False}
        return [Job("ours.smooth", seed=seed, **settings) for seed in bench.seeds(3, 1)]

    problems = [(name, 0) for name in bench.among(("double-well", "ring", "ice-core", "nile"))]
    for name in bench.among(["network-100"]):
        first = bench.run([runs(name, seed, controller="linear")[0] for seed in bench.seeds(10, 1)])
        problems += [
            (name, int(seed)) for seed in column(first, "ess").argsort()[: bench.pick(1, 3)]
        ]
    results = bench.run(
        {
            (name, seed): {
                one: runs(name, seed, controller=one)
                for one in (*CONTROLLERS, *_FURTHER.get(name, ()))
            }
            for name, seed in problems
        }
    )
    rows = []
    for (name, seed), kinds in results.items():
        cells = {
            k: f"{median(r, 'ess'):.3f}, {figure(median(r, 'seconds'))} s" for k, r in kinds.items()
        }
        also = "; ".join(f'`"{kind}"`: {cells[kind]}' for kind in _FURTHER.get(name, ()))
        label = f"`{name}`" + f", seed {seed}" * name.startswith("network")
        rows.append([label, *(cells[kind] for kind in CONTROLLERS), also])
    yield "The median ESS without resampling, and CPU seconds. The networks are the hardest of ten."
    yield table(["Problem", *(f'`"{kind}"`' for kind in CONTROLLERS), "Also"], rows)
    modes = [
        [Job("parts.controllers.two_modes", shift=shift, seed=seed) for seed in bench.seeds(10, 1)]
        for shift in (0.0, 0.3, 1.0)
    ]
    yield table(
        ["Mass of the positive mode", "Off, at most", "Median ESS", "Flagged", "Seconds"],
        (
            [
                r[0]["exact"],
                column(r, "off").max(),
                median(r, "ess"),
                flagged(r),
                median(r, "seconds"),
            ]
            for r in bench.run(modes)
        ),
    )
