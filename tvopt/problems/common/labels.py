"""The index, names and coordinates of an input, kept so that results can carry them too."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.arrays import lazy as lazy_arrays
from tvopt.errors import InputError
from tvopt.times import as_dates

TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "valid_time", "week", "day", "month")


@dataclass(frozen=True, eq=False)
class Labels:
    """What is needed to hand back pandas for pandas and xarray for xarray. Axis 0 is time."""

    kind: str = "numpy"
    name: Any = None
    dims: tuple[Any, ...] = ()
    indexes: tuple[pd.Index | None, ...] = ()
    given_order: tuple[Any, ...] = ()
    """For xarray: the dimensions as the input had them."""

    coords: Mapping[Any, tuple[tuple[Any, ...], Any, dict[str, Any]]] = field(default_factory=dict)
    """For xarray: the dimensions, values and attributes of every coordinate."""

    attrs: Mapping[str, Any] = field(default_factory=dict)

    def index(self, axis: int = 0) -> pd.Index | None:
        """The labels along one of the input's axes, if it had any."""
        return self.indexes[axis] if axis < len(self.indexes) else None

    @cached_property
    def times(self) -> pd.Index | None:
        """The dates or durations of the first axis, or beside it. Other indexes are only labels."""
        if (dates := as_dates(self.index(0))) is not None or not self.dims:
            return dates
        beside = {
            str(name).casefold(): dates
            for name, (dims, values, _) in self.coords.items()
            if tuple(dims) == self.dims[:1]
            and (dates := as_dates(pd.Index(values, name=name))) is not None
        }
        named = [beside[name] for name in TIME_NAMES if name in beside]
        return named[0] if named else beside.popitem()[1] if len(beside) == 1 else None

    @property
    def rows(self) -> pd.Index | None:
        """What names each row: its time if there are any, or else its label."""
        return self.index(0) if self.times is None else self.times

    def like(self, values: Array, name: Any = None) -> Any:
        """Label an array that has the input's own axes, time first."""
        return self.wrap(values, range(values.ndim), name)

    def wrap(self, values: Array, axes: Sequence[int | pd.Index], name: Any = None) -> Any:
        """Label an array whose axes are the input's (by number) or new (as a named Index).

        pandas has no container for three axes or more, so those stay arrays.
        """
        name = self.name if name is None else name
        if self.kind == "xarray":
            return self._as_xarray(values, axes, name)
        if self.kind != "pandas" or values.ndim not in (1, 2):
            return values
        indexes = [axis if isinstance(axis, pd.Index) else self.index(axis) for axis in axes]
        if values.ndim == 1:
            return pd.Series(values, indexes[0], name=name, copy=False)
        return pd.DataFrame(values, *indexes, copy=False)

    def unwrap(self, labelled: Any) -> Array:
        """The values of something that `like` returned, time first again."""
        if is_xarray(labelled):
            labelled = labelled.transpose(*(d for d in self.dims if d in labelled.dims), ...)
        return np.asarray(labelled)

    def _as_xarray(self, values: Array, axes: Sequence[int | pd.Index], name: Any) -> Any:
        import xarray as xr

        dims = [axis.name if isinstance(axis, pd.Index) else self.dims[axis] for axis in axes]
        kept = [self.dims[axis] for axis in axes if not isinstance(axis, pd.Index)]
        coords: dict[Any, Any] = {
            key: coord for key, coord in self.coords.items() if set(coord[0]) <= set(kept)
        }
        coords |= {axis.name: axis for axis in axes if isinstance(axis, pd.Index)}
        restored = iter(dim for dim in self.given_order if dim in kept)
        order = [next(restored) if dim in kept else dim for dim in dims]
        return xr.DataArray(values, coords, dims, name).transpose(*order)


def or_numbered(index: pd.Index | None, length: int) -> pd.Index:
    return pd.RangeIndex(length) if index is None else index


def coordinates_of(array: Any) -> dict[Any, tuple[tuple[Any, ...], Any, dict[str, Any]]]:
    """The dimensions, values and attributes of each coordinate of a DataArray."""
    return {
        key: (
            coord.dims,
            array.indexes[key] if key in array.dims else coord.values,
            dict(coord.attrs),
        )
        for key, coord in array.coords.items()
    }


def as_utc(dates: pd.DatetimeIndex) -> Array:
    """Dates as NumPy's, which have no zone: zoned ones are given in UTC."""
    return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()


def is_xarray(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def split_labels(value: Any, argument: str, streams: bool = False) -> tuple[Any, Labels]:
    """Return the bare data, time first and not yet read or converted, with its labels.

    For a caller that `streams`, a large variable that xarray has not read yet stays in its file.
    """
    if isinstance(value, pd.Series):
        return value, Labels("pandas", value.name, (value.index.name,), (value.index,))
    if isinstance(value, pd.DataFrame):
        return value, Labels("pandas", None, tuple(a.name for a in value.axes), tuple(value.axes))
    if "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].Dataset):
        names = ", ".join(map(repr, value.data_vars))
        raise InputError(f"`{argument}` is a Dataset. Pass one of its variables: {names}.")
    if not is_xarray(value) or not value.ndim:
        return value, Labels()
    ordered = value.transpose(time_dimension(value), ...)
    indexes = tuple(ordered.indexes.get(dim) for dim in ordered.dims)
    coords = coordinates_of(value)
    labels = Labels("xarray", value.name, ordered.dims, indexes, value.dims, coords, value.attrs)
    if streams and is_unread(value):
        return lazy_arrays.lazy(ordered.variable), labels
    return ordered.data, labels


def is_unread(value: Any) -> bool:
    """Whether this is a large variable of a file that xarray opened without Dask."""
    if not is_xarray(value) or value.chunks is not None or value.size <= lazy_arrays.LARGE:
        return False
    return value.dtype.kind in "fiu" and not getattr(value.variable, "_in_memory", True)


def time_dimension(array: Any) -> Any:
    """The dimension with a name for time; or else the one with dates or a CF mark; or the first."""
    for name in TIME_NAMES:
        for dim in array.dims:
            if str(dim).casefold() == name:
                return dim
    lines = [array[dim] for dim in array.dims if dim in array.coords]
    lines += [coordinate for coordinate in array.coords.values() if coordinate.ndim == 1]
    dated = [line for line in lines if as_dates(pd.Index(line[:1].values)) is not None]
    marked = [
        line
        for line in lines
        if str(line.attrs.get("axis")) == "T" or " since " in str(line.attrs.get("units"))
    ]
    return next(iter((dated or marked or [array])[0].dims))
