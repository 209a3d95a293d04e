"""Data frames and xarray data sets."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from small_problems import Spring, Walk, dated_posterior, quick, spring_data, spring_posterior

import apis_torch as apis


def test_the_frame_has_time_then_the_columns_of_each_state():
    post = spring_posterior()
    frame = post.to_dataframe()
    suffixes = ["mean", "std", "q2.5", "q25", "q50", "q75", "q97.5"]
    assert list(frame) == ["time", *(f"{n}_{s}" for n in post.state_names for s in suffixes)]
    assert np.array_equal(frame["time"], post.times)
    assert np.array_equal(frame["velocity_mean"], post.mean[:, 1])
    assert np.array_equal(frame["position_std"], post.std[:, 0])
    assert np.array_equal(frame["velocity_q97.5"], post.quantile(0.975)[:, 1])


def test_the_quantiles_can_be_chosen():
    post = spring_posterior()
    assert len(post.to_dataframe([]).columns) == 5
    assert list(post.to_dataframe(0.1))[3] == "position_q10"
    repeated = torch.tensor([0.05, 0.05, 0.999])
    assert list(post.to_dataframe(repeated))[3:5] == ["position_q5", "position_q99.9"]
    with pytest.raises(apis.InputError, match="quantiles must be"):
        post.to_dataframe([5, 95])


def test_editing_the_frame_leaves_the_posterior():
    post = quick(Spring(), spring_data())
    frame = post.to_dataframe()
    frame.iloc[:, :] = 7.0
    assert not (post.times == 7).any() and not (post.mean == 7).any()


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])  # the clocks change within these dates
def test_dated_data_give_dates(zone):
    post, dates = dated_posterior(zone)
    times = post.to_dataframe()["time"]
    assert dates.isin(times).all() and str(times.dt.tz) == str(zone)
    in_utc = dates.tz_convert(None) if zone else dates
    assert (pd.DatetimeIndex(post.to_xarray()["row_time"].values) == in_utc).all()


def test_the_data_set_labels_every_axis():
    post = spring_posterior()
    found = post.to_xarray()
    velocity = found.sel(state="velocity")
    assert np.array_equal(velocity["quantiles"].sel(quantile=0.25), post.quantile(0.25)[:, 1])
    assert np.allclose(velocity["paths"].weighted(found["weights"]).mean("path"), velocity["mean"])
    assert np.array_equal(found["observed"], post.data.values, equal_nan=True)
    assert found.attrs["log_evidence"] == post.log_evidence and found.attrs["reliable"] == 1


def test_paths_kept_at_fewer_times_get_an_axis_of_their_own():
    found = quick(Spring(), spring_data(), keep_times=[0.5, 2.0]).to_xarray()
    assert found["paths"].dims == ("path_time", "path", "state")
    assert found["path_time"].values.tolist() == [0.5, 2.0]


def assert_same_data_set(loaded, saved):
    """pandas 2.2 tells equal dates apart by their unit, so they are compared without an index."""
    xr.testing.assert_equal(*(one.drop_indexes(one.indexes) for one in (loaded, saved)))


@pytest.mark.parametrize("last", ["2020-01-06 03:30:07.25", "2061-07-01 00:00:01"])
def test_irregular_dates_go_through_netcdf(tmp_path, last):
    dates = pd.to_datetime(["2020-01-01 08:13", "2020-01-02 09:47:11", last], format="ISO8601")
    data = apis.Observations(dates, [0.1, 0.0, 0.4], time_unit="year")
    found = quick(Walk(), data, dt=0.7).to_xarray()
    found.to_netcdf(tmp_path / "posterior.nc")
    loaded = xr.load_dataset(tmp_path / "posterior.nc")
    assert (pd.DatetimeIndex(loaded["row_time"].values) == dates).all()
    assert_same_data_set(loaded, found)


def test_the_data_set_goes_through_netcdf(tmp_path):
    found = dated_posterior("Europe/Berlin")[0].to_xarray()
    found.to_netcdf(tmp_path / "posterior.nc", engine="scipy")
    assert_same_data_set(xr.load_dataset(tmp_path / "posterior.nc", engine="scipy"), found)
