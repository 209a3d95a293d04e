"""Timed runs of the package. They work under release 2 too."""

import functools
import math
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import torch

import apis_torch as apis
from apis_torch.compiler import cpu
from benchmarks.cases import Case
from benchmarks.problems import build
from benchmarks.store import Result
from benchmarks.timing import peak_gigabytes, timed

_PILOT_NUMBERS = 6e7  # states simulated in a pilot's final sample
_FIGURES = ("log_evidence", "ess", "particles", "reliable", "resamplings")


def solve(function: Callable, case: Case, **settings: Any) -> Any:
    """`smooth`, a baseline or a fit, on a test problem."""
    with warnings.catch_warnings(action="ignore"):  # the result holds them
        return function(case.model, case.data, **{"dt": case.dt, "t0": case.t0, **settings})


@functools.cache
def _warm_up() -> None:
    """Imports that wait for a first call are charged to no method."""
    case = build("double-well")._replace(dt=0.1)
    solve(apis.smooth, case, seed=0, compile=True)


def measured(function: Callable, *arguments: Any, cold: bool = False, **options: Any) -> tuple:
    """The result; and its `seconds` of CPU and of the `wall` as with every kernel in the cache.

    The time that the cache spares is taken off, and given as `compiling`. `cold` empties the cache.
    """
    _warm_up()
    builds = []
    with ExitStack() as stack:
        machine = sys.modules.get("apis_torch.compiler.machine", cpu)  # release 2 has none

        def counted(make: Callable[[], bytes]) -> bytes:
            began = time.thread_time()
            code = make()
            builds.append(time.thread_time() - began)
            return code

        cached = machine.cached
        watched = lambda source, make: cached(source, lambda: counted(make))  # noqa: E731
        stack.enter_context(patch.object(machine, "cached", watched))
        if cold:
            empty = stack.enter_context(tempfile.TemporaryDirectory())
            stack.enter_context(patch.dict(os.environ, APIS_CACHE=empty))
            stack.enter_context(patch.object(cpu, "_LIBRARIES", {}))
        began = time.perf_counter()
        result, seconds = timed(function, *arguments, **options)
        wall, spared = time.perf_counter() - began, math.fsum(builds)
    times = {"seconds": seconds - spared, "wall": wall - spared}
    return result, times | {"compiling": spared, "kernels": len(builds)}


def smooth(name: str, data_seed: int = 0, dtype: str = "float64", **settings: Any) -> Result:
    return smooth_case(build(name, data_seed, dtype), **settings)


def smooth_case(case: Case, **settings: Any) -> Result:
    """A run that raises is a result too, since a table must count it."""
    try:
        post, times = measured(solve, apis.smooth, case, **settings)
    except Exception as error:
        traceback.print_exc()
        nothing = dict.fromkeys((*_FIGURES, "error", "seconds", "wall", "compiling"), math.nan)
        return nothing | {"reliable": False, "warnings": [f"raised {error!r}"], "history": []}
    return {
        **{name: getattr(post, name) for name in _FIGURES},
        **{name: getattr(post, name).cpu().numpy() for name in ("mean", "mean_error", "std")},
        **times,
        "error": post.log_evidence_error,
        "history": [dict(record) for record in post.history],
        "warnings": [str(warning) for warning in post.warnings],
        "checks": list(getattr(post, "checks", ())),
        "compiled": getattr(post, "compiled", False),
        "gigabytes": peak_gigabytes(),
    }


def fill_time(
    name: str, data_seed: int, seeds: list[int], seconds: float, **paper: Any
) -> list[Result]:
    """`Auto` with as many particles as fit in the time; or `Paper`, with as many iterations."""
    case = build(name, data_seed, "float32")

    def settings(size: float) -> dict[str, Any]:
        if not paper:
            return {"particles": max(int(size), 1000)}
        method = apis.Paper(paper["learning_rate"], max(int(size), 1), target_ess=1.0)
        return {"method": method, "particles": paper["particles"]}

    numbers = smooth_case(case, seed=0, **settings(1))["mean"].size  # which also compiles
    size = 3 if paper else max(_PILOT_NUMBERS / numbers, 1000)
    pilot = smooth_case(case, seed=0, **settings(size))
    share = sum(record["seconds"] for record in pilot["history"])
    learning = pilot["seconds"] * share / (pilot["wall"] + pilot["compiling"])
    fixed, growing = (learning, pilot["seconds"] - learning)[:: -1 if paper else 1]
    size *= max(seconds - fixed, seconds / 2) / growing
    return [smooth_case(case, seed=seed, **settings(size)) for seed in seeds]


@torch.no_grad()
def started(case: Case, values: dict[str, float]) -> Case:
    for name, value in values.items():
        if isinstance(getattr(case.model, name), torch.nn.Parameter):
            getattr(case.model, name).fill_(value)
        else:
            setattr(case.model, name, torch.tensor(value, dtype=torch.float64))
    return case


def fit(name: str, start: dict[str, float], seed: int = 0, **settings: Any) -> Result:
    found, times = measured(solve, apis.fit, started(build(name), start), seed=seed, **settings)
    return describe_fit(found) | times


def describe_fit(found: apis.Fit) -> Result:
    return {
        "estimates": {name: x.detach().numpy() for name, x in found.estimates.items()},
        "errors": {name: x.detach().numpy() for name, x in found.errors.items()},
        "log_evidence": found.log_evidence,
        "error": found.log_evidence_error,
        "reliable": found.reliable,
        "warnings": [str(warning) for warning in found.warnings],
    }
