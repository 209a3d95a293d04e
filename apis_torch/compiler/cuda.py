"""Running a program on an NVIDIA GPU, with a thread for each particle of each series.

It works in place on torch's tensors, on torch's stream. The driver is called directly: its few
functions that we need are the same under every version of CUDA, and its Python bindings are not.
"""

import ctypes
import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor

from apis_torch.compiler.arguments import argument_words
from apis_torch.compiler.graph import NotCompilable
from apis_torch.compiler.kernel import Launch, Schedule
from apis_torch.compiler.program import Traced
from apis_torch.compiler.ptx import ENTRY, ptx_of

_THREADS_PER_BLOCK = 64  # few, so that a small sample still spreads over many multiprocessors
_FUNCTIONS: dict[tuple[str, int], c_void_p] = {}  # by the program's key and the card


class CudaKernel:
    def __init__(self, traced: Traced, schedule: Schedule, like: Tensor) -> None:
        self.device, program = like.device, traced.program
        if (key := (program.key, self.device.index)) not in _FUNCTIONS:
            module, function = c_void_p(), c_void_p()
            with _context(self.device.index):
                _call("cuModuleLoadData", byref(module), c_char_p(ptx_of(program)))
                _call("cuModuleGetFunction", byref(function), module, c_char_p(ENTRY.encode()))
            _FUNCTIONS[key] = function
        self._function = _FUNCTIONS[key]
        self.traced = traced._replace(
            constants=traced.constants.to(self.device),
            tables=[table.to(self.device) for table in traced.tables],
        )
        self.schedule = Schedule._make(x if x is None else x.to(self.device) for x in schedule)

    def __call__(self, launch: Launch) -> None:
        words = argument_words(self.traced, self.schedule, launch)
        tasks = c_int64(launch.labels.numel())
        arguments = (c_void_p * 2)(words.ctypes.data, ctypes.addressof(tasks))
        shape = max(-(-tasks.value // _THREADS_PER_BLOCK), 1), 1, 1, _THREADS_PER_BLOCK, 1, 1
        stream = c_void_p(torch.cuda.current_stream(self.device).cuda_stream)
        with _context(self.device.index):
            _call("cuLaunchKernel", self._function, *shape, 0, stream, arguments, None)


@functools.cache
def _driver() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise NotCompilable(f"the CUDA kernel needs NVIDIA's driver ({error})") from error


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_driver(), name)(*arguments):
        reason = c_char_p()
        _driver().cuGetErrorString(status, byref(reason))
        raise NotCompilable(f"the CUDA kernel failed ({name}: {(reason.value or b'').decode()})")


@functools.cache
def _primary_context(index: int) -> c_void_p:
    """The one that torch uses."""
    card, context = c_int(), c_void_p()
    _call("cuDeviceGet", byref(card), index)
    _call("cuDevicePrimaryCtxRetain", byref(context), card)
    return context


@contextmanager
def _context(index: int) -> Iterator[None]:
    _call("cuCtxPushCurrent_v2", _primary_context(index))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent_v2", byref(c_void_p()))
