"""NumPyro's NUTS on the whole path, in float32, with warm-up and sampling in one compiled loop.

Settings:
    centred: Sample the states themselves, not the noise that drives them.
    warm_up: Iterations that adapt the step size, and are left out of the result.
    adapt_mass: Whether they adapt a mass matrix too: diagonal, but dense among parameters.
    depth: The deepest tree.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from benchmarks.chains.catalogue import chain_of
from benchmarks.chains.chain import Array, Chain, log_gaussian
from benchmarks.chains.models import Counts
from benchmarks.chains.priors import BAYESIAN
from benchmarks.store import Result
from benchmarks.timing import timed

_LONGEST = 8  # times the allowed seconds, for a chain whose warm-up is slow
_SAMPLING_PER_WARM_UP = 3
_CALL_SECONDS = 0.05  # between looks at the clock


def _is_known(chain: Chain) -> bool:
    return isinstance(chain.spread, float) and chain.spread == 0


def _forcing(chain: Chain) -> Array:
    return chain.forcing(chain.dt * np.arange(chain.steps, dtype=np.float32))


def path_of(chain: Chain, z: Array, centred: bool) -> Array:
    """`(n, T)`, from the states in that shape, or from their noise `(T, n)`."""
    known, start = _is_known(chain), chain.start[:, 0]
    if centred:
        return jnp.concatenate([chain.start, z], 1) if known else z
    first = start if known else start + chain.spread * z[0]
    kicks = chain.scale * math.sqrt(chain.dt) * (z if known else z[1:])
    if type(chain).drift is Chain.drift:
        return jnp.concatenate([first[None], kicks]).cumsum(0).T

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        x = x + chain.drift(x, inputs[0], jnp) * chain.dt + inputs[1]
        return x, x

    return jnp.concatenate(
        [first[None], jax.lax.scan(step, first, (_forcing(chain).T, kicks))[1]]
    ).T


def log_density(chain: Chain, z: Array, centred: bool) -> Array:
    x, (every,) = path_of(chain, z, centred), set(np.diff(chain.points).tolist())
    # A slice is faster than a gather.
    fit = chain.log_likelihood(x[:, int(chain.points[0]) :: every], chain.values.T, jnp).sum()
    if not centred:
        return fit - 0.5 * (z**2).sum()
    kicks = jnp.diff(x) - chain.drift(x[:, :-1], _forcing(chain), jnp) * chain.dt
    fit += log_gaussian(kicks, chain.scale * math.sqrt(chain.dt), jnp).sum()
    if not _is_known(chain):
        fit += log_gaussian(x[:, :1] - chain.start, chain.spread, jnp).sum()
    return fit


def _first_position(chain: Chain, centred: bool) -> Array:
    """The data, interpolated; the unseen states follow their drift. The prior's noise is added."""
    rows, grid, known = chain.values, np.arange(chain.steps + 1), int(_is_known(chain))
    if isinstance(chain, Counts):
        rows = np.log((rows + 0.5) / (chain.trials - rows + 0.5))
    elif not chain.error:
        rows = np.full_like(rows, chain.start[0, 0])
    path, seen = np.tile(chain.start, len(grid)), rows.shape[1]
    path[:seen] = [np.interp(grid, chain.points, channel) for channel in rows.T]
    if not centred:
        noise = np.zeros_like(path.T)
        noise[0] = 0.0 if known else (path[:, 0] - chain.start[:, 0]) / chain.spread
        return noise[known:]
    for step in grid[:-1] if seen < chain.states else ():
        path[seen:, step + 1] = chain.transition(step, path[:, step, None])[0][seen:, 0]
    jitter = np.random.default_rng(0).standard_normal(path.shape, np.float32)
    return (path + jitter * (chain.scale * math.sqrt(chain.dt / 2)))[:, known:]


def _compile(
    potential: Callable, first: dict[str, Array], summary: Callable, settings: dict[str, Any]
) -> tuple[Callable, Callable]:
    """Functions that begin a chain, and that advance it and add up a `summary` of its draws."""
    initialise, sample = hmc(potential, algo="NUTS")
    first = {name: jnp.asarray(value) for name, value in first.items()}

    def begin(key: Array) -> Any:
        return initialise(
            first,
            settings["warm_up"],
            step_size=0.01,
            adapt_mass_matrix=settings.get("adapt_mass", False),
            dense_mass=[("free",)] if "free" in first else False,
            max_tree_depth=settings.get("depth", 10),
            rng_key=key,
        )

    def advance(state: Any, count: int) -> tuple[Any, Array]:
        def once(_: int, carry: tuple) -> tuple:
            state = sample(carry[0])
            return state, carry[1] + summary(state.z)

        total = jnp.zeros(jax.eval_shape(summary, first).shape)
        return jax.lax.fori_loop(0, count, once, (state, total))

    key = jax.random.PRNGKey(0)
    begun = jax.jit(begin).lower(key).compile()
    return begun, jax.jit(advance).lower(begun(key), 1).compile()


def _warm_up() -> None:
    jax.clear_caches()
    jax.jit(jnp.sin)(0.0).block_until_ready()


def fill_time(problem: Result, seeds: list[int], seconds: float, **settings: Any) -> list[Result]:
    """The smoothed mean. It compiles once for all seeds, and each run reports that time."""
    chain, centred = chain_of(problem).in_single_precision(), settings["centred"]
    _warm_up()
    (begin, advance), compiling = timed(
        _compile,
        lambda z: -log_density(chain, z["path"], centred),
        {"path": _first_position(chain, centred)},
        lambda z: path_of(chain, z["path"], centred),
        settings,
    )

    def run(seed: int) -> np.ndarray:
        began = time.process_time()
        state, _ = jax.block_until_ready(
            advance(begin(jax.random.PRNGKey(seed)), settings["warm_up"])
        )
        warming = time.process_time() - began
        end = began + min(max(seconds, (1 + _SAMPLING_PER_WARM_UP) * warming), _LONGEST * seconds)
        count, means = max(int(settings["warm_up"] * _CALL_SECONDS / warming), 1), []
        while time.process_time() < end or not means:
            state, total = advance(state, count)
            means.append(np.asarray(total, float).T / count)
        return np.mean(means, 0)

    runs = [timed(run, seed) for seed in seeds]
    return [{"mean": mean, "seconds": spent, "compiling": compiling} for mean, spent in runs]


def parameters(problem: Result, draws: int, **settings: Any) -> Result:
    """The parameters and the path together. The seconds hold compiling and warm-up."""
    bayesian, centred = BAYESIAN[problem["name"]], settings["centred"]
    free = bayesian.start()
    path = _first_position(bayesian.chain(problem, free).in_single_precision(), centred)

    def potential(z: dict[str, Array]) -> Array:
        chain = bayesian.chain(problem, z["free"], jnp)
        return -bayesian.log_prior(z["free"], jnp) - log_density(chain, z["path"], centred)

    _warm_up()
    began, found = time.process_time(), []
    begin, advance = _compile(
        potential, {"free": free, "path": path}, lambda z: z["free"], settings
    )
    state, _ = advance(begin(jax.random.PRNGKey(0)), settings["warm_up"])
    for _ in range(draws):
        state, draw = advance(state, 1)
        found.append(draw)
    free = np.array(found, float)
    return {"free": free, "draws": bayesian.flat(free), "seconds": time.process_time() - began}
