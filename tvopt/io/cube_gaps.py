"""The missing values of a gridded variable, beyond those that xarray masks by itself."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.io import sentinels

MOST_CHUNKS = 16  # That are read in search of a marker.

_MARKERS = re.compile(r"(?i)_?(fill|missing|no_?data|bad)_?(value|flag|val)?s?")


def declare_default_fills(raw: Any) -> None:
    """Cells that were never written hold NetCDF's fill, which needs no attribute to count."""
    from netCDF4 import default_fillvals

    for name, variable in raw.variables.items():
        kind, attributes = variable.dtype, variable.attrs
        counts = name in raw.dims or not variable.ndim or "since" in str(attributes.get("units"))
        whole = kind.str[1:] in ("i2", "i4", "u2", "u4") and "_Unsigned" not in attributes
        if kind.str[1:] in ("f4", "f8") or (whole and not counts):
            attributes.setdefault("_FillValue", kind.type(default_fillvals[kind.str[1:]]))


def masked(variable: Any, markers: Iterable[float], note: Callable[[str], None]) -> Any:
    """With NaN outside the declared valid range, and for each marker, declared or given."""
    if variable.dtype.kind not in "fiu":
        return variable
    markers = [*markers, *_declared_markers(variable)]
    low, high = _valid_range(variable)
    if not markers and np.isinf([low, high]).all():
        return variable
    valid = ~((variable < low) | (variable > high))
    if not np.isinf([low, high]).all() and (variable.chunks is not None or not valid.all()):
        note(
            f"values of {variable.name!r} outside its valid range, {low:g} to {high:g}, are missing"
        )
    for marker in markers:
        half_step = abs(_number(variable.encoding.get("scale_factor"), 0.0)) / 2
        valid &= ~(sentinels.equal_to(variable, marker) | (abs(variable - marker) < half_step))
    result = variable.where(valid)
    result.attrs, result.encoding = dict(variable.attrs), dict(variable.encoding)
    if np.dtype(result.encoding.get("dtype", float)).kind != "f":
        result.encoding = {k: v for k, v in result.encoding.items() if k in ("grid_mapping",)}
    return result


def likely_markers(variable: Any) -> list[float]:
    """Undeclared ones. Of a variable that stays on disk, only some chunks are searched."""
    if variable.chunks is None:
        return sentinels.suspects(sentinels.digest(np.ravel(variable)))
    counts = variable.data.numblocks
    chosen = np.unique(np.linspace(0, np.prod(counts) - 1, MOST_CHUNKS).astype(int))
    chunks = (variable.data.blocks[tuple(map(int, np.unravel_index(k, counts)))] for k in chosen)
    return sentinels.suspects(
        np.concatenate([sentinels.digest(np.asarray(c).ravel()) for c in chunks])
    )


def _declared_markers(variable: Any) -> list[float]:
    """Those in attributes of another spelling, and those of another type than the values."""
    found = [value for key, value in variable.attrs.items() if _MARKERS.fullmatch(str(key))]
    stored = variable.encoding.get("dtype", variable.dtype)
    given = variable.encoding.get("missing_value")
    if given is not None and np.asarray(given).dtype != stored:
        found.append(given)
    return [float(x) for value in found for x in _numbers(value) if not np.isnan(x)]


def _valid_range(variable: Any) -> tuple[float, float]:
    """CF states it in packed units, but a range of floats on packed integers is unpacked."""
    attributes, encoding = variable.attrs, variable.encoding
    ends = _numbers(attributes.get("valid_range"))
    if len(ends) != 2:
        ends = np.array(
            [
                _number(attributes.get("valid_min"), -np.inf),
                _number(attributes.get("valid_max"), np.inf),
            ]
        )
    given = [attributes[k] for k in ("valid_range", "valid_min", "valid_max") if k in attributes]
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if str(encoding.get("_Unsigned")).lower() == "true":
        ends = np.where((ends < 0) & np.isfinite(ends), ends + 256**stored.itemsize, ends)
    if not ends[0] < ends[1]:
        return -np.inf, np.inf
    scale = _number(encoding.get("scale_factor"), 1.0)
    if stored.kind == "f" or all(np.asarray(end).dtype.kind in "iu" for end in given):
        ends = np.sort(ends * scale + _number(encoding.get("add_offset"), 0.0))
    slack = np.maximum(1e-7 * np.abs(ends), abs(scale) / 2 * (stored.kind != "f" and scale != 1))
    return float(ends[0] - slack[0]), float(ends[1] + slack[1])


def _numbers(value: Any) -> Array:
    if isinstance(value, str):
        value = re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", value)
    try:
        return np.array([] if value is None or isinstance(value, bool) else value, float).ravel()
    except (ValueError, TypeError):
        return np.array([])


def _number(value: Any, default: float) -> float:
    return float(np.append(_numbers(value), default)[0])
