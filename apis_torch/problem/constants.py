"""The constants that a model's methods make on the spot, when they run on a GPU."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


@contextmanager
def constants_on(device: torch.device) -> Iterator[None]:
    """Makes it the default device. The order lets ours see the device that torch fills in."""
    with _Resident(), device:
        yield


class _Resident(TorchFunctionMode):
    """Spares the host its wait for `torch.tensor(0.2, device=...)`, as in each `Normal(x, 0.2)`.

    To copy from the host is to wait until the GPU has done all earlier work.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = dict(kwargs or {})
        if func is Tensor.new_tensor:
            options = {"dtype": args[0].dtype, "device": args[0].device} | options
        if func in (torch.tensor, torch.as_tensor, Tensor.new_tensor) and args:
            device = options.pop("device", None)
            plain = device is not None and set(options) <= {"dtype"}
            if plain and (values := _frozen(args[-1])) is not None:
                dtype = options.get("dtype") or torch.tensor(values, device="cpu").dtype
                if not isinstance(values, tuple):
                    return torch.full((), values, dtype=dtype, device=device)
                return _resident(values, dtype, device).clone()
        return func(*args, **(kwargs or {}))


def _frozen(values: Any) -> Any:
    """Python's numbers in nested tuples; None for anything else."""
    if isinstance(values, list | tuple):
        parts = tuple(map(_frozen, values))
        return None if any(part is None for part in parts) else parts
    return values if type(values) in (bool, int, float) else None


@functools.lru_cache(maxsize=256)
def _resident(values: tuple[Any, ...], dtype: torch.dtype, device: Any) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)
