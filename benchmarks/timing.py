"""Clocks."""

import time
from collections.abc import Callable
from typing import Any


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and its CPU seconds."""
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def fastest(function: Callable[[], Any], repeats: int = 8) -> float:
    """The least CPU seconds, which leaves out a first call's compiling and page faults."""
    return min(timed(function)[1] for _ in range(repeats))


def peak_gigabytes() -> float:
    """This process's peak resident memory. `getrusage` would count its parent's too."""
    with open("/proc/self/status", encoding="ascii") as status:
        peak = next(line for line in status if line.startswith("VmHWM"))
    return int(peak.split()[1]) * 1024 / 1e9
