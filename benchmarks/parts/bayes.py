"""Posteriors over parameters: per second beside NUTS and PMMH, and their calibration."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import signal, stats
from torch import distributions as laws

import apis_torch as apis
from benchmarks import ours
from benchmarks.cases import Case, bayesian_models
from benchmarks.chains.priors import BAYESIAN, Prior
from benchmarks.problems import build
from benchmarks.report import figure, flagged, median, table, with_error
from benchmarks.store import Bench, Job, Result, exported

_SIMULATED = {"neurons": bayesian_models.Neurons, "damped": bayesian_models.Damped}
# The first of each is the one whose draws tune PMMH.
NUTS = {
    "volatility": [
        {"centred": False},
        {"centred": False, "depth": 6},
        {"centred": True, "depth": 8},
    ],
    "lynx-hare": [
        {"centred": False},
        {"centred": False, "depth": 7},
        {"centred": True, "depth": 9},
    ],
    "neurons": [{"centred": False, "depth": 8}],
}
PMMH = {
    "volatility": [{"size": 200, "guide": "none"}, {"size": 600, "guide": "none"}],
    "lynx-hare": [{"size": 400, "guide": "none"}, {"size": 100, "guide": "residual"}],
    "neurons": [],
}
_RANKED, _BINS = 99, 10


def _law(prior: Prior) -> laws.Distribution:
    a, b = (torch.full(np.shape(prior.start), x, dtype=torch.float64) for x in prior[1:3])
    if prior.law == "beta":
        return laws.TransformedDistribution(laws.Beta(a, b), laws.AffineTransform(-1.0, 2.0))
    if prior.law == "root-inverse-gamma":
        root = laws.PowerTransform(a.new_tensor(0.5))
        return laws.TransformedDistribution(laws.InverseGamma(a, b), root)
    return {"normal": laws.Normal, "log-normal": laws.LogNormal}[prior.law](a, b)


def posterior(problem: Result, seed: int = 0) -> Result:
    """With defaults, from the model's own values, which are also where NUTS starts."""
    name, bayesian = problem["name"], BAYESIAN[problem["name"]]
    if name in _SIMULATED:
        dt = bayesian.chain(problem, bayesian.start()).dt
        data = apis.Observations(dt * problem["points"], problem["values"])
        case = Case(_SIMULATED[name](), data, dt, 0.0)
    else:
        case = build(name)
    prior = {key: _law(one) for key, one in bayesian.priors.items()}
    found, times = ours.measured(ours.solve, apis.fit_bayes, case, prior=prior, seed=seed)
    draws = [found.draws[key].reshape(len(found.draws[key]), -1) for key in prior]
    return times | {
        "draws": torch.cat(draws, 1).numpy(),
        "effective": torch.cat([found.effective_draws[key].flatten() for key in prior]).numpy(),
        "log_evidence": found.log_evidence,
        "error": found.log_evidence_error,
        "reliable": found.reliable,
    }


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """Of a Markov chain `(draws, parameters)`, by Geyer's initial monotone sequence."""
    count, centred = len(draws), draws - draws.mean(0)
    covariances = signal.fftconvolve(centred, centred[::-1], axes=0)[count - 1 :]
    pairs = covariances[: count - count % 2].reshape(count // 2, 2, -1).sum(1)
    total = 2 * np.minimum.accumulate(pairs.clip(0)).sum(0) - covariances[0]
    stuck = np.ptp(draws, axis=0) == 0
    return np.where(
        stuck, 1.0, count * covariances[0] / np.maximum(total, covariances[0] / 3 + stuck)
    )


def _moments(run: Result) -> Result:
    effective = run["effective"] if "effective" in run else effective_draws(run["draws"])
    mean, std = run["draws"].mean(0), run["draws"].std(0)
    moments = {"mean": mean, "std": std, "mean_error": std / np.sqrt(effective)}
    return run | moments | {"least": effective.min(), "rate": effective.min() / run["seconds"]}


def _jobs(bench: Bench, name: str) -> dict[str, Any]:
    simulated = Job("chains.priors.simulate", "reference", name=name, seed=0)
    given = {"problem": simulated if name in _SIMULATED else exported(name)}
    length = {"warm_up": bench.pick(100, 300), "draws": bench.effort * bench.pick(100, 1000)}
    nuts = [
        Job("rivals.nuts.parameters", "numpyro", "timed", adapt_mass=True, **given, **length, **one)
        for one in NUTS[name]
    ]
    allowance = {"pilot": nuts[0], "seconds": bench.effort * bench.pick(3.0, 30.0)}
    pmmh = [
        Job("rivals.filters.pmmh", "particles", "timed", **given, **allowance, **one)
        for one in PMMH[name]
    ]
    exact = Job("chains.priors.reference", "reference", fineness=bench.pick(0.4, 1.0), **given)
    return {
        "NUTS": dict(zip(map(_label, NUTS[name]), nuts, strict=True)),
        "PMMH": dict(zip(map(_label, PMMH[name]), pmmh, strict=True)),
        "exact": exact if name == "volatility" else None,
        "ours": [
            Job("parts.bayes.posterior", load="timed", seed=s, **given) for s in bench.seeds(5, 1)
        ],
    }


def _label(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in settings.items())


def report(bench: Bench) -> Iterator[str]:
    speeds, agreement, notes = [], [], []
    jobs = {name: _jobs(bench, name) for name in bench.among(NUTS)}
    for name, found in bench.in_turns(jobs).items():
        ranked, best = sorted(map(_moments, found["ours"]), key=lambda run: run["rate"]), {}
        own = ranked[len(ranked) // 2]
        for label, run in (("median", own), ("slowest", ranked[0])):
            figures = run["least"], run["seconds"], run["rate"]
            speeds.append([f"`{name}`", f"`fit_bayes`, {label} seed", *figures, ""])
        for method in ("NUTS", "PMMH"):
            runs = {label: _moments(run) for label, run in found[method].items()}
            best[method] = max(runs.values(), key=lambda run: run["rate"], default=None)
            for label, run in runs.items():
                lead = own["rate"] / run["rate"] if run is best[method] else ""
                speeds.append(
                    ["", f"{method}: {label}", run["least"], run["seconds"], run["rate"], lead]
                )
        truth = found["exact"] or max(
            map(_moments, found["NUTS"].values()), key=lambda r: r["least"]
        )
        shift = abs(own["mean"] - truth["mean"])
        agreement.append(
            [
                *(f"`{name}`", len(shift), "quadrature" if found["exact"] else "NUTS"),
                (shift / truth["std"]).max(),
                (shift / np.hypot(own["mean_error"], truth["mean_error"])).max(),
                f"{abs(own['std'] / truth['std'] - 1).max():.0%}",
                own["reliable"],
            ]
        )
        if found["exact"]:
            spreads = (", ".join(figure(x, 3) for x in run["std"]) for run in (own, truth))
            notes.append(
                f"The log-evidence of `{name}` is {with_error(own['log_evidence'], own['error'])}, "
                f"and by quadrature {truth['log_evidence']:.3f}. The spreads are "
                + "; and by quadrature ".join(spreads)
            )
    header = ["Problem", "Method", "Effective draws, at least", "CPU seconds", "Per second"]
    yield table([*header, "Our lead over its best"], speeds)
    header = ["Problem", "Parameters", "Against", "Mean off, at most, in sd", "In errors"]
    yield table([*header, "Sd off, at most", "Reliable"], agreement)
    yield from notes


def ranks(bench: Bench) -> Iterator[str]:
    """If the posteriors are right, the true parameters' ranks among their draws are uniform."""
    name, random = "damped", np.random.default_rng(0)
    problems = [
        Job("chains.priors.simulate", "reference", name=name, seed=seed)
        for seed in bench.seeds(200)
    ]
    jobs = [
        Job("parts.bayes.posterior", problem=one, seed=seed) for seed, one in enumerate(problems)
    ]
    problems, runs = bench.run([problems, jobs])
    found = [
        (random.permutation(run["draws"])[:_RANKED] < problem["truth"]).sum(0)
        for problem, run in zip(problems, runs, strict=True)
    ]
    rows = []
    for parameter, own in zip(BAYESIAN[name].priors, np.transpose(found), strict=True):
        counts = np.bincount(own * _BINS // (_RANKED + 1), minlength=_BINS)
        rows.append([f"`{parameter}`", " ".join(map(str, counts)), stats.chisquare(counts).pvalue])
    yield table(["Parameter", "Data sets in each tenth of the ranks", "p of a χ² test"], rows)
    yield f"Flagged: {flagged(runs)}. A fit takes {figure(median(runs, 'seconds'))} s."
