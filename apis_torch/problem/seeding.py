"""Seeds. `torch.distributions` takes no generator, so we borrow the global one and put it back."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from numbers import Integral

import numpy as np
import torch

from apis_torch.errors import InputError


class Stream(IntEnum):
    """The independent uses of one seed."""

    SETUP = 0
    LEARNING = 1
    FINAL = 2
    FOLLOWING = 10
    PASSES = 11


def resolve_seed(seed: int | None) -> int:
    """The given seed, or one from torch's global generator, so that `manual_seed` works too."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, or None, but is {seed!r}.")
    return int(seed)


@contextmanager
def seeded(device: torch.device, seed: int, *stream: int) -> Iterator[None]:
    """Draw from the stream of `seed` that these numbers name, such as (iteration, rank)."""
    value = int(
        np.random.SeedSequence(seed, spawn_key=tuple(map(int, stream))).generate_state(
            1, np.uint64
        )[0]
    )
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(value)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(value)
        yield
