"""Gridded files give the result of a clean one, and outputs that describe themselves."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from tvopt.io import read
from tvopt.problems import trend

N = 30
KEPT = np.r_[:12, 22 : N + 10]
Y = np.round(np.abs(KEPT - 15) / 4 + np.random.default_rng(0).normal(10, 0.2, N), 2)
DAYS = pd.date_range("2023-12-10", periods=N + 10)[KEPT]
GAPPED = np.where(np.isin(np.arange(N), [3, 4, 20]), np.nan, Y)
FIELD = xr.DataArray(
    np.random.default_rng(1).normal(size=(N, 2, 3)),
    {"time": pd.date_range("2024-01-01", periods=N), "lat": [50.0, 51], "lon": [4.0, 5, 6]},
    name="t2m",
    attrs={"units": "K"},
)
VOLATILITY = ("volatility", "--lam-time", 5, "--lam-space", 0.2)


@pytest.fixture
def fitted(cli):
    def run(file, *options, command=("trend", "--lam", 2)):
        result = cli(*command, file, *options, "-o", "out.nc")
        assert result.exit_code == 0, result.output
        return xr.load_dataset("out.nc", decode_times=False)

    return run


def right(y):
    return pytest.approx(trend.fit(y, 2, times=KEPT).trend, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "marker", "attributes"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("f4", 9.969209968386869e36, {"missing_value": np.float32(-999)}),
        ("i2", -32767, {"scale_factor": 0.01}),
        ("i2", 9000, {"scale_factor": 0.01, "valid_range": np.int16([0, 5000])}),
        ("i2", 9000, {"scale_factor": 0.01, "valid_range": [0.0, 50.0]}),
        ("f8", -5, {"valid_min": 0.0}),
        ("f4", 1e20, {"missing_value": 1e20}),
        ("f4", -9999.9, {"fill_value": "-9999.9"}),
    ],
)
def test_what_a_file_declares_is_missing(tmp_path, kind, marker, attributes):
    packed = np.rint(100 * GAPPED) if kind == "i2" else GAPPED
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", N)
        variable = file.createVariable("y", kind, ("time",))
        variable[:] = np.where(np.isnan(packed), marker, packed)
        variable.setncatts(attributes)
    np.testing.assert_allclose(read(tmp_path / "a.nc")["y"], GAPPED, rtol=1e-6)


def test_an_undeclared_marker_is_named_and_the_option_settles_it(cli, fitted):
    values = np.float32(np.nan_to_num(GAPPED, nan=-9999.9))
    xr.Dataset({"y": ("time", values)}, {"time": DAYS}).to_netcdf("a.nc")
    assert "--missing=-9999.9 " in cli("trend", "a.nc", "--lam", 2).stderr
    assert fitted("a.nc", "--missing=-9999.9")["trend"].values == right(GAPPED)


def whole_dates(dates):
    return np.int32(dates.strftime("%Y%m%d"))


FLAT = xr.date_range("2001-02-10", periods=N + 10, calendar="360_day", use_cftime=True)[KEPT]
AXES = {
    "360 days": {"time": ("time", FLAT)},
    "whole numbers": {"time": ("time", whole_dates(DAYS))},
    "360 days as numbers": {"time": ("time", whole_dates(FLAT), {"calendar": "360_day"})},
    "fractions": {"time": ("time", whole_dates(DAYS) + 0.5, {"units": "day as %Y%m%d.%f"})},
    "months": {"time": ("time", KEPT + 0.5, {"units": "months since 1960-01", "calendar": "360"})},
    "no origin": {"time": ("time", KEPT, {"units": "seconds since start"})},
    "beside": {"stamp_time": ("time", DAYS)},
    "beside a count": {"time": ("time", np.arange(N)), "date": ("time", whole_dates(DAYS))},
    "characters": {"Times": ("time", np.array(DAYS.strftime("%Y-%m-%d_%H:%M:%S"), "S"))},
}


@pytest.mark.parametrize("name", AXES)
def test_any_time_axis_has_its_gap_and_comes_back_as_it_was(fitted, name):
    xr.Dataset({"y": ("time", Y)} | AXES[name]).isel(time=slice(None, None, -1)).to_netcdf("a.nc")
    written, given = fitted("a.nc", "--plot", "a.png"), xr.load_dataset("a.nc", decode_times=False)
    assert written["trend"].values[::-1] == right(Y)
    for axis in AXES[name]:
        assert written[axis].values.tolist() == given[axis].values.tolist()
        assert written[axis].attrs.get("calendar") == given[axis].attrs.get("calendar")


def test_the_output_says_what_it_holds_and_how_it_was_made(fitted):
    data = (
        FIELD.assign_attrs(grid_mapping="crs").to_dataset().assign_attrs(history="made by a model")
    )
    data["time"].attrs["bounds"] = "edges"
    data["time"].encoding = {"units": "hours since 1900-01-01", "calendar": "gregorian"}
    data["edges"] = (
        ("time", "side"),
        np.c_[data.time.values, data.time.values + np.timedelta64(1, "D")],
    )
    data["crs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    data["height"] = (("lat", "lon", "side"), np.ones((2, 3, 2)))
    data["lat"].attrs["units"] = "degrees_north"
    data.to_netcdf("a.nc")
    written = fitted("a.nc", command=VOLATILITY)
    assert written["sd"].attrs["units"] == "K" and "units" not in written["log_variance"].attrs
    assert written["lat"].attrs["units"] == "degrees_north" and written["sd"].grid_mapping == "crs"
    assert written["time"].units.startswith("hours since 1900") and {"edges", "crs"} <= set(
        written.variables
    )
    assert written.history.startswith("made by a model\n") and "--lam-time=5" in written.history
    assert written.tvopt_lam_time == 5 and written.tvopt_status == "optimal"


def test_levels_and_versions(cli, fitted):
    FIELD.to_netcdf("clean.nc")
    clean = fitted("clean.nc", command=VOLATILITY)["sd"].values
    early = FIELD.time < FIELD.time[20]
    versions = xr.concat([FIELD.where(~early), FIELD.where(early)], pd.Index([5, 1], name="expver"))
    versions.expand_dims(level=[850]).transpose("time", ...).to_netcdf("a.nc")
    written = fitted("a.nc", command=VOLATILITY)["sd"]
    assert written.dims == ("time", "level", "lat", "lon")
    np.testing.assert_allclose(written.sel(level=850), clean)

    levels = xr.concat([2 * FIELD, FIELD], pd.Index([500.0, 850.0], name="level"))
    levels.transpose("time", ...).to_netcdf("b.nc")
    refused = cli(*VOLATILITY, "b.nc")
    assert refused.exit_code == 2 and "'level'" in refused.stderr and "--select" in refused.stderr
    np.testing.assert_allclose(
        fitted("b.nc", "--select", "level=850", command=VOLATILITY).sd, clean
    )
    each = fitted("b.nc", "--by", "level", command=VOLATILITY)["sd"]
    np.testing.assert_allclose(each.transpose("level", ...), [2 * clean, clean], rtol=0.01)


def test_data_in_groups_and_data_in_hours(cli, fitted):
    sunshine = xr.Dataset({"sun": ("time", Y, {"units": "hours"})})
    xr.Dataset(coords={"time": DAYS}).to_netcdf("a.nc")
    sunshine.to_netcdf("a.nc", mode="a", group="daily")
    assert fitted("a.nc")["trend"].values == right(Y)
    (2 * sunshine).to_netcdf("a.nc", mode="a", group="other")
    assert "--sheet" in cli("trend", "a.nc").stderr
    assert fitted("a.nc", "--sheet", "daily")["trend"].values == right(Y)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_stores_without_named_axes(tmp_path, version):
    zarr.save_array(tmp_path / "a.zarr", FIELD.values, zarr_format=version)
    zarr.save_array(tmp_path / "b.zarr", Y, zarr_format=version)
    zarr.save_group(tmp_path / "c.zarr", y=Y, time=KEPT, zarr_format=version)
    np.testing.assert_array_equal(read(tmp_path / "a.zarr")["values"], FIELD)
    assert read(tmp_path / "b.zarr")["1"].tolist() == Y.tolist()
    assert read(tmp_path / "c.zarr")["y"].to_series().to_dict() == dict(zip(KEPT, Y))


def test_a_models_calendar_passes_through_the_commands_that_need_even_steps(cli):
    xr.Dataset({"y": ("time", Y)}, {"time": FLAT}).to_netcdf("a.nc")
    for command in (VOLATILITY, ("sparse-ar", "--order", 2, "--sparsity", 1)):
        result = cli(
            *command, "a.nc", "--json", "-o", "a.parquet", "--plot", "a.png", "--save", "f"
        )
        assert "10 absent times" in " ".join(json.loads(result.stdout)["notes"])
        assert pd.read_parquet("a.parquet")["time"].tolist() == list(map(str, FLAT))
