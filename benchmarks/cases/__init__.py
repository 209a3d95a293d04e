"""The test problems of the benchmarks and checks, with their models written as a user would.

Each is a function that returns a `Case` and takes `dtype=`. Those in `NEEDS_DATA_FOLDER` read
series that we may not redistribute, from the folder named by the environment variable APIS_DATA.
"""

from .case import Case
from .real import (
    co2,
    fmri,
    ice_core,
    influenza,
    lynx_hare,
    nile,
    seal,
    thalamic,
    theophylline,
    volatility,
)
from .synthetic import (
    bridge,
    brownian,
    double_well,
    long_double_well,
    lorenz96,
    network,
    ring,
    two_modes,
)

__all__ = [
    "CASES",
    "NEEDS_DATA_FOLDER",
    "Case",
    "bridge",
    "brownian",
    "co2",
    "double_well",
    "fmri",
    "ice_core",
    "influenza",
    "long_double_well",
    "lorenz96",
    "lynx_hare",
    "network",
    "nile",
    "ring",
    "seal",
    "thalamic",
    "theophylline",
    "two_modes",
    "volatility",
]

_SELF_CONTAINED = (
    bridge,
    brownian,
    network,
    double_well,
    ring,
    two_modes,
    lorenz96,
    nile,
    thalamic,
    fmri,
    co2,
)
_EXTERNAL = (volatility, seal, ice_core, lynx_hare, influenza, theophylline)

CASES = {case.__name__: case for case in _SELF_CONTAINED + _EXTERNAL}
NEEDS_DATA_FOLDER = frozenset(case.__name__ for case in _EXTERNAL)
