"""The default method against exact answers, on the compiled path."""

from collections.abc import Iterator
from typing import Any

from benchmarks.problems import build
from benchmarks.report import column, error_ratios, figure, flagged, median, table, with_error
from benchmarks.store import Bench, Job, reference


def _runs(name: str, seeds: range, **settings: Any) -> list[Job]:
    return [Job("ours.smooth", name=name, seed=seed, compile=True, **settings) for seed in seeds]


def _errors(bench: Bench) -> str:
    problems = [("nile", None), ("volatility", None), ("thalamic", 1000), ("thalamic", 128)]
    untabled = {"controller": "linear"}  # or there would be no Monte Carlo error to judge
    results = bench.run(
        {
            (name, size): (
                _runs(name, bench.seeds(50, 4), particles=size, **untabled),
                reference(name),
            )
            for name, size in problems
            if name in bench.among(dict(problems))
        }
    )
    rows = []
    for (name, size), (runs, truth) in results.items():
        ratios = [f"{ratio:.2f}" for ratio in error_ratios([(run, truth) for run in runs])]
        off = column(runs, "log_evidence") - truth["log_evidence"]
        bias = with_error(off.mean(), off.std(ddof=1) / len(runs) ** 0.5)
        rows.append([f"`{name}`", size or "default", *ratios, off.std(ddof=1), bias, flagged(runs)])
    header = ["Problem", "Particles", "Real over reported error: log-evidence", "Mean"]
    return table([*header, "Sd of the log-evidence", "Its bias", "Flagged"], rows)


def _accuracy(bench: Bench) -> str:
    jobs = {}
    for name in bench.among(("bridge", "brownian", "nile", "seal")):
        for dtype in ("float64", "float32"):
            # The seal's rows lie on no even grid. Its case holds the Kalman filter's value.
            truth = (
                {"log_evidence": build(name).log_evidence} if name == "seal" else reference(name)
            )
            jobs[f"`{name}`, {dtype}"] = _runs(name, bench.seeds(3), dtype=dtype), truth
    for name in bench.among(("volatility", "ice-core", "lynx-hare", "influenza", "lorenz96-32")):
        jobs[f"`{name}`"] = _runs(name, bench.seeds(5)), reference(name)
    for name in bench.among(["network-100"]):
        runs = [
            _runs(name, range(1), data_seed=seed, dtype="float32")[0] for seed in bench.seeds(10)
        ]
        jobs[f"`{name}`, {len(runs)} networks"] = runs, None
    rows = []
    for label, (runs, truth) in bench.run(jobs).items():
        ess = column(runs, "ess")
        off = abs(column(runs, "log_evidence") - truth["log_evidence"]).max() if truth else ""
        spread = f"{median(runs, 'ess'):.3f} ({ess.min():.3f} to {ess.max():.3f})"
        doubt = figure(round(truth["error"], 4)) if truth and "error" in truth else ""
        rows.append([label, spread, off, doubt, flagged(runs), median(runs, "seconds")])
    header = ["Problem", "Median ESS", "Log-evidence off, at most", "The reference's error"]
    return table([*header, "Flagged", "Seconds"], rows)


def report(bench: Bench) -> Iterator[str]:
    yield _errors(bench)
    yield _accuracy(bench)
    long = [
        _runs(name, bench.seeds(4), data_seed=seed, dtype="float32")
        for name in bench.among(["network-1000"])
        for seed in range(bench.pick(1, 3))
    ]
    yield table(
        ["Network, with 1,000 observations", "Sd of the log-evidence", "Reported", "Flagged"],
        (
            [seed, column(runs, "log_evidence").std(ddof=1), median(runs, "error"), flagged(runs)]
            for seed, runs in enumerate(bench.run(long))
        ),
    )
