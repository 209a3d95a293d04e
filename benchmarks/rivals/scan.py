"""The controlled step on a network, as a jitted JAX scan."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.chains.catalogue import chain_of
from benchmarks.chains.chain import Array, Chain
from benchmarks.store import Result
from benchmarks.timing import fastest


def _compiled(chain: Chain, particles: int, generator: str) -> Callable[[], Array]:
    """The controller's values do not matter for the time. The likelihood is left out."""
    n, dt, key = chain.states, chain.dt, jax.random.key(0, impl=generator)
    gain, shaping = 0.1 * jax.random.normal(key, (2, chain.steps, n, n))
    controller = (jnp.zeros((chain.steps, n, 1)), gain, jnp.eye(n) + shaping)
    forcing = chain.forcing(dt * np.arange(chain.steps)).T[..., None]

    def step(carry: tuple, inputs: tuple) -> tuple:
        (x, log_weights), (key, forcing, (offset, gain, shaping)) = carry, inputs
        noise = jax.random.normal(key, x.shape, jnp.float32).astype(x.dtype)  # as ours is
        ahead = x + chain.drift(x, forcing, jnp) * dt
        increment = (offset + gain @ ahead) * dt + shaping @ noise * math.sqrt(dt)
        x = ahead + chain.scale * increment
        return (x, log_weights + 0.5 * (noise**2 - increment**2 / dt).sum(0)), x

    @jax.jit
    def scan(key: Array, controller: tuple) -> tuple:
        inputs = (jax.random.split(key, chain.steps), forcing, controller)
        return jax.lax.scan(step, (jnp.zeros((n, particles)), jnp.zeros(particles)), inputs)

    return lambda: jax.block_until_ready(scan(key, controller))


def step(problem: Result, particles: int, dtype: str) -> float:
    """Nanoseconds per particle and step, with the faster of JAX's generators."""
    chain = chain_of(problem)
    with jax.enable_x64(dtype == "float64"):
        seconds = min(fastest(_compiled(chain, particles, g)) for g in ("threefry2x32", "rbg"))
    return 1e9 * seconds / (chain.steps * particles)
