"""Each problem's chain, the way to its reference, and the guides that suit a filter of it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.chains import models as m
from benchmarks.chains import populations
from benchmarks.chains.chain import Chain
from benchmarks.chains.references import Reference, filters, kalman, quadrature


class Entry(NamedTuple):
    chain: Callable[..., Chain]
    reference: Callable[[Chain], Reference]
    guides: tuple[str, ...] = ("none", "bridge")


def even(low: float, high: float, count: int) -> Callable[[Chain], Reference]:
    return partial(quadrature, nodes=lambda fineness: np.linspace(low, high, int(fineness * count)))


def large(particles: int, guide: str = "none", lag: int | None = None) -> Callable:
    return partial(filters, particles=particles, guide=guide, lag=lag)


def _ricker_nodes(fineness: float) -> np.ndarray:
    """Crowded at the top, where the map is steep and the counts are sharp."""
    depth = np.linspace(1, 0, int(2000 * fineness))
    return 5.5 - 10 * depth - 70 * depth**3


_ALL, _BLIND = ("none", "last", "bridge"), ("none",)
_RARE = {"start": -1.0, "spread": 0.05, "dt": 0.01}

# These simulate their own data.
SIMULATED = {
    "growth": Entry(m.Growth, even(-36, 36, 400)),
    "growth_25": Entry(partial(m.Growth, rows=25), even(-36, 36, 400)),
    # A shock takes a step to reach the voltage, so these guides have nothing to act on.
    "fhn": Entry(m.FitzHughNagumo, large(60_000), _BLIND),
    "fhn_sharp": Entry(partial(m.FitzHughNagumo, error=1e-3), large(120_000), _BLIND),
    "fhn_sparse": Entry(partial(m.FitzHughNagumo, gap=50, rows=20), large(100_000), _BLIND),
    "lv_10": Entry(
        partial(populations.Predation, error=10.0), large(30_000), ("none", "last", "residual")
    ),
    "lv_1": Entry(
        partial(populations.Predation, error=1.0),
        large(10_000, "residual", 10),
        ("bridge", "residual"),
    ),
    "cir": Entry(m.Cir, large(10_000, "bridge"), ("last", "bridge")),
    "heston": Entry(
        partial(m.Heston, dt=1 / 1008, gap=4, error=1e-3), large(10_000, "bridge"), _ALL[1:]
    ),
    "heston_daily": Entry(
        partial(m.Heston, dt=1 / 252, error=1e-4), large(20_000, "bridge"), ("bridge",)
    ),
    "lorenz63_0.1": Entry(m.Lorenz63, large(30_000), ("none", "last", "residual")),
    "lorenz63_0.5": Entry(partial(m.Lorenz63, gap=50, rows=30), large(50_000), _ALL[:2]),
    "ricker": Entry(m.Ricker, partial(quadrature, nodes=_ricker_nodes)),
    "phase": Entry(m.Phase, even(-25, 85, 2000)),
    "double_well": Entry(partial(m.Wells, dt=0.04, gap=50, rows=60), even(-4, 4, 300), _ALL[:2]),
    "measles": Entry(populations.Measles, large(15_000), _BLIND),
    "linear_128": Entry(partial(m.Advection, start=np.zeros(128)), kalman),
    **{
        f"lorenz96_{states}": Entry(
            partial(m.Lorenz96.on_attractor, states), large(1500, "linearised")
        )
        for states in (40, 64, 128)
    },
    "spikes": Entry(m.Spikes, even(-6, 9, 250), _BLIND),
    "smoulder": Entry(populations.Smoulder, large(150_000), _BLIND),
}
# These are given theirs by `problems.export`.
GIVEN = {
    "rare-well": Entry(partial(m.Wells, **_RARE, scale=0.5), even(-2.5, 2.5, 300)),
    "rare-ring": Entry(
        partial(m.Valley, dt=0.02, scale=0.5, error=0.2, twist=2.5), even(-1.6, 1.6, 72)
    ),
    "double-well": Entry(partial(m.Wells, **_RARE, scale=0.7), even(-2.5, 2.5, 300)),
    "long-double-well": Entry(partial(m.Wells, **_RARE | {"dt": 0.05}), even(-3.5, 3.5, 300)),
    "ring": Entry(partial(m.Valley, dt=0.01, scale=0.6, error=0.3, tilt=1.5), even(-1.6, 1.6, 72)),
    "ice-core": Entry(partial(m.Wells, dt=0.005, scale=1.5, error=0.35), even(-4, 4, 300)),
    "two-modes": Entry(partial(m.TwoModes, dt=0.02), even(-5, 5, 400)),
    "bridge": Entry(partial(Chain, dt=0.01, spread=2.0, error=1.0), kalman),
    "brownian": Entry(
        partial(Chain, dt=0.001, spread=2.0, scale=0.75**0.5, error=0.9**0.5), kalman
    ),
    "nile": Entry(partial(Chain, spread=1e7**0.5, scale=1469.1**0.5, error=15099**0.5), kalman),
    "thalamic": Entry(partial(m.Counts, scale=0.11**0.5), even(-16, 6, 300)),
    "volatility": Entry(
        partial(m.Volatility.of, mean=-0.918311, persistence=0.974324, noise=0.169728),
        even(-6, 4, 200),
    ),
    "lynx-hare": Entry(m.LynxHare, large(10_000, "linearised")),
    "influenza": Entry(partial(populations.Influenza, dt=0.05, start=(762, 1)), large(100_000)),
    "dhaka": Entry(populations.Cholera, large(3000, lag=12)),
    **{
        f"lorenz96-{states}": Entry(
            partial(
                m.Lorenz96,
                **dict.fromkeys(("spread", "scale", "error"), 0.1),
                start=np.zeros(states),
                seen=slice(0, states - 2),
                force=4.8801,
            ),
            large(2000, "linearised"),
        )
        for states in (8, 32)
    },
    **{
        f"network-{rows}": Entry(
            partial(m.Network, start=np.zeros(5), spread=0.0), large(4000, "linearised")
        )
        for rows in (50, 100, 300, 1000)
    },
    # A wide start may have several modes, which a linearised filter would miss.
    "network-random": Entry(partial(m.Network, start=np.zeros(5)), large(30_000)),
}
ENTRIES = SIMULATED | GIVEN


def chain_of(problem: Mapping[str, Any]) -> Chain:
    """From what `problems.export` gave."""
    return ENTRIES[problem["name"]].chain(**problem)


def reference(problem: Mapping[str, Any]) -> Reference:
    return ENTRIES[problem["name"]].reference(chain_of(problem))
