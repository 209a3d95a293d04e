"""The smoothed mean per second, beside other smoothers. All run in float32."""

import math
from collections.abc import Iterator
from typing import Any

from benchmarks.parts.accuracy_settings import BEST, RANDOM_START, Settings, candidates
from benchmarks.report import figure, flagged, geometric_mean, mean_efficiency, median, table
from benchmarks.store import Bench, Job, Result, exported, reference

SECONDS = 3.0  # for each run
_TUNING_SEED = 500  # apart from those of the comparison
_RIVALS = {"particles": ("filters", "particles"), "nuts": ("nuts", "numpyro")}
_LINEAR = ("bridge", "brownian")


def _job(method: str, name: str, data_seed: int, settings: Settings, **allowance: Any) -> Job:
    if method in _RIVALS:
        (module, environment), problem = _RIVALS[method], exported(name, data_seed)
        function = f"rivals.{module}.fill_time"
        return Job(function, environment, "timed", problem=problem, **allowance, **settings)
    return Job(
        "ours.fill_time", load="timed", name=name, data_seed=data_seed, **allowance, **settings
    )


def _efficiencies(methods: dict[str, list], truth: Result) -> list[float]:
    methods["with compiling"] = [
        [run | {"seconds": run["seconds"] + run["compiling"]} for run in runs]
        for runs in methods["nuts"]
    ]
    best = {
        method: max((mean_efficiency(runs, truth) for runs in tried), default=math.nan)
        for method, tried in methods.items()
    }
    return [*best.values(), best["auto"] / max(best[rival] for rival in _RIVALS)]


def report(bench: Bench) -> Iterator[str]:
    def jobs(name: str, data_seed: int) -> dict[str, list[Job]]:
        # `Paper` is so far behind that one network shows it.
        tried = {"auto": [{}]} | BEST[name] | ({"paper": []} if data_seed else {})
        seconds = bench.pick(0.3, SECONDS)
        return {
            method: [
                _job(method, name, data_seed, one, seeds=seeds, seconds=seconds) for one in settings
            ]
            for method, settings in tried.items()
            for seeds in [list(bench.seeds(3 if method in ("auto", "particles") else 2))]
        }

    results = bench.in_turns(
        {
            name: [
                (jobs(name, seed), reference(name, seed))
                for seed in range(bench.pick(1, 3) if name.startswith("network") else 1)
            ]
            for name in bench.among(BEST)
        }
    )
    rows, leads = [], {}
    for name, draws in results.items():
        *columns, each = zip(*(_efficiencies(*draw) for draw in draws), strict=True)
        leads[name], listed = each, f" ({', '.join(map(figure, each))})" * (len(each) > 1)
        cells = [geometric_mean(x for x in values if not math.isnan(x)) for values in columns]
        runs = [run for methods, _ in draws for run in methods["auto"][0]]
        rows.append([f"`{name}`", *cells, figure(geometric_mean(each)) + listed, flagged(runs)])
    header = ["Case", "`Auto`", "`Paper`", "`particles`", "NUTS", "NUTS with compiling"]
    yield table([*header, "`Auto` over the best outside rival", "`Auto` flagged"], rows)
    subsets = {
        "all cases": list(leads),
        "the nonlinear cases": [name for name in leads if name not in _LINEAR],
        "the networks": [name for name in leads if name.startswith("network")],
    }
    for label, names in subsets.items():
        if names:
            mean = geometric_mean(geometric_mean(leads[name]) for name in names)
            least = min(min(leads[name]) for name in names)
            yield f"Lead over {label}: geometric mean {figure(mean)}, least {figure(least)}."


def networks(bench: Bench) -> Iterator[str]:
    name, seeds = "network-random", list(bench.seeds(3))
    allowance = {"seeds": seeds, "seconds": bench.pick(0.3, 1.0)}
    ours = {"name": name, "dtype": "float32"}
    results = bench.in_turns(
        [
            (
                [Job("ours.smooth", load="timed", data_seed=data, seed=s, **ours) for s in seeds],
                [_job("particles", name, data, one, **allowance) for one in RANDOM_START],
                reference(name, data),
            )
            for data in range(bench.pick(1, 10))
        ]
    )
    rows = []
    for data, (runs, rivals, truth) in enumerate(results):
        own, best = mean_efficiency(runs, truth), max(mean_efficiency(r, truth) for r in rivals)
        rows.append([data, median(runs, "seconds"), flagged(runs), own, best, own / best])
    yield table(["Network", "Seconds", "Flagged", "`Auto`", "`particles`", "Our lead"], rows)
    leads = [row[-1] for row in rows]
    yield f"Lead: geometric mean {figure(geometric_mean(leads))}, least {figure(min(leads))}."


def tune(bench: Bench) -> Iterator[str]:
    """The winners go into `BEST`."""
    seeds = [_TUNING_SEED + seed for seed in bench.seeds(3)]
    allowance = {"seeds": seeds, "seconds": bench.pick(0.3, SECONDS)}
    for name in bench.among(BEST):
        truth = bench.run(reference(name))
        for method, tried in candidates(name).items():
            results = bench.run([_job(method, name, 0, one, **allowance) for one in tried])
            rows = zip((mean_efficiency(r, truth) for r in results), map(str, tried), strict=True)
            yield table(["Efficiency", f"{method} on `{name}`"], sorted(rows, reverse=True))
