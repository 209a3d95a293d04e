"""Running a program on the processor's vector units and cores."""

import ctypes
import threading
from collections.abc import Callable

from apis_torch.compiler import machine
from apis_torch.compiler.arguments import argument_words
from apis_torch.compiler.kernel import Launch, Schedule
from apis_torch.compiler.loops import module_text
from apis_torch.compiler.program import Program, Traced

BLOCK = 128  # particles; what they carry, and their noise, then stay in the first cache
# In operations on one particle. A call of the first size is worth waking a thread for, and one of
# the second is over soon enough for Ctrl-C.
_SHORTEST_CALL, _LONGEST_CALL = 4e6, 1e9
_LOCK = threading.Lock()
_LIBRARIES: dict[str, machine.Loaded] = {}
_MOST_LIBRARIES = 256


class CpuKernel:
    def __init__(self, traced: Traced, schedule: Schedule) -> None:
        self.traced, self.schedule = traced, schedule
        self._library = _library(traced.program)
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
        self._run: Callable[[int, int, int], None] = signature(self._library.address)
        self._entries = schedule.bounds[:, 0].numpy()
        self._size = max(map(len, traced.program.nodes))

    def __call__(self, launch: Launch) -> None:
        arguments = argument_words(self.traced, self.schedule, launch)
        series, particles = launch.labels.shape
        tasks = series * -(-particles // BLOCK)
        entries = 2 + self._entries[launch.end] - self._entries[launch.first]
        cost = entries * self._size * min(particles, BLOCK)
        size = max(-(-tasks // launch.workers.threads), int(_SHORTEST_CALL / cost))
        size = max(min(size, int(_LONGEST_CALL / cost)), 1)

        def work(task: int) -> None:
            self._run(arguments.ctypes.data, task, min(task + size, tasks))

        work(0) if size >= tasks else launch.workers.map(work, range(0, tasks, size))


def _library(program: Program) -> machine.Loaded:
    with _LOCK:
        if program.key not in _LIBRARIES:
            if len(_LIBRARIES) >= _MOST_LIBRARIES:
                del _LIBRARIES[next(iter(_LIBRARIES))]
            text = module_text(program, BLOCK, machine.vector_bytes())
            _LIBRARIES[program.key] = machine.load(text)
        return _LIBRARIES[program.key]
