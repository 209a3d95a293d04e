"""The settings that were tried for each rival's smoother, and the best of them."""

from typing import Any

Settings = dict[str, Any]
_LAGS = {"bridge": (), "brownian": (100, 300), "lynx-hare": (2, 4, 6), "lorenz96-8": (3, 5, 10, 20)}


def _particles(smoother: str, guide: str = "bridge", **others: Any) -> Settings:
    return {"smoother": smoother, "guide": guide, **others}


def _nuts(centred: bool, warm_up: int = 100, **others: Any) -> Settings:
    return {"centred": centred, "warm_up": warm_up, **others}


def _paper(particles: int, learning_rate: float = 0.3) -> Settings:
    return {"particles": particles, "learning_rate": learning_rate}


def candidates(name: str) -> dict[str, list[Settings]]:
    """What the part `tune` tries."""
    short, lags = name in ("bridge", "lynx-hare"), _LAGS.get(name, (5, 10, 20, 40))
    sizes, guides = (2000, 20_000) if short else (500, 3000), ("bridge", "none")
    return {
        "paper": [_paper(size, rate) for size in sizes for rate in (0.05, 0.3)],
        "particles": [
            *(_particles(kind, guide) for kind in ("genealogy", "mcmc") for guide in guides),
            *(_particles("lag", lag=lag) for lag in lags),
            *(_particles("lag", "none", lag=lag) for lag in lags[1:2]),
            *(_particles("genealogy", population=2**14, qmc=qmc) for qmc in (True, False) if short),
            _particles("mcmc", stride=1),
        ],
        "nuts": [
            *(_nuts(centred) for centred in (False, True)),
            *(_nuts(centred, 40, depth=depth) for centred in (False, True) for depth in (5, 7)),
            _nuts(False, 300, adapt_mass=True),
        ],
    }


_NETWORK = [_particles("lag", lag=20), _particles("genealogy")]
RANDOM_START = [*_NETWORK, _particles("genealogy", "none")]
# Where the best differs between seeds, or two are close, both run and the better one counts.
BEST = {
    "bridge": {
        "paper": [_paper(20_000)],
        "particles": [_particles("genealogy", population=2**14, qmc=True)],
        "nuts": [_nuts(False, 40, depth=7)],
    },
    "brownian": {
        "paper": [_paper(3000)],
        "particles": [_particles("mcmc", "none")],
        "nuts": [_nuts(False)],
    },
    "network-50": {
        "paper": [_paper(500, 0.05)],
        "particles": _NETWORK,
        "nuts": [_nuts(False, 40, depth=7)],
    },
    "network-100": {
        "paper": [_paper(500)],
        "particles": _NETWORK,
        "nuts": [_nuts(False, 40, depth=5)],
    },
    "lynx-hare": {
        "paper": [_paper(2000)],
        "particles": [_particles("lag", lag=4)],
        "nuts": [_nuts(False, 300, adapt_mass=True)],
    },
    "thalamic": {
        "paper": [_paper(500, 0.05)],
        "particles": [_particles("mcmc", "none"), _particles("mcmc")],
        "nuts": [_nuts(False, 40, depth=7)],
    },
    "lorenz96-8": {
        "paper": [_paper(500)],
        "particles": [_particles("lag", lag=5)],
        "nuts": [_nuts(True)],
    },
}
