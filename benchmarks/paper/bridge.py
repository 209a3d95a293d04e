"""Figures 1 to 3: Brownian motion with an unlikely observation."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

import apis_torch as apis
from benchmarks import cases
from benchmarks.ours import solve
from benchmarks.paper.drawing import COLOURS, figure
from benchmarks.paper.jobs import job, select
from benchmarks.report import table
from benchmarks.store import Bench, Job, Result

PARTICLES = 2000
ENDS = (0.0, 0.75, 1.5, 2.25, 3.0, 3.75, 4.5, 5.25)
PAPER = apis.Paper(learning_rate=0.2, iterations=15, target_ess=1.0, anneal_below=0.0)
SMOOTHERS = {
    "Paper": partial(apis.smooth, method=PAPER),
    "Auto": apis.smooth,
    "FS": apis.baselines.filter_smoother,
    "FFBSi": apis.baselines.ffbsi,
    "FFBSi, all N": partial(apis.baselines.ffbsi, candidates=None),
}
BATCH = 5  # repeats that are saved together


def jobs(bench: Bench) -> list[Job]:
    over_time = {"Paper": 20, "Auto": 10, "FS": 50, "FFBSi": 20, "FFBSi, all N": 8}
    over_ends = {"Paper": 3, "Auto": 2, "FS": 20, "FFBSi": 4}
    found = [job(bridge_marginals, smoother=name) for name in ("Paper", "Auto", "FFBSi, all N")]
    for end in (5.0, *bench.pick(ENDS[::7], ENDS)):
        for name, batches in (over_time if end == 5 else over_ends).items():
            for batch in bench.seeds(batches, 1):
                found.append(job(bridge_errors, smoother=name, end=end, batch=batch))
    return found


def problem(end: float) -> cases.Case:
    return cases.bridge(torch.float32)._replace(data=apis.Observations([0.0, 1.0], [0.0, end]))


def bridge_marginals(smoother: str) -> Result:
    posterior = solve(SMOOTHERS[smoother], problem(5.0), particles=PARTICLES, seed=0)
    return {"states": posterior.paths[::10, :, 0].tolist(), "weights": posterior.weights.tolist()}


def bridge_errors(smoother: str, end: float, batch: int) -> Result:
    case = problem(end)
    exact = solve(apis.baselines.kalman, case, particles=2, seed=0)
    first = BATCH * batch + 10_000 * round(4 * end)
    runs = [
        solve(SMOOTHERS[smoother], case, particles=PARTICLES, seed=seed)
        for seed in range(first, first + BATCH)
    ]
    errors = torch.stack([(run.mean - exact.mean)[:, 0].square() for run in runs])
    return {
        "squared_error": errors.mean(0).tolist(),
        "ess": np.mean([run.ess for run in runs]),
        "first_ess": np.mean([run.history[0]["ess"] if run.history else run.ess for run in runs]),
    }


def report(results: list[Result], folder: Path) -> Iterator[str]:
    _draw_marginals(select(results, job="bridge_marginals"), folder)
    at_five, by_end = [], {}
    with figure(folder, 2) as axis:
        for name in SMOOTHERS:
            if runs := select(results, smoother=name, end=5.0):
                error, ess, first = (
                    np.mean([run[key] for run in runs], 0)
                    for key in ("squared_error", "ess", "first_ess")
                )
                axis.semilogy(np.linspace(0, 1, 101), error, color=COLOURS[name], label=name)
                at_five.append(
                    [name, BATCH * len(runs), error.mean(), f"{first:.3f}", f"{ess:.3f}"]
                )
        axis.set(xlabel="time", ylabel="squared error of the mean")
    with figure(folder, 3) as axis:
        for name in SMOOTHERS:
            runs = {end: select(results, smoother=name, end=end) for end in ENDS}
            errors = {
                end: np.mean([run["squared_error"] for run in some])
                for end, some in runs.items()
                if some
            }
            if errors:
                axis.semilogy(*zip(*errors.items(), strict=True), "o-", c=COLOURS[name], label=name)
                by_end[name] = errors
        axis.set(xlabel="last observation", ylabel="squared error, mean over time")
    yield table(["With y(1) = 5", "Runs", "Squared error", "ESS at first", "At last"], at_five)
    header = ["Squared error, by y(1)", *map(str, by_end["Auto"])]
    yield table(header, ([name, *errors.values()] for name, errors in by_end.items()))


def _draw_marginals(results: list[Result], folder: Path) -> None:
    exact = solve(apis.baselines.kalman, problem(5.0), particles=2, seed=0)
    times, mean, std = exact.times.numpy(), exact.mean[:, 0].numpy(), exact.std[:, 0].numpy()
    edges, filtered = np.linspace(-2, 7, 61), 2 * np.sqrt(0.8 + times)
    with figure(folder, 1, columns=3, sharey=True) as axes:
        for axis, result in zip(axes, results, strict=False):
            name = result["smoother"]
            axis.fill_between(times, -filtered, filtered, color="0.92", label="filter, ±2 sd")
            axis.plot(times, mean, "k", lw=1, label="Kalman smoother, ±2 sd")
            axis.plot(times, mean - 2 * std, "k:", times, mean + 2 * std, "k:", lw=1)
            for time, states in zip(times[::10], result["states"], strict=True):
                mass = np.histogram(states, edges, weights=result["weights"])[0]
                width = 0.09 * mass / mass.max()
                axis.barh(edges[:-1], width, 0.15, time - width / 2, color=COLOURS[name])
            axis.plot([0, 1], [0, 5], "o", color="orange", mec="k", label="observations")
            axis.set(title=name, xlabel="time")
        axes[0].set_ylabel("state")
