"""Four real series for examples and tests. NOTICE.md holds their credits and licences."""

from pathlib import Path

from apis_torch.errors import InputError

__all__ = ["path"]

_FILES = {
    "nile": "nile.csv",
    "co2": "co2_weekly.csv",
    "thalamic": "thalamic_spikes.csv",
    "fmri": "fmri_event_related.csv",
}


def path(name: str) -> Path:
    """The CSV file of a series that comes with the package.

    | `name` | columns | series |
    |---|---|---|
    | `"nile"` | `year`, `flow` | the Nile's yearly discharge at Aswan |
    | `"co2"` | `date`, `co2_ppm` | weekly CO₂ at Mauna Loa, with gaps |
    | `"thalamic"` | `bin`, `count`, `trials` | spike counts during whisker stimulation |
    | `"fmri"` | `time_s`, `bold`, `event` | a BOLD signal during visual motion trials |

    >>> path("nile").name
    'nile.csv'
    """
    if name not in _FILES:
        raise InputError(f"There is no data set {name!r}. Choose one of {', '.join(_FILES)}.")
    return Path(__file__).with_name(_FILES[name])
