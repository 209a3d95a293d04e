"""pypomp's bootstrap filter, on its own models. It runs in float32. Compiling is not counted."""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pypomp

from benchmarks.store import Result
from benchmarks.timing import timed


def _filters(model: pypomp.Pomp, particles: int, repeats: int) -> list[Result]:
    def run(seed: int) -> float:
        model.pfilter(J=particles, key=jax.random.key(seed))
        return float(np.asarray(model.results_history[-1].logLiks).item())

    run(repeats)
    runs = [timed(run, seed) for seed in range(repeats)]
    return [{"log_evidence": value, "seconds": seconds} for value, seconds in runs]


def dhaka(particles: int, repeats: int) -> list[Result]:
    return _filters(pypomp.models.dhaka(), particles, repeats)


def measles(town: str, particles: int, repeats: int) -> list[Result]:
    estimates = pd.read_csv(Path(os.environ["APIS_DATA"], "uk_measles_estimates.csv"), index_col=0)
    theta = estimates.drop(columns=["loglik", "loglik_sd"]).loc[town].to_dict() | {"mu": 0.02}
    settings = {"model": "001", "interp_method": "linear", "clean": True}
    model = pypomp.models.UKMeasles.pomp(town, pypomp.PompParameters(theta), **settings)
    return _filters(model, particles, repeats)
