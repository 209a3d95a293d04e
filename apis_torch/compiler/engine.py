"""Whether to compile, and with how many threads."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from apis_torch.compiler.graph import NotCompilable
from apis_torch.compiler.kernel import Kernel, Schedule
from apis_torch.compiler.program import Program, Routine, Traced, trace
from apis_torch.compiler.workers import usable_cores
from apis_torch.errors import InputError, check_count

_COMPILING, _COMPILING_CUDA = 0.15, 0.3  # seconds
# Operations for each particle. The second limit is for those who insist.
_LARGEST_PROFITABLE, _LARGEST = 15_000, 80_000
TOO_SMALL = "the job is too small to repay compiling"


@dataclass(frozen=True)
class Engine:
    """The settings `compile` and `threads`.

    Attributes:
        repeats: How often like work will follow.
        compiling: About how many seconds a small kernel takes to compile.
        trusted: The keys of the programs that have agreed with torch in this call.
    """

    compile: bool | None = None
    threads: int = 1
    repeats: int = 1
    compiling: float = _COMPILING
    trusted: set[str] = field(default_factory=set, compare=False)

    @classmethod
    def of(cls, compile: bool | None, threads: int | None, ranks: int = 1) -> "Engine":
        """From a user's settings. `ranks` processes share the cores of this machine."""
        if compile is not None and not isinstance(compile, bool):
            raise InputError(f"compile must be None, True or False, but is {compile!r}.")
        if threads is None:
            return cls(compile, max(usable_cores() // ranks, 1))
        return cls(compile, check_count("threads", threads, 1))

    def on(self, device: torch.device) -> "Engine":
        return replace(self, compiling=_COMPILING_CUDA if device.type == "cuda" else _COMPILING)

    def objection(self, seconds: Callable[[], float]) -> str:
        """Why work that takes plain torch so many counted seconds is left to it, if it is."""
        if self.compile is None and seconds() * self.repeats < self.compiling:
            return TOO_SMALL
        return "compile is False" if self.compile is False else ""

    def kernel(
        self,
        routines: Sequence[Routine],
        examples: Mapping[str, Tensor],
        carried: Collection[str],
        schedule: Schedule,
        parts: int = 1,
    ) -> tuple[Kernel, Program]:
        """Traced afresh, for the device of the examples; and its program.

        Each of its `parts` has the limit on operations, as torch would take them one at a time.
        """
        largest = max(_LARGEST_PROFITABLE * parts, _LARGEST if self.compile else 0)
        try:
            traced = trace(routines, examples, carried, largest)
        except NotCompilable:
            raise
        except Exception as error:  # a fault of the model's own shows again in plain torch
            raise NotCompilable(f"tracing raised {type(error).__name__}: {error}") from error
        return load_kernel(traced, schedule, next(iter(examples.values()))), traced.program


def load_kernel(traced: Traced, schedule: Schedule, like: Tensor) -> Kernel:
    if like.is_cpu:
        from apis_torch.compiler.cpu import CpuKernel

        return CpuKernel(traced, schedule)
    from apis_torch.compiler.cuda import CudaKernel

    return CudaKernel(traced, schedule, like)


PLAIN = Engine(compile=False)
