"""Figures 6 to 8: five neurons, of which one is seen. A seed draws the weights and the data."""

from collections.abc import Callable, Iterator
from functools import cache, partial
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

RIVALS = {"FS": apis.baselines.filter_smoother, "FFBSi": apis.baselines.ffbsi}
# (particles, target ESS, most iterations); the paper gives the first two.
PAPER_SETTINGS = {"known": (6000, 0.1, 150), "random": (7500, 0.2, 200)}
LEARNING_RATE = 0.05
FINAL_SAMPLES = 8


def jobs(bench: Bench) -> list[Job]:
    problems = [(count, "known") for count in bench.pick((10, 20), (30, 60, 100))]
    problems.append((bench.pick(10, 50), "random"))
    found = []
    for seed in bench.seeds(4, 1):
        for count, start in problems:
            settings = {"seed": seed, "count": count, "start": start}
            found.append(job(network_equal_time, **settings))
            if seed < len(bench.seeds(2, 1)):
                found.append(job(network_paper, **settings))
                found.append(job(network_rivals, **settings))
    return found


def problem(seed: int, count: int, start: str) -> cases.Case:
    return cases.network(seed, count, start, torch.float32)


def _repeat(smoother: Callable, case: cases.Case, repeats: int, **settings: Any) -> Result:
    """The variance of the mean between repeats, for each time and neuron, and their cost."""
    means, seconds, ess, reliable = [], [], [], []
    for seed in range(1, repeats + 1):
        posterior, spent = timed(solve, smoother, case, seed=seed, **settings)
        means.append(posterior.mean[1:])
        seconds.append(spent)
        ess.append(posterior.ess)
        reliable.append(posterior.reliable)
    stacked = torch.stack(means)
    return {
        "mean": stacked.mean(0).tolist(),
        "variance": stacked.var(0).tolist(),
        "posterior_variance": posterior.std[1:].square().tolist(),
        "ess": np.mean(ess),
        "distinct": len(posterior.paths[1].unique(dim=0)) / posterior.particles,
        "reliable": np.mean(reliable),
        "particles": posterior.particles,
        "seconds": np.mean(seconds),
        "history": posterior.history,
    }


def network_paper(seed: int, count: int, start: str) -> Result:
    """One training; the repeats are fresh final samples under its controller."""
    case, (particles, target, iterations) = problem(seed, count, start), PAPER_SETTINGS[start]
    method = apis.Paper(LEARNING_RATE, iterations, target, anneal_below=0.02)
    trained, seconds = timed(solve, apis.smooth, case, method=method, particles=particles, seed=0)
    smoother = solve(apis.Smoother, case, controller=trained.controller, seed=0)
    result = _repeat(
        lambda *_, seed, **__: smoother.posterior(particles, seed=seed), case, FINAL_SAMPLES
    )
    return {"Paper": result | {"seconds": seconds, "history": trained.history}}


def network_rivals(seed: int, count: int, start: str) -> Result:
    """With the paper's numbers of particles."""
    case, particles = problem(seed, count, start), 6000 if start == "known" else 5000
    classical = {} if start == "known" else {"backward_particles": 2500, "candidates": None}
    return {
        "FS": _repeat(RIVALS["FS"], case, 6, particles=particles),
        "FFBSi": _repeat(partial(RIVALS["FFBSi"], **classical), case, 2, particles=particles),
    }


@cache
def _cost(name: str, count: int) -> tuple[float, float]:
    """A rival's CPU seconds for no particles, and for each one more."""
    case, sizes = problem(0, count, "known"), (1000, 20_000 if name == "FS" else 5000)
    few, many = (timed(solve, RIVALS[name], case, particles=size, seed=0)[1] for size in sizes)
    slope = max(many - few, many / 2) / (sizes[1] - sizes[0])
    return many - slope * sizes[1], slope


def network_equal_time(seed: int, count: int, start: str) -> Result:
    """The default, and each rival with as many particles as fit in its CPU time."""
    case = problem(seed, count, start)
    results = {"Auto": _repeat(apis.smooth, case, 2)}
    for name, rival in RIVALS.items():
        fixed, slope = _cost(name, count)
        particles = max(int((results["Auto"]["seconds"] - fixed) / slope), 100)
        results[f"{name}, Auto's time"] = _repeat(rival, case, 2, particles=particles, memory=2.0)
    return results


NAMES = ("Paper", "FS", "FFBSi", "Auto", "FS, Auto's time", "FFBSi, Auto's time")


def _cells(results: list[Result]) -> list[Result]:
    """One record per problem and method. Variances become fractions of the posterior's."""
    cells = []
    for key in dict.fromkeys((r["seed"], r["count"], r["start"]) for r in results):
        place = dict(zip(("seed", "count", "start"), key, strict=True))
        runs = {name: r[name] for r in select(results, **place) for name in NAMES if name in r}
        best = runs.get("Auto") or runs.get("Paper") or runs["FFBSi"]
        for name, run in runs.items():
            relative = np.array(run["variance"]) / np.array(best["posterior_variance"])
            cells.append({**run, **place, "name": name, "relative": relative})
            cells[-1].update(scaled=relative.mean(), work=relative.mean() * run["seconds"])
            cells[-1]["shown_ess"] = run["distinct" if name == "FS" else "ess"]
    return cells


def _style(name: str) -> dict[str, str]:
    equal_time = name in ("Auto", "FS, Auto's time", "FFBSi, Auto's time")
    return {"color": COLOURS[name.split(",")[0]], "ls": "-" if equal_time else "--", "label": name}


def _spread(cells: list[Result], key: str) -> str:
    values = [cell[key] for cell in cells]
    return f"{np.median(values):.3g} ({min(values):.2g} to {max(values):.2g})"


def report(results: list[Result], folder: Path) -> Iterator[str]:
    cells = _cells(results)
    _draw_against_count(select(cells, start="known"), folder)
    _draw_over_time(select(cells, start="random"), folder)
    _draw_learning(select(cells, start="random"), folder)
    yield "Medians over seeds, with their range. Variances are fractions of the posterior's."
    rows, leads = [], []
    for start, count in sorted({(cell["start"], cell["count"]) for cell in cells}):
        here = select(cells, start=start, count=count)
        for name in NAMES:
            if some := select(here, name=name):
                spreads = [_spread(some, key) for key in ("shown_ess", "scaled", "seconds", "work")]
                size = int(np.median([cell["particles"] for cell in some]))
                reliable = f"{np.mean([cell['reliable'] for cell in some]):.0%}"
                rows.append([start, count, name, len(some), *spreads, size, reliable])
        for base in ("Paper", "Auto"):
            own = {cell["seed"]: cell for cell in select(here, name=base)}
            for name in (name for name in NAMES if name != base):
                ratios = [
                    {key: cell[key] / own[cell["seed"]][key] for key in ("scaled", "work")}
                    for cell in select(here, name=name)
                    if cell["seed"] in own
                ]
                if ratios:
                    spreads = [_spread(ratios, key) for key in ("scaled", "work")]
                    leads.append([start, count, f"{name} over {base}", *spreads])
    header = ["Start", "Observations", "Method", "Seeds", "ESS", "Variance", "Seconds"]
    yield table([*header, "Their product", "Particles", "Reliable"], rows)
    yield table(["Start", "Observations", "Ratio", "Variance", "Variance × seconds"], leads)


def _draw_against_count(cells: list[Result], folder: Path) -> None:
    panels = {
        "scaled": "variance of the mean / posterior's",
        "work": "the same × CPU seconds",
        "shown_ess": "ESS",
    }
    with figure(folder, 6, columns=3) as axes:
        for axis, (key, label) in zip(axes, panels.items(), strict=True):
            for shift, name in enumerate(("Paper", "FS", "Auto") if key == "shown_ess" else NAMES):
                some = select(cells, name=name)
                counts = sorted({cell["count"] for cell in some})
                values = [[cell[key] for cell in select(some, count=count)] for count in counts]
                if counts:
                    low, middle, high = np.array([np.quantile(v, [0, 0.5, 1]) for v in values]).T
                    places = np.array(counts) + 0.008 * (shift - 2) * counts[-1]
                    bars = [middle - low, high - middle]
                    axis.errorbar(places, middle, bars, marker=".", elinewidth=0.6, **_style(name))
            axis.set(xlabel="observations", ylabel=label, yscale="log")


def _draw_over_time(cells: list[Result], folder: Path) -> None:
    with figure(folder, 7, columns=2, rows=2, sharex=True, sharey=True) as axes:
        for row, names in zip(axes, (NAMES[:3], NAMES[3:]), strict=True):
            for axis, neuron in zip(row, (0, 4), strict=True):
                for name in names:
                    if some := select(cells, name=name):
                        variance = np.mean([np.array(c["variance"])[:, neuron] for c in some], 0)
                        variance = variance.reshape(-1, 10).mean(1)
                        times = 0.1 * np.arange(len(variance)) + 0.05
                        axis.semilogy(times, variance, **_style(name))
            row[0].set_ylabel("variance of the mean")
        for column, title in zip(axes.T, ("neuron 1, seen", "neuron 5, hidden"), strict=True):
            column[0].set_title(title)
            column[1].set_xlabel("time")


def _draw_learning(cells: list[Result], folder: Path) -> None:
    with figure(folder, 8, columns=2, sharey=True) as (left, right):
        for cell in select(cells, name="Paper"):
            raw, annealed = ([r[key] for r in cell["history"]] for key in ("ess", "annealed_ess"))
            left.plot(raw, color=COLOURS["Paper"], lw=0.8, label="raw")
            left.plot(annealed, color="0.6", lw=0.8, zorder=0, label="annealed")
            left.plot(len(raw), cell["ess"], "ko", ms=4, label="final sample")
        for cell in select(cells, name="Auto"):
            raw = [record["ess"] for record in cell["history"]]
            right.plot(raw, ".-", color=COLOURS["Auto"], lw=0.8)
            right.plot(len(raw), cell["ess"], "ko", ms=4)
        left.set(title="Paper", xlabel="iteration", ylabel="ESS", yscale="log")
        right.set(title="Auto", xlabel="iteration")
