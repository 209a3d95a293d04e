"""A launch as the 64-bit words that a compiled program reads."""

from enum import IntEnum

import numpy as np

from apis_torch.compiler.kernel import Launch, Schedule
from apis_torch.compiler.program import Program, Traced
from apis_torch.compiler.tracing import kind_of

_WORDS_PER_ARRAY = 4  # its address, or 0 if it is not wanted, and its strides in bytes


class Slot(IntEnum):
    CONSTANTS = 0
    SCHEDULE = 1  # pairs of 64-bit words: a routine, and its place in the tables
    FIRST = 2  # for each series, where in the schedule to begin
    END = 3
    SERIES = 4
    PARTICLES = 5
    KEY = 6
    LABELS = 7  # 32 bits for each particle
    LABELS_STRIDE = 8
    OPENING = 9  # the places of the first routine and of the last
    CLOSING = 10
    TABLES = 11  # their addresses, and after them the arrays


def array_slot(program: Program, number: int) -> int:
    return Slot.TABLES + len(program.tables) + _WORDS_PER_ARRAY * number


def argument_words(traced: Traced, schedule: Schedule, launch: Launch) -> np.ndarray:
    series, particles = launch.labels.shape
    bounds = schedule.busy if launch.brief and schedule.busy is not None else schedule.bounds
    words = [
        traced.constants.data_ptr(),
        schedule.entries.data_ptr(),
        bounds.data_ptr() + 8 * series * launch.first,
        bounds.data_ptr() + 8 * series * launch.end,
        series,
        particles,
        launch.key,
        launch.labels.data_ptr(),
        4 * launch.labels.stride(0),
        launch.first,
        launch.end,
    ]
    assert len(words) == Slot.TABLES and series == bounds.shape[1]
    words += [table.data_ptr() for table in traced.tables]
    for name, kind in traced.program.arrays.items():
        if (array := launch.arrays.get(name)) is None:
            words += [0] * _WORDS_PER_ARRAY
            continue
        *strides, spacing = (stride * array.element_size() for stride in array.stride())
        assert array.shape[-1] == particles and (particles == 1 or spacing == array.itemsize)
        assert kind_of(array.dtype) is kind and array.device == launch.labels.device
        strides = strides if array.ndim == 4 else [0, *strides]
        words += [array.data_ptr() - launch.first * strides[0], *strides]
    return np.array(words, np.int64)
