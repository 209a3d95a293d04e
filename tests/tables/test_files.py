"""Files of arrays, archives, and what else stands in a file beside its table."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from texts import column, days, quiet, read

import apis_torch as apis

pytestmark = quiet
T, Y = np.array([0.0, 0.5, 2.0]), np.array([1.5, np.nan, -3.0])
CSV = "time,y\n0,1.5\n0.5,\n2,-3\n"


def saved(save, *arguments, **keywords):
    save(buffer := io.BytesIO(), *arguments, **keywords)
    return buffer.getvalue()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def netcdf(variables, engine="h5netcdf", **coordinates):
    return bytes(xarray.Dataset(variables, coordinates).to_netcdf(engine=engine))


FORMS = {
    "npy": lambda: saved(np.save, np.c_[T, Y]),
    "big-endian records": lambda: saved(
        np.save, np.array(list(zip(Y, T, strict=True)), [("y", ">f8"), ("t", ">f4")])
    ),
    "npz": lambda: saved(np.savez_compressed, y=Y[:, None], t=T, rate=100),
    "mat": lambda: saved(scipy.io.savemat, {"y": Y, "t": T[:, None], "about": "a test"}),
    "mat struct": lambda: saved(scipy.io.savemat, {"run": {"t": T, "y": Y}}),
    "NetCDF 3": lambda: netcdf({"y": ("time", Y)}, "scipy", time=T),
    "NetCDF 4": lambda: netcdf({"y": (("lat", "time"), Y[None])}, time=T, lat=[47.0]),
    "zip": lambda: zipped({"a/README.txt": "1 2", "a/b.csv": CSV, "__MACOSX/a/._b.csv": "x"}),
    "zipped npz": lambda: zipped({"a.npz": FORMS["npz"]()}),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_series_in_many_files(form):
    data = read(FORMS[form]())
    assert (data.times.tolist(), column(data)) == (T.tolist(), [1.5, None, -3])


@pytest.mark.parametrize("form", ["npy", "npz", "mat", "NetCDF 3", "NetCDF 4", "zip"])
def test_a_cut_file_is_refused(form):
    whole = FORMS[form]()
    with pytest.raises(apis.InputError, match="not a whole"):
        read(whole[: len(whole) * 9 // 10])


def test_a_matrix_gives_its_channels_whichever_way_it_lies():
    matrix = np.arange(6.0).reshape(3, 2)
    for y in (matrix, matrix.T):
        data = read(saved(np.savez, t=T, y=y, other=np.ones(7)), values="y")
        assert (data.names, data.values.tolist()) == (("y 1", "y 2"), matrix.tolist())
    wide = np.array([np.arange(12.0), np.ones(12)])
    assert read(saved(np.save, wide), warns="transposed").times.tolist() == list(range(12))
    read(saved(np.savez, t=T, y=Y, other=np.ones(7)), warns="'other' .* left out")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_stations_in_netcdf_are_channels_or_series(engine):
    dates, levels = pd.date_range("2024-01-01", periods=3), np.arange(6.0).reshape(3, 2)
    level = xarray.Variable(("time", "site"), levels, encoding={"_FillValue": 5.0})
    file = netcdf({"level": level}, engine, time=dates, site=["a", "b"])
    data = read(file)
    assert (data.names, days(data)[-1]) == (("level a", "level b"), "2024-01-03")
    assert column(read(file, apis.read_series, series="site")["b"]) == [1, 3, None]


def test_netcdf_times_that_are_no_dates_stay_numbers():
    time = ("time", T, {"units": "months since 2000-01-01"})
    data = read(netcdf({"y": ("time", Y)}, time=time), warns="months since")
    assert data.times.tolist() == T.tolist()


def test_a_file_of_an_archive_is_chosen_by_name():
    assert column(read(zipped({"a.csv": CSV, "b.csv": "t,y\n0,7\n"}), sheet="b")) == [7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: saved(np.save, np.array([{"t": 1}, None])), "Python objects"),
        (lambda: saved(np.savez, t=T, y=np.array([{}, {}, {}])), "Python objects"),
        (lambda: saved(np.save, Y), "Add a column of times"),
        (lambda: saved(np.save, np.ones((2, 2, 2))), "no vector or matrix"),
        (lambda: zipped({"a.csv": CSV, "b.csv": CSV}), "'a.csv', 'b.csv'.*sheet="),
        (lambda: netcdf({"y": (("time", "a", "b"), np.ones((3, 2, 2)))}, time=T), "time, a, b"),
        (lambda: b"MATLAB 7.3".ljust(126) + b"IM", "-v7"),
    ],
)
def test_refusals_name_the_cause(content, message):
    with pytest.raises(apis.InputError, match=message):
        read(content())


@pytest.mark.parametrize(
    "below",
    [
        "\nYearly\ntime,y\n0,7\n1,8\n",
        "Yearly\ntime,y\n0,7\n1,8\n",
        "\nyear,z\ns,m\n0,7\n1,8\n",
        "\nsite,lat,lon\n" + "a,1,2\n" * 9,
    ],
)
def test_a_second_table_is_left_with_a_warning(below):
    assert column(read(CSV + below, warns="lines 2 to 4 is read")) == [1.5, None, -3]


def test_a_table_below_is_chosen_by_its_names_and_a_new_page_is_joined_with_a_notice():
    assert column(read(CSV + "\nyear,z\n0,7\n1,8\n", values="z", warns="line 1")) == [7, 8]
    assert column(read(CSV + "\ntime,y\n3,7\n", warns="Line 6 repeats")) == [1.5, None, -3, 7]
    assert column(read("from,1,2\nto,3,4\n\n" + CSV)) == [1.5, None, -3]


@pytest.mark.parametrize(
    ("names", "units", "row"),
    [
        ("Year,Month,Day,y", "YYYY,MM,DD,10^6 km2", "2019,3,{}"),
        ("Year,y", "yr,m3/s", "200{}"),
        ("day,y", "days,g", "{}"),
        ("Hours,y", "[h],[-]", "{}"),
        ("time,y", "UTC,1e-3", "2024-01-0{}"),
    ],
)
def test_a_line_of_units_is_neither_names_nor_data(names, units, row):
    text = f"{names}\n{units}\n{row.format(1)},5\n{row.format(2)},6\n"
    for source in [text] + [pd.read_csv(io.StringIO(text))] * ("1e-3" not in units):
        data = read(source)
        assert (data.names, column(data), data.times.diff().item()) == (("y",), [5, 6], 1)


def test_a_capitalised_year_is_a_name_even_above_unknown_units():
    assert read("Year,Cases\nAD,persons\n2001,5\n2002,6\n").names == ("Cases",)


@pytest.mark.parametrize("code", ["999", "999.9", "-99", "-9999.9", "99999", "1e+20", "-32768"])
def test_a_customary_code_far_from_the_data_draws_a_warning(code):
    text = f"t,y\n0,20\n1,{code}\n2,35\n3,28\n"
    read(text, warns=f"line 3.*missing={code}".replace("+", r"\+"))
    assert column(read(text, missing=code)) == [20, None, 35, 28]


def test_a_customary_number_among_its_like_is_a_measurement():
    assert column(read("t,y\n0,950\n1,999\n2,1020\n")) == [950, 999, 1020]


@pytest.mark.parametrize("track", [(179.5, None, -179.8), (0.4, 0.1, 359.7)])
def test_a_longitude_that_wraps_draws_a_warning(track):
    frame = pd.DataFrame({"t": [0, 1, 2], "Lon (deg)": track})
    read(frame, warns="row 2.*wraps")
    assert len(read(frame.assign(subject=["a", "a", "b"]), apis.read_series)) == 2
