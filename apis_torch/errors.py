"""The two errors that the library raises on purpose, and its way to warn."""

import inspect
import warnings


class InputError(ValueError):
    """The model, the data or a setting cannot be used. The message names the cause."""


class SamplingError(RuntimeError):
    """The input was well formed, but no simulated path could explain the data."""

    series = 0  # which one, of several that were smoothed together


def warn(message: str) -> None:
    """Warn, on behalf of the first caller outside the library."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("apis_torch."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
