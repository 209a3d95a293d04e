"""Threads that share out work whose result does not depend on who does it."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 512
# Shared with all work that is begun from within, so that one error stops it everywhere.
_ERRORS: ContextVar[list[BaseException] | None] = ContextVar("errors", default=None)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork. They start when needed."""
    return ThreadPoolExecutor(_MOST_THREADS, "apis")


@dataclass(frozen=True)
class Workers:
    threads: int = 1

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """In the order of the items. The caller works too, so that Ctrl-C reaches it."""
        results: dict[int, Result] = {}
        waiting, errors = iter(list(enumerate(items))), _ERRORS.get()
        errors = [] if errors is None else errors

        def take_turns() -> None:
            outer = _ERRORS.set(errors)
            try:
                for index, item in waiting:
                    if not errors:
                        results[index] = work(item)
            except BaseException as error:
                errors.append(error)
            finally:
                _ERRORS.reset(outer)

        count = min(self.threads, len(items)) - 1
        helpers = [_pool(os.getpid()).submit(torch.no_grad()(take_turns)) for _ in range(count)]
        take_turns()
        for helper in helpers:  # they write into memory that the caller may free
            while not (helper.cancel() or helper.done()):
                try:
                    helper.result()
                except KeyboardInterrupt as error:
                    errors.append(error)
        if errors:
            raise errors[0]
        return [results[index] for index in range(len(items))]
