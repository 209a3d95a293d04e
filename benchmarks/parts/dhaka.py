"""Cholera in Dhaka: the log-likelihood beside pypomp, and the fit."""

from collections.abc import Iterator

import numpy as np

from benchmarks.problems import build
from benchmarks.report import column, figure, flagged, median, rms, table, with_error
from benchmarks.store import Bench, Job, reference

# Of the searches published with pypomp, on a GPU.
PUBLISHED_MEDIAN, PUBLISHED_BEST = -3745.77, -3744.17


def report(bench: Bench) -> Iterator[str]:
    repeats = len(bench.seeds(24, 4))
    runs, older, rivals, truth = bench.run(
        (
            [Job("ours.smooth", load="timed", name="dhaka", seed=s) for s in bench.seeds(20, 1)],
            [Job("ours.smooth", "release-2", "timed", name="dhaka", seed=s) for s in range(2)],
            {
                f"pypomp, {size:,} particles": Job(
                    "rivals.pomp.dhaka", "pypomp", "timed", particles=size, repeats=repeats
                )
                for size in bench.pick((1000,), (2500, 8000))
            },
            reference("dhaka"),
        )
    )
    published, rows = build("dhaka").log_evidence, []
    for label, some in ({"Ours": runs} | rivals).items():
        values, seconds = column(some, "log_evidence"), column(some, "seconds").mean()
        # A few runs show no variance, so ours is judged by its distance from the published value.
        std = rms(values - published) if some is runs else values.std(ddof=1)
        rows.append([label, len(some), f"{values.mean():.2f}", std, seconds, std**2 * seconds])
    stated = rms(column(runs, "error"))
    rows.insert(1, ["Ours, by its reported error", "", "", stated, "", stated**2 * rows[0][4]])
    yield table(
        ["Method", "Runs", "Log-likelihood", "Error", "CPU seconds", "Error² × seconds"], rows
    )
    best = min(row[-1] for row in rows[2:])
    yield (
        f"Our lead is {figure(best / max(rows[0][-1], rows[1][-1]))}, by the larger of our two "
        f"errors. Flagged: {flagged(runs)}. Release 2 takes {figure(median(older, 'seconds'))} s, "
        f"to an error of {figure(median(older, 'error'))}. The published value is "
        f"{published}, and our NumPy filter gives "
        f"{with_error(truth['log_evidence'], truth['error'])}."
    )
    yield from (f"- {warning}" for run in runs for warning in run["warnings"])


def fit(bench: Bench) -> Iterator[str]:
    """From the published parameters, on all cores."""
    limit = bench.pick({"iterations": 1, "particles": 500}, {"max_seconds": 2400})
    found = bench.run(Job("ours.fit", load="whole", name="dhaka", start={}, **limit))
    header = ["Parameters", "Log-likelihood", "Published median", "Best"]
    row = [sum(np.size(x) for x in found["estimates"].values())]
    row += [
        with_error(found["log_evidence"], found["error"]),
        str(PUBLISHED_MEDIAN),
        str(PUBLISHED_BEST),
    ]
    row += [found["wall"], found["seconds"], found["reliable"]]
    yield table([*header, "Wall seconds", "CPU seconds", "Reliable"], [row])
    yield table(
        ["Parameter", "Estimate"],
        (
            [f"`{name}`", ", ".join(figure(x, 3) for x in np.ravel(values))]
            for name, values in found["estimates"].items()
        ),
    )
    yield from (f"- {warning}" for warning in found["warnings"])
