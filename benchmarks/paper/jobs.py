"""What the experiments share."""

from collections.abc import Callable, Iterable
from typing import Any

from benchmarks.ours import measured
from benchmarks.store import Job, Result


def job(function: Callable, **settings: Any) -> Job:
    return Job(f"{function.__module__.removeprefix('benchmarks.')}.{function.__name__}", **settings)


def select(results: Iterable[Result], **wanted: Any) -> list[Result]:
    return [r for r in results if all(r.get(key) == value for key, value in wanted.items())]


def timed(function: Callable, *arguments: Any, **settings: Any) -> tuple[Any, float]:
    """The result and its CPU seconds, without compiling."""
    result, times = measured(function, *arguments, **settings)
    return result, times["seconds"]
