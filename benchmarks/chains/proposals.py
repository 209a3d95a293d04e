"""How a filter draws its particles: blindly, or towards the next row."""

from collections.abc import Iterator

import numpy as np

from benchmarks.chains.chain import Array, Chain, moved


class Proposal:
    """Turns standard normal noise into states, and gives log(prior / proposal).

    The `guide` conditions shocks on the next row. `last` does so in the step before it, which is
    optimal for that step. `bridge` does so in every step, as if drift and diffusion stayed as they
    are (the modified diffusion bridge). `residual` lets the drift follow the noiseless path.
    """

    def __init__(self, chain: Chain, guide: str = "none") -> None:
        self.chain, self.guide = chain, guide

    def twist(self, point: int, x: Array) -> Array:
        """The log of a guess at the later rows' likelihood, on which to resample too."""
        return 0.0

    def begin(self, noise: Array) -> tuple[Array, Array]:
        chain, log_ratio = self.chain, np.zeros(noise.shape[1])
        if self.guide != "none" and chain.points[0] == 0:
            log_ratio += self._steer(noise, chain.start, chain.spread, 1, 0)
        return chain.start + chain.spread * noise, log_ratio

    def walk(self, first: int, x: Array, noise: Array) -> Iterator[tuple[Array, Array]]:
        """One step for each `(m, N)` of `noise`, up to the next row at most.

        It works in place: where the noise is diagonal, the states take its place.
        """
        chain = self.chain
        row = int(chain.points.searchsorted(first, "right"))
        end = int(chain.points[row])
        if self.guide == "residual":
            path = [x]
            for step in range(first, end):
                path.append(chain.transition(step, path[-1])[0])
        for step, shocks in enumerate(noise, first):
            (mean, loading), left, log_ratio = chain.transition(step, x), end - step, 0.0
            if self.guide != "none" and (left == 1 or self.guide != "last"):
                forecast = mean if left == 1 or mean is x else mean + (mean - x) * (left - 1)
                if self.guide == "residual":
                    here, ahead = path[step - first : step - first + 2]
                    forecast = forecast + (path[-1] - ahead) - (ahead - here) * (left - 1)
                log_ratio = self._steer(shocks, forecast, loading, left, row)
            if np.ndim(loading) == 3:
                x = moved(mean, loading, shocks)
            else:
                x = np.add(mean, np.multiply(shocks, loading, out=shocks), out=shocks)
            yield x, log_ratio

    def _steer(self, shocks: Array, forecast: Array, loading: Array, left: int, row: int) -> Array:
        chain = self.chain
        residual, variance = chain.stand_in(forecast, chain.values[row, :, None])
        if np.ndim(loading) == 3:
            return _condition(shocks, residual, variance, loading[chain.seen], left)
        shocks = shocks[chain.seen]
        loading = loading[chain.seen] if np.ndim(loading) else loading
        total = left * loading**2 + variance
        narrowing = 1 - loading**2 / total
        log_ratio = shocks * shocks
        log_ratio += np.log(narrowing)
        shocks *= np.sqrt(narrowing)
        shocks += residual * (loading / total)
        log_ratio -= shocks * shocks
        return 0.5 * (log_ratio[0] if len(shocks) == 1 else log_ratio.sum(0))


def _condition(shocks: Array, residual: Array, variance: Array, loading: Array, left: int) -> Array:
    """For general noise, channel by channel, with the covariance's root as rank-one factors."""
    # The later shocks correlate the channels' errors, so the channels are whitened first.
    covariance = [[(left - 1) * (a * b).sum(0) for b in loading] for a in loading]
    residual, loading = list(residual), list(loading)
    log_ratio, shift, factors = (shocks * shocks).sum(0), 0.0, []
    for i, slope in enumerate(loading):
        own = covariance[i][i] + variance
        for j in range(i + 1, len(loading)):
            share = covariance[i][j] / own
            residual[j], loading[j] = residual[j] - share * residual[i], loading[j] - share * slope
            covariance[j] = [
                a - share * b for a, b in zip(covariance[j], covariance[i], strict=True)
            ]
        direction = _through(factors, slope)
        total = own + (direction * direction).sum(0)
        surprise = (residual[i] - (slope * shift).sum(0)) / total
        shift = shift + _through(factors[::-1], direction) * surprise
        factors.append((direction, 1 / (total + np.sqrt(own * total))))
        log_ratio = log_ratio + np.log(own / total)
    shocks[:] = shift + _through(factors[::-1], shocks)
    return 0.5 * (log_ratio - (shocks * shocks).sum(0))


def _through(factors: list[tuple[Array, Array]], vector: Array) -> Array:
    for direction, size in factors:
        vector = vector - direction * (size * (direction * vector).sum(0))
    return vector
