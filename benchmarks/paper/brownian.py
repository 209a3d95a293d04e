"""Figures 4 and 5, and the runs with 1,000 observations: Brownian motion, seen often."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import apis_torch as apis
from benchmarks import cases
from benchmarks.ours import solve
from benchmarks.paper.drawing import COLOURS, figure
from benchmarks.paper.jobs import job, select, timed
from benchmarks.report import table
from benchmarks.store import Bench, Job, Result

COUNTS = (100, 200, 300)
TAIL = 20  # the ESS is averaged over this many last iterations


def _ladders(bench: Bench) -> tuple[list, list]:
    """(dt, particles) for the two panels of figure 5."""
    finer = [(dt, round(3 / dt)) for dt in bench.pick((0.01, 0.005), (0.01, 0.005, 0.002, 0.001))]
    more = bench.pick([(0.01, n) for n in (300, 1000)], [(0.001, n) for n in (500, 1000, 3000)])
    return finer, more


def jobs(bench: Bench) -> list[Job]:
    found = {}  # by their settings, as the ladders meet

    def add(
        count: int,
        dt: float,
        particles: int,
        *,
        rate: float = 0.05,
        iterations: int = 100,
        anneal: bool = True,
        seeds: int = 1,
    ) -> None:
        # Anneal to the paper's 100 particles, but to no more than a tenth of a small sample.
        below = round(min(100 / particles, 0.1), 4) if anneal else 0.0
        for seed in range(seeds * bench.effort):
            shared = {"count": count, "dt": dt, "particles": particles, "seed": seed}
            settings = {**shared, "rate": rate, "iterations": iterations, "anneal_below": below}
            found[str(settings)] = job(brownian_paper, **settings)
            found[str(shared)] = job(brownian_auto, **shared)

    for count in COUNTS:
        add(count, 0.01, 300, anneal=False, seeds=bench.pick(1, 3))
        add(count, 0.01, 300, seeds=bench.pick(1, 3))
    for ladder in _ladders(bench):
        for dt, particles in ladder:
            add(300, dt, particles)
    if not bench.quick:
        add(300, 0.001, 1000, anneal=False)
        add(300, 0.001, 1000, iterations=200)
        add(300, 0.001, 1000, rate=0.01, iterations=800)
        add(1000, 0.001, 10_000, iterations=200)
        add(1000, 0.001, 10_000, iterations=80, anneal=False)
    return list(found.values())


def _run(count: int, dt: float, **settings: Any) -> Result:
    case = cases.brownian(max(count, 300), dtype=torch.float32)
    data = apis.Observations(case.data.times[:count], case.data.values[:count])
    case = case._replace(data=data, dt=dt)
    exact = solve(apis.baselines.kalman, case, particles=2, seed=0)
    posterior, seconds = timed(solve, apis.smooth, case, **settings)
    error = (posterior.mean - exact.mean).abs()
    return {
        "history": [record["ess"] for record in posterior.history],
        "ess": posterior.ess,
        "mean_error": error.mean().item(),
        "largest_error": error.max().item(),
        "reliable": posterior.reliable,
        "seconds": seconds,
    }


def brownian_paper(
    count: int,
    dt: float,
    particles: int,
    seed: int,
    rate: float,
    iterations: int,
    anneal_below: float,
) -> Result:
    method = apis.Paper(rate, iterations, target_ess=1.0, anneal_below=anneal_below)
    return _run(count, dt, particles=particles, seed=seed, method=method)


def brownian_auto(count: int, dt: float, particles: int, seed: int) -> Result:
    return _run(count, dt, particles=particles, seed=seed)


def _level(result: Result) -> float:
    return result["ess"] if "rate" not in result else np.mean(result["history"][-TAIL:])


def report(results: list[Result], folder: Path) -> Iterator[str]:
    auto, paper = (select(results, job=name) for name in ("brownian_auto", "brownian_paper"))
    usual = select(paper, rate=0.05, iterations=100)
    annealed = [result for result in usual if result["anneal_below"]]
    lines = [
        ("Paper, no annealing", select(usual, anneal_below=0.0), "x:", COLOURS["Paper"]),
        ("Paper, annealed", annealed, "o-", COLOURS["Paper"]),
        ("Auto", auto, "o-", COLOURS["Auto"]),
    ]
    with figure(folder, 4) as axis:
        for label, runs, style, colour in lines:
            _draw(axis, select(runs, dt=0.01, particles=300), "count", style, colour, label)
        axis.set(xlabel="observations", ylabel="ESS", xticks=COUNTS, ylim=(-0.03, 1.03))
    with figure(folder, 5, columns=2, sharey=True) as (left, right):
        dt = min(result["dt"] for result in results if result["particles"] in (300, 1000))
        for label, runs, style, colour in lines[1:]:
            runs = select(runs, count=300)
            finer = [run for run in runs if run["particles"] == round(3 / run["dt"])]
            _draw(left, finer, "dt", style, colour, label)
            _draw(right, select(runs, dt=dt), "particles", style, colour, label)
        left.set(xlabel="dt, with N·dt = 3", ylabel="ESS", xscale="log", ylim=(0, 1.03))
        right.set(xlabel=f"particles, with dt = {dt:g}")
    rows = []
    for r in [*paper, *auto]:
        method = "Auto"
        if "rate" in r:
            method = f"Paper(η {r['rate']}, γ {r['anneal_below']}, {r['iterations']} iterations)"
        row = [method, r["count"], str(r["dt"]), r["particles"], r["seed"], f"{_level(r):.3g}"]
        rows.append(
            row + [r[key] for key in ("mean_error", "largest_error", "reliable", "seconds")]
        )
    header = ["Method", "Observations", "dt", "N", "Seed", "ESS", "Absolute error", "Largest"]
    yield table([*header, "Reliable", "Seconds"], rows)


def _draw(axis: Any, runs: list[Result], key: str, style: str, colour: str, label: str) -> None:
    places = sorted({run[key] for run in runs})
    levels = [np.mean([_level(run) for run in select(runs, **{key: x})]) for x in places]
    if places:
        axis.plot(places, levels, style, color=colour, label=label)
        axis.plot([run[key] for run in runs], [*map(_level, runs)], ".", color=colour, alpha=0.4)
