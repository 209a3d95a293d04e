"""The order of each scheme, and what a longer step costs on the lynx and hare counts."""

import math
from collections.abc import Iterator

from benchmarks import convergence
from benchmarks.report import rms, table, with_error
from benchmarks.store import Bench, Job

_FINE = ("heun", 0.01)
_STEPS = {"euler": (0.01, 0.02, 0.05, 0.1), "heun": (0.05, 0.1, 0.25)}


def orders() -> list[list[str]]:
    rows = []
    for model, scheme, *theory in convergence.THEORY:
        fitted = zip(convergence.fitted_orders(model(), scheme), theory, strict=True)
        rows.append([model.__name__, scheme, *(f"{found:.2f} ({due:g})" for found, due in fitted)])
    return rows


def report(bench: Bench) -> Iterator[str]:
    header = ["Model", "Scheme", "Weak order (in theory)", "Strong order (in theory)"]
    yield table(header, bench.run(Job("parts.schemes.orders")))
    settings = {
        "name": "lynx-hare",
        "particles": bench.pick(2000, 40_000),
        "seed": 0,
        "keep_paths": 0,
    }
    grids = [_FINE, *((scheme, dt) for scheme, steps in _STEPS.items() for dt in steps)]
    runs = bench.run({g: Job("ours.smooth", scheme=g[0], dt=g[1], **settings) for g in grids})
    yearly = {
        grid: run | {key: run[key][:: round(1 / grid[1])] for key in ("mean", "mean_error", "std")}
        for grid, run in runs.items()
    }
    fine, rows = yearly.pop(_FINE), []
    for (scheme, dt), run in yearly.items():
        off = run["log_evidence"] - fine["log_evidence"]
        noise = math.hypot(*(rms(one["mean_error"] / fine["std"]) for one in (run, fine)))
        shift = rms((run["mean"] - fine["mean"]) / fine["std"])
        rows.append(
            [
                scheme,
                str(dt),
                with_error(off, math.hypot(run["error"], fine["error"])),
                shift,
                noise,
            ]
        )
    header = ["Scheme", "`dt`", "Error of the log-evidence", "Error of the mean"]
    yield table([*header, "Its Monte Carlo part"], rows)
