"""pypomp's bootstrap filter, on its own cholera model."""

import jax
import numpy as np
import pypomp

from benchmarks.store import Result
from benchmarks.timing import timed


def dhaka(particles: int, repeats: int) -> list[Result]:
    """It runs in float32. Compiling is not counted."""
    model = pypomp.models.dhaka()

    def run(seed: int) -> float:
        model.pfilter(J=particles, key=jax.random.key(seed))
        return float(np.asarray(model.results_history[-1].logLiks).item())

    run(repeats)
    runs = [timed(run, seed) for seed in range(repeats)]
    return [{"log_evidence": value, "seconds": seconds} for value, seconds in runs]
