"""NumPy, MATLAB and NetCDF files as data frames. Nothing in them is ever unpickled."""

from __future__ import annotations

import io
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from . import names
from .cells import label

if TYPE_CHECKING:
    import pandas as pd

_WIDE = 10  # columns, from which a matrix with fewer rows may have its time across


def read_numpy(raw: bytes, source: str, wanted: set[str]) -> pd.DataFrame:
    """An npy or npz file."""
    try:
        found = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {"": found} if isinstance(found, np.ndarray) else dict(found)
    except Exception as error:  # NumPy lets zip, syntax and value errors through
        if "pickle" in str(error):
            raise InputError(
                "it holds Python objects, whose loading could run code. Save arrays of numbers."
            ) from None
        raise InputError(f"it is not a whole NumPy file ({error}).") from None
    return _frame(arrays, source, wanted)


def read_matlab(raw: bytes, source: str, wanted: set[str]) -> pd.DataFrame:
    """A mat file up to version 7."""
    from scipy.io import loadmat

    if raw.startswith(b"MATLAB 7.3"):
        raise InputError("it is a mat file of version 7.3. Save it with the option -v7.")
    try:
        found = loadmat(io.BytesIO(raw), simplify_cells=True)
    except Exception as error:  # as does SciPy
        raise InputError(f"it is not a whole mat file ({error}).") from None
    return _frame({k: v for k, v in found.items() if not k.startswith("__")}, source, wanted)


def read_netcdf(raw: bytes, source: str, wanted: set[str]) -> pd.DataFrame:
    """The variables that run along time. A second dimension gives columns, or labels if wanted."""
    data = _open_netcdf(raw, source)
    data = data.squeeze([d for d, size in data.sizes.items() if size == 1 and not _is_time(d)])
    asked = [name for name in data.variables if _key(name) in wanted]
    timely = [n for n, item in data.variables.items() if _is_time(n) or item.dtype.kind == "M"]
    lines = [data[name].dims[0] for name in [*timely, *asked] if data[name].ndim == 1]
    along = next(iter([*lines, *data.sizes]), None)
    chosen = [name for name in data.data_vars if along in data[name].dims]
    if set(asked) & set(chosen) - set(timely):
        chosen = [name for name in chosen if name in asked or data[name].ndim == 1]
    if not chosen:
        raise InputError("it holds no variable that runs along time.")
    for name in chosen:
        if data[name].ndim > 2:
            raise InputError(
                f"{name!r} has the dimensions {', '.join(map(str, data[name].dims))}. Name other "
                "values=, or select one place with xarray and pass its to_dataframe()."
            )
    data = data[chosen]
    across = [d for d in data.sizes if d != along]
    labels = {
        _key(n) for n, item in data.coords.items() if item.ndim == 1 and along not in item.dims
    }
    if len(across) == 1 and wanted & {*labels, _key(across[0])}:
        return _decoded(data.to_dataframe([*across, along]).reset_index())
    columns = {}
    for name, item in {**data.coords, **data.data_vars}.items():
        if item.dims == (along,):
            columns[str(name), ""] = item.to_numpy()
        elif name in chosen:
            wide = _decoded(item.transpose(along, ...).to_pandas())
            columns |= {(str(name), label(key)): part.to_numpy() for key, part in wide.items()}
    return _from_columns(columns)


def _open_netcdf(raw: bytes, source: str) -> Any:
    import xarray

    if raw.startswith(b"CDF\x05"):
        raise InputError("it is NetCDF in the CDF-5 format. Convert it with nccopy -k nc4.")
    engine = "scipy" if raw.startswith(b"CDF") else "h5netcdf"
    options: dict[str, Any] = {"decode_coords": "all", "decode_timedelta": False}
    try:
        with warnings.catch_warnings(action="ignore"):  # about attributes, which we do not use
            data = xarray.load_dataset(
                io.BytesIO(raw), engine=engine, decode_times=False, **options
            )
    except ImportError:
        raise
    except Exception as error:  # each engine has errors of its own
        raise InputError(f"it is not a whole NetCDF file ({error}).") from None
    try:
        return xarray.decode_cf(data, **options).load()
    except (ValueError, OverflowError, ImportError):  # other calendars would need cftime
        units = [item.attrs.get("units", "") for item in data.variables.values()]
        since = next((unit for unit in units if " since " in str(unit)), "another calendar")
        warn(f"{source}: its times are no ordinary dates, and are used as numbers, in {since}.")
        return data


def _key(name: Any) -> str:
    return names.key(str(name))


def _is_time(name: Any) -> bool:
    return names.names_time(str(name))


def _fields(arrays: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Every array, with the fields of structures under their own names."""
    for name, item in arrays.items():
        if isinstance(item, list) and item and all(isinstance(one, dict) for one in item):
            item = {key: np.array([one[key] for one in item], dtype=object) for key in item[0]}
        if isinstance(item, np.ndarray) and item.dtype.names:
            item = {key: item[key] for key in item.dtype.names}
        if isinstance(item, Mapping):
            prefix = f"{name}." if sum(isinstance(v, Mapping) for v in arrays.values()) > 1 else ""
            yield from _fields({f"{prefix}{key}": value for key, value in item.items()})
        elif isinstance(item, np.ndarray) and item.size > 1:
            yield name, item.squeeze()


def _frame(found: Mapping[str, Any], source: str, wanted: set[str]) -> pd.DataFrame:
    fields = list(_fields(found))
    if twice := [name for name, count in Counter(n for n, _ in fields).items() if count > 1]:
        raise InputError(f"it holds several arrays called {twice[0]!r}. Rename one.")
    arrays = {name: array for name, array in fields if array.ndim <= 2}
    if not arrays:
        raise InputError("it holds no vector or matrix. Save plain arrays, not a table object.")
    if len(arrays) == 1 and (matrix := next(iter(arrays.values()))).ndim == 2:
        if (
            matrix.shape[1] >= max(_WIDE, len(matrix) + 1)
            and (matrix[0, 1:] > matrix[0, :-1]).all()
        ):
            warn(f"{source}: the matrix is wide and its first row rises, so it is transposed.")
            matrix = matrix.T
        return _from_columns({("", str(i + 1)): part for i, part in enumerate(matrix.T)})
    # The time sets the number of rows; failing that, what was asked for, or else the longest.
    lead = max(arrays, key=lambda n: (_is_time(n) + 2 * (_key(n) in wanted), len(arrays[n])))
    rows, columns = max(arrays[lead].shape), {}
    for name, array in arrays.items():
        if array.shape == (rows,):
            columns[name, ""] = array
        elif rows in array.shape:
            parts = array.T if len(array) == rows else array
            columns |= {(name, str(i + 1)): part for i, part in enumerate(parts)}
    for name, array in fields:
        if name not in {key for key, _ in columns}:
            cause = f"{name!r} has the shape {array.shape}, but {lead!r} has {rows} rows"
            if _key(name) in wanted:
                raise InputError(f"{cause}.")
            if all(map(_is_time, wanted)):
                warn(f"{source}: {cause}, so it is left out. Name the others with values=.")
    return _from_columns(columns)


def _from_columns(columns: Mapping[tuple[str, str], np.ndarray]) -> pd.DataFrame:
    """Columns are labelled by their array, and by their place in it if it is a matrix."""
    import pandas as pd

    native = {key: part.astype(part.dtype.newbyteorder("=")) for key, part in columns.items()}
    return _decoded(pd.DataFrame(native))


def _decoded(frame: pd.DataFrame) -> pd.DataFrame:
    """Older formats store text as bytes."""

    def text(item: Any) -> Any:
        return item.decode(errors="replace") if isinstance(item, bytes) else item

    for name, column in frame.items():
        if column.dtype.kind in "OS":
            frame[name] = column.astype(object).map(text)
    return frame.rename(columns=text)
