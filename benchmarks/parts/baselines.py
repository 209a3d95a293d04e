"""The errors of our particle baselines beside those of the `particles` package, at equal counts."""

from collections.abc import Iterator

import numpy as np

import apis_torch as apis
from benchmarks import ours
from benchmarks.chains import catalogue
from benchmarks.problems import build, export
from benchmarks.report import rms, table
from benchmarks.store import Bench, Job, Result

PARTICLES = 300
PROBLEMS = {"nile": (1.0, 15), "bridge": (0.1, 80)}  # the step, and their runs of FFBSi


def on_grid(name: str, dt: float) -> Result:
    problem = export(name)
    return problem | {
        "dt": dt,
        "points": np.rint(problem["points"] * build(name).dt / dt).astype(int),
    }


def own(name: str, dt: float, method: str, repeats: int) -> dict[str, list]:
    case, smoother = build(name)._replace(dt=dt), getattr(apis.baselines, method)
    runs = [ours.solve(smoother, case, particles=PARTICLES, seed=seed) for seed in range(repeats)]
    return {
        key: [getattr(run, key)[:, 0].numpy() for run in runs] for key in ("mean", "mean_error")
    }


def report(bench: Bench) -> Iterator[str]:
    rows = []
    for name in bench.among(PROBLEMS):
        dt, repeats = PROBLEMS[name]
        problem = Job("parts.baselines.on_grid", "reference", name=name, dt=dt)
        sizes = {"size": PARTICLES, "repeats": len(bench.seeds(repeats, 1))}
        theirs = bench.run(
            Job("rivals.filters.plain_smoothers", "particles", problem=problem, **sizes)
        )
        truth = catalogue.reference(bench.run(problem))
        mean, std = truth["mean"][:, 0], truth["std"][:, 0]
        settings = {"name": name, "dt": dt, "repeats": len(bench.seeds(100, 10))}
        jobs = {method: Job("parts.baselines.own", method=method, **settings) for method in theirs}
        for method, runs in bench.run(jobs).items():
            errors = (runs["mean"] - mean, runs["mean_error"], theirs[method] - mean)
            rows.append([f"`{name}`", f"`{method}`", *(rms(error / std) for error in errors)])
    yield table(["Problem", "Baseline", "Ours", "The error that it states", "`particles`"], rows)
