"""Save a fit and open it again, in a versioned format with no pickle.

The archive's content is the fit as nested plain data. Anything else stands as a dict whose key
"$" tells what it is; docs/files.md lists them.
"""

import dataclasses
import datetime as dt
import re
from collections.abc import Mapping
from decimal import Decimal
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tvopt.errors import InputError, warn
from tvopt.forms.solution import Solution, TermState
from tvopt.io.archive import read_archive, write_archive
from tvopt.io.atomic import PathLike
from tvopt.problems.common.labels import Labels, as_utc, coordinates_of, is_xarray
from tvopt.problems.common.migrations import SEARCHES_OF_VERSION_1, upgraded
from tvopt.problems.common.selection import Selection

VERSION = 2
_CLASSES: dict[str, type] = {"solution": Solution, "labels": Labels}


class Stored:
    """A dataclass that can be saved. `stored_as="model.thing"` is its permanent name in files."""

    def __init_subclass__(cls, stored_as: str | None = None, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if stored_as is not None:
            _CLASSES[stored_as] = cls


def save(fit: Stored, path: PathLike) -> None:
    write_archive(path, "fit", VERSION, _plain(fit))


def load(path: PathLike) -> Any:
    """Open a fit that `.save(path)` wrote, with this release or any earlier one."""
    _, content = read_archive(path, "fit", VERSION)
    try:
        return _rebuilt(content)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{path} holds something that this tvopt does not know ({error}). Upgrade tvopt."
        ) from error


def _plain(value: Any) -> Any:
    if isinstance(value, TermState):
        return _tagged("term", dual=value.dual, off_kink=value.off_kink)
    if dataclasses.is_dataclass(value):
        name = next((name for name, cls in _CLASSES.items() if cls is type(value)), None)
        if name is None:
            raise TypeError(f"{type(value).__name__} needs the base Stored and a `stored_as`.")
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        return _tagged("object", name=name, fields=fields)
    if isinstance(value, Selection):
        return _tagged("selection", **value.parts())
    if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
        return _plain_pandas(value)
    if is_xarray(value):
        coords = coordinates_of(value)
        parts = {"data": value.values, "coords": coords, "dims": value.dims, "attrs": value.attrs}
        return _tagged("xarray", name=value.name, **parts)
    if sp.issparse(value):
        matrix = sp.csr_array(value)
        return _tagged(
            "sparse", parts=(matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape
        )
    if isinstance(value, np.ndarray) and value.dtype.kind in "OT":
        return _tagged("objects", items=value.ravel().tolist(), shape=value.shape)
    if isinstance(value, Mapping):
        return {"$": "mapping", "pairs": [[_plain(k), _plain(v)] for k, v in value.items()]}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return _plain_scalar(value)


def _plain_scalar(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return _tagged("missing", time=value is pd.NaT)
    if isinstance(value, dt.datetime | dt.timedelta | np.datetime64 | np.timedelta64 | pd.Period):
        return _tagged("moment", index=pd.Index([value]))
    if isinstance(value, dt.date):
        return _tagged("date", text=value.isoformat())
    if isinstance(value, dt.time | bytes | Decimal):  # As labels and attributes, text serves.
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if type(value).__module__.startswith("cftime"):
        parts = (*value.timetuple()[:6], value.microsecond)
        return _tagged("cftime", parts=parts, calendar=value.calendar)
    return value


def _plain_pandas(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = [pd.Index(value.iloc[:, k].array) for k in range(value.shape[1])]
        return _tagged("frame", data=columns, index=value.index, columns=value.columns)
    if isinstance(value, pd.Series):
        return _tagged("series", data=pd.Index(value.array), index=value.index, name=value.name)
    if isinstance(value, pd.MultiIndex):
        return _tagged("levels", levels=[value.get_level_values(k) for k in range(value.nlevels)])
    if isinstance(value, pd.RangeIndex):
        return _tagged("range", ends=(value.start, value.stop, value.step), name=value.name)
    if isinstance(value, pd.DatetimeIndex):
        zone = None if value.tz is None else _zone_name(value)
        return _tagged("dates", utc=as_utc(value), zone=zone, freq=value.freqstr, name=value.name)
    if isinstance(value, pd.PeriodIndex):
        return _tagged("periods", ordinals=value.asi8, freq=value.freqstr, name=value.name)
    if isinstance(value, pd.CategoricalIndex):
        parts = {"codes": value.codes, "categories": value.categories, "ordered": value.ordered}
        return _tagged("categories", name=value.name, **parts)
    if isinstance(value, pd.IntervalIndex):
        parts = {"left": value.left, "right": value.right, "closed": value.closed}
        return _tagged("intervals", name=value.name, **parts)
    native = isinstance(value.dtype, np.dtype)
    data = value.to_numpy() if native else value.to_numpy(object)
    return _tagged("index", data=data, dtype=str(value.dtype), name=value.name)


def _zone_name(dates: pd.DatetimeIndex) -> str:
    """A name that gives these clock times back. That of an offset called PST would not."""
    known = dates.dropna()
    names = [str(dates.tz), str(dt.timezone(known[0].utcoffset())) if len(known) else "UTC"]
    for name in names:
        placed = _in_zone(known, name)
        if placed is not None and placed.tz_localize(None).equals(known.tz_localize(None)):
            return name
    return "UTC"


def _in_zone(dates: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex | None:
    # dateutil spells a zone as tzfile('/usr/share/zoneinfo/Europe/Paris') or tzutc().
    zone: Any = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"dateutil/\1", name)
    try:
        if fixed := re.fullmatch(r"(tzoffset\(.*, |pytz\.FixedOffset\()(-?\d+)\)", name):
            zone = dt.timezone(dt.timedelta(0, int(fixed[2]) * (60 if "pytz" in fixed[1] else 1)))
        placed = dates.tz_convert("dateutil/UTC" if name == "tzutc()" else zone)
    except (LookupError, ValueError, TypeError, OSError):
        return None
    return None if placed.tz is None else placed


def _tagged(tag: str, **parts: Any) -> dict[str, Any]:
    return {"$": tag, **{key: _plain(part) for key, part in parts.items()}}


def _rebuilt(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_rebuilt, value))
    if not isinstance(value, dict):
        return value
    return _BUILDERS[value["$"]](**{k: _rebuilt(v) for k, v in value.items() if k != "$"})


def _object(name: str, fields: dict[str, Any]) -> Any:
    model, dot, _ = name.partition(".")
    if dot and model.isidentifier() and find_spec(f"tvopt.problems.{model}"):
        import_module(f"tvopt.problems.{model}")
    fields = upgraded(name, fields)
    return _CLASSES[name](**fields) if name not in SEARCHES_OF_VERSION_1 else fields


def _objects(items: list[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _frame(data: list[pd.Index], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame({k: column.array for k, column in enumerate(data)}, index)
    return frame.set_axis(columns, axis=1)


def _dates(utc: Any, zone: str | None, freq: str | None, name: Any) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(utc, name=name)
    if zone is not None:
        index = index.tz_localize("UTC")
        if (placed := _in_zone(index, zone)) is None:
            warn(f"The fit's time zone {zone!r} is unknown here, so its times are shown in UTC.")
        index = index if placed is None else placed
    try:
        return pd.DatetimeIndex(index, freq=freq) if freq else index
    except ValueError:  # A frequency is a hint, and custom ones have no full spelling.
        return index


_BUILDERS: dict[str, Any] = {
    "object": _object,
    "selection": Selection.of,
    "term": TermState,
    "mapping": lambda pairs: dict(pairs),
    "objects": _objects,
    "sparse": lambda parts, shape: sp.csr_array(parts, shape),
    "xarray": lambda **parts: import_module("xarray").DataArray(**parts),
    "frame": _frame,
    "series": lambda data, index, name: pd.Series(data.array, index, name=name),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "range": lambda ends, name: pd.RangeIndex(*ends, name=name),
    "dates": _dates,
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(
        ordinals, freq=freq, name=name
    ),
    "categories": lambda name, **parts: pd.Index(pd.Categorical.from_codes(**parts), name=name),
    "intervals": lambda **parts: pd.IntervalIndex.from_arrays(**parts),
    "index": lambda **parts: pd.Index(**parts, tupleize_cols=False),
    "missing": lambda time: pd.NaT if time else pd.NA,
    "moment": lambda index: index[0],
    "date": lambda text: dt.date.fromisoformat(text),
    "cftime": lambda parts, calendar: import_module("cftime").datetime(*parts, calendar=calendar),
}
