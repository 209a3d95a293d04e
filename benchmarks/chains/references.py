"""Ways to the truth. Each gives the log-evidence, and the moments at some grid points."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from benchmarks.chains.chain import Array, Chain, log_gaussian
from benchmarks.chains.proposals import Proposal

Reference = dict[str, Any]  # log_evidence and its error; points; and their mean, mean_error and std
FILTERS = 8


def quadrature(chain: Chain, nodes: Callable[[float], np.ndarray]) -> Reference:
    """On the product of `nodes(fineness)`. The error is the change from a coarser grid."""
    coarse, fine = (_smooth_on_grid(chain, nodes(fineness)) for fineness in (0.85, 1.0))
    return fine | {
        "error": abs(fine["log_evidence"] - coarse["log_evidence"]),
        "mean_error": abs(fine["mean"] - coarse["mean"]),
    }


def filter_on_grid(chain: Chain, axis: np.ndarray) -> tuple[float, np.ndarray, list[tuple]]:
    """The log-evidence, the nodes, and each point's transition, likelihood and filtered mass."""
    x, widths = (
        np.stack(np.meshgrid(*[values] * chain.states)).reshape(chain.states, -1)
        for values in (axis, np.gradient(axis))
    )
    volume, matrices = widths.prod(0), {}
    mass = np.exp(log_gaussian(x - chain.start, chain.spread).sum(0)) * volume
    log_evidence, stages, matrix = 0.0, [], None
    for point in range(chain.steps + 1):
        if point:
            mean, std = chain.transition(point - 1, x)
            if (key := mean.tobytes()) not in matrices:
                terms = (log_gaussian(a[:, None] - b, std) for a, b in zip(x, mean, strict=True))
                matrix = np.exp(sum(terms)) * volume[:, None]
                matrices[key] = sparse.csr_array(np.where(matrix > 1e-25, matrix, 0.0))
            matrix = matrices[key]
            mass = matrix @ mass
        likelihood = 1.0
        if point in chain.row_at:
            likelihood = np.exp(chain.log_likelihood(x, chain.values[chain.row_at[point], :, None]))
        total = (mass := mass * likelihood).sum()
        log_evidence, mass = log_evidence + np.log(total), mass / total
        stages.append((matrix, likelihood, mass))
    return float(log_evidence), x, stages


def _smooth_on_grid(chain: Chain, axis: np.ndarray) -> Reference:
    log_evidence, x, stages = filter_on_grid(chain, axis)
    future, moments = np.ones(x.shape[1]), []
    for matrix, likelihood, mass in reversed(stages):
        moments.append(_moments(x, mass * future / (mass @ future)))
        if matrix is not None:
            future = (future * likelihood) @ matrix
            future /= future.max()
    mean, variance, _ = np.stack(moments[::-1], 1)
    return _exact(log_evidence, mean, variance)


def _exact(log_evidence: float, mean: np.ndarray, variance: np.ndarray) -> Reference:
    moments = {"mean": mean, "mean_error": 0 * mean, "std": np.sqrt(variance.clip(0))}
    return {"log_evidence": log_evidence, "error": 0.0, "points": np.arange(len(mean)), **moments}


def _moments(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean, the variance, and the mean's squared error if the columns are independent."""
    mean = x @ weights
    squares = (x - mean[:, None]) ** 2
    return np.stack([mean, squares @ weights, squares @ weights**2])


def _tangent(chain: Chain, step: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step's mean near `x` is slope @ x + offset."""
    nudges = 1e-3 * np.eye(chain.states)
    ahead, behind, mean = (chain.transition(step, x[:, None] + h)[0] for h in (nudges, -nudges, 0))
    slope = (ahead - behind) / 2e-3
    return slope, mean[:, 0] - slope @ x


def kalman(chain: Chain, along: np.ndarray | None = None) -> Reference:
    """For constant noise. A nonlinear drift is linearised `along` a path, or at the filter."""
    identity, log_evidence = np.eye(chain.states), 0.0
    mean, covariance, look = chain.start[:, 0], identity * chain.spread**2, identity[chain.seen]
    filtered, predicted = [], []
    for point in range(chain.steps + 1):
        if point:
            slope, offset = _tangent(chain, point - 1, mean if along is None else along[point - 1])
            cross, mean = slope @ covariance, slope @ mean + offset
            covariance = cross @ slope.T + identity * chain.scale**2 * chain.dt
            predicted.append((mean, covariance, np.linalg.solve(covariance, cross).T))
        if point in chain.row_at:
            total = look @ covariance @ look.T + np.eye(len(look)) * chain.error**2
            residual = chain.values[chain.row_at[point]] - look @ mean
            misfit = residual @ np.linalg.solve(total, residual)
            log_evidence -= 0.5 * (misfit + np.linalg.slogdet(2 * math.pi * total)[1])
            gain = np.linalg.solve(total, look @ covariance).T
            mean, covariance = mean + gain @ residual, covariance - gain @ total @ gain.T
        filtered.append((mean, covariance))
    moments = [(mean, covariance.diagonal())]
    for (known, doubt), (ahead, wide, gain) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        mean = known + gain @ (mean - ahead)
        covariance = doubt + gain @ (covariance - wide) @ gain.T
        moments.append((mean, covariance.diagonal()))
    return _exact(float(log_evidence), *np.stack(moments[::-1], 1))


class Linearised(Proposal):
    """Looks at all later rows, through the chain's tangent along its iterated Kalman smoother.

    A filter of many states needs this. It stays unbiased, whatever the path.
    """

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        path, identity = None, np.eye(chain.states)
        for _ in range(6):
            path = kalman(chain, path)["mean"]
        look, precision, pull = identity[chain.seen] / chain.error, 0 * identity, 0 * path[0]
        self.twists, self.laws = {}, {}
        for point in range(chain.steps, -1, -1):
            self.twists[point] = precision, pull[:, None]
            if point in chain.row_at:
                precision = precision + look.T @ look
                pull = pull + look.T @ chain.values[chain.row_at[point]] / chain.error
            std = chain.scale * math.sqrt(chain.dt) if point else chain.spread
            shrink = np.linalg.inv(identity + std**2 * precision)
            precision, pull = shrink @ precision, shrink @ pull
            self.laws[point] = std, std * precision, std * pull[:, None], np.linalg.cholesky(shrink)
            if point:
                slope, offset = _tangent(chain, point - 1, path[point - 1])
                precision, pull = slope.T @ precision @ slope, slope.T @ (pull - precision @ offset)

    def twist(self, point: int, x: Array) -> Array:
        precision, pull = self.twists[point]
        return (x * (pull - 0.5 * precision @ x)).sum(0)

    def begin(self, noise: Array) -> tuple[Array, Array]:
        return self._draw(0, self.chain.start, noise)

    def walk(self, first: int, x: Array, noise: Array) -> Iterator[tuple[Array, Array]]:
        for step, shocks in enumerate(noise, first):
            x, log_ratio = self._draw(step + 1, self.chain.transition(step, x)[0], shocks)
            yield x, log_ratio

    def _draw(self, point: int, mean: Array, noise: Array) -> tuple[Array, Array]:
        std, gain, push, root = self.laws[point]
        shocks = push - gain @ mean + root @ noise
        log_ratio = 0.5 * (noise**2 - shocks**2).sum(0) + np.log(root.diagonal()).sum()
        return mean + std * shocks, log_ratio


def filters(chain: Chain, particles: int, guide: str = "none", lag: int | None = None) -> Reference:
    """Independent filters. Each row is smoothed with all later ones, or with `lag` to 2 `lag`."""
    proposal = Linearised(chain) if guide == "linearised" else Proposal(chain, guide)
    with np.errstate(all="ignore"):
        runs = [_filter(proposal, particles, lag, seed) for seed in range(FILTERS)]
    logs = np.array([log_evidence for log_evidence, _ in runs])
    means, variances, errors = np.array([list(run.values()) for _, run in runs]).transpose(
        2, 0, 1, 3
    )
    return {
        "log_evidence": float(logsumexp(logs) - math.log(FILTERS)),
        "error": float(logs.std(ddof=1) / math.sqrt(FILTERS)),
        "points": np.array(list(runs[0][1])),
        "mean": means.mean(0),
        # Among hundreds of points, the scatter of a few runs is here and there far too small.
        "mean_error": np.sqrt(np.maximum(means.var(0, ddof=1), errors.mean(0)) / FILTERS),
        "std": np.sqrt(variances.mean(0) + means.var(0)),
    }


def _filter(proposal: Proposal, count: int, lag: int | None, seed: int) -> tuple[float, dict]:
    """The log-evidence, and the moments at the rows and halfway between them."""
    chain, random = proposal.chain, np.random.Generator(np.random.SFC64(seed))
    x, log_weights = proposal.begin(random.standard_normal((chain.states, count)))
    first, log_evidence, kept, weights, ancestors = 0, 0.0, [], [], []
    for point, y in zip(chain.points.tolist(), chain.values, strict=True):
        noise = (random.standard_normal((chain.noises, count)) for _ in range(first, point))
        kept.append({} if point else {0: x})
        for reached, (moved, log_ratio) in enumerate(proposal.walk(first, x, noise), first + 1):
            x, log_weights = moved, log_weights + log_ratio
            if reached in (point, (first + point) // 2):
                kept[-1][reached] = np.nan_to_num(x).astype(np.float32)
        first, log_weights = point, log_weights + chain.log_likelihood(x, y[:, None])
        twist = proposal.twist(point, x) + np.zeros(count)
        twisted = np.nan_to_num(log_weights + twist, nan=-np.inf, neginf=-np.inf)
        level = logsumexp(twisted)
        weights.append(np.exp(twisted - level))
        ancestors.append(None)
        if count * (weights[-1] @ weights[-1]) > 2:
            places = (np.arange(count) + random.random()) / count
            ancestors[-1] = weights[-1].cumsum().searchsorted(places).clip(0, count - 1)
            x, log_weights = x.take(ancestors[-1], 1), -twist[ancestors[-1]]
            log_evidence += level - math.log(count)
    if ancestors[-1] is None:
        log_evidence += level - math.log(count)
    smoothed = zip(kept, ancestral_weights(weights, ancestors, lag), strict=True)
    return log_evidence, {p: _moments(x, w) for states, w in smoothed for p, x in states.items()}


def ancestral_weights(weights: Sequence, ancestors: Sequence, lag: int | None) -> Iterator[Array]:
    """For each stage, its particles' weight later on. `ancestors` were drawn after each, or not."""
    lag = lag or len(weights)
    for first in range(0, len(weights), lag):
        last = min(first + 2 * lag, len(weights)) - 1
        found = [weights[last]]
        for drawn in reversed(ancestors[first:last]):
            later = found[-1]
            found.append(later if drawn is None else np.bincount(drawn, later, len(later)))
        yield from found[::-1][:lag]
