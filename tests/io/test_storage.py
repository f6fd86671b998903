"""Saved fits open whole, whatever their labels, and a damaged file is refused by name."""

import datetime as dt
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz

from tvopt import InputError
from tvopt.io.archive import write_archive
from tvopt.problems import load, trend

Y = np.array([1.0, 2.5, np.nan, 4.5, 4, 3])
INDEXES = [
    pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Paris", name="when"),
    pd.date_range("2023-01-01T00:00-04:00", periods=6),
    pd.date_range("2023-01-01", periods=6, tz=dt.timezone(dt.timedelta(hours=-8), "PST")),
    pd.date_range("2023-07-01", periods=6, tz=dt.timezone(dt.timedelta(hours=1), "CET")),
    pd.date_range("2023-01-01", periods=6, tz=tz.tzoffset("IST", 19_800)),
    pd.date_range("2023-01-01", periods=6).astype("timestamp[us][pyarrow]"),
    pd.period_range("2020-01", periods=6, freq="M"),
    pd.timedelta_range(0, periods=6, freq="s"),
    pd.Index(list("abcdef")),
    pd.Index([dt.date(2020, 1, day) for day in range(1, 7)]),
    pd.Index([1, 2, 3, 5, 8, None], dtype="Int64"),
    pd.CategoricalIndex(list("aabbcc")),
    pd.interval_range(0, 6),
    pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["site", None]),
]
with suppress(AttributeError):  # pandas 2 cannot use the zones of dateutil 4.
    INDEXES.append(pd.date_range("2023-01-01", periods=6, tz="dateutil/Asia/Tokyo"))


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: type(index).__name__)
def test_any_index_comes_back(index, tmp_path):
    fit = trend.fit(pd.Series(Y, index, name=("level", 1)), 0.5)
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert list(map(str, again.trend.index)) == list(map(str, index))
    assert again.trend.index.equals(index) or index.dtype.kind == "M"
    assert again.trend.index.names == index.names
    assert again.trend.name == fit.trend.name and np.array_equal(again.trend, fit.trend)
    assert again.solution == fit.solution and again.summary() == fit.summary()


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_cube_comes_back(calendar, tmp_path):
    coords = {
        "x": ("x", [1.5, 2], {"units": "m"}),
        "time": xr.date_range("2001-02-27", periods=6, calendar=calendar),
    }
    cube = xr.DataArray(np.stack([Y, -Y]), coords, ("x", "time"), "level").assign_coords(site="a")
    fit = trend.fit(cube, 0.5)
    fit.save(tmp_path / "fit")
    xr.testing.assert_identical(load(tmp_path / "fit").trend, fit.trend)
    assert fit.trend.dims == ("x", "time") and fit.trend["x"].attrs == {"units": "m"}


def test_what_cannot_be_opened_is_named(tmp_path):
    trend.fit(Y, 0.5).save(tmp_path / "fit")
    whole = (tmp_path / "fit").read_bytes()
    assert all(
        name.endswith((".json", ".npy")) for name in zipfile.ZipFile(tmp_path / "fit").namelist()
    )
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "flipped").write_bytes(whole.replace(Y[:2].tobytes(), Y[3:5].tobytes()))
    write_archive(tmp_path / "newer", "fit", 99, None)
    write_archive(tmp_path / "other", "checkpoint", 1, None)
    faults = {
        "cut": "truncated",
        "flipped": "damaged",
        "newer": "Upgrade",
        "other": "checkpoint",
        "absent": "No such",
    }
    for name, words in faults.items():
        with pytest.raises(InputError, match=f"{name}.*{words}"):
            load(tmp_path / name)
