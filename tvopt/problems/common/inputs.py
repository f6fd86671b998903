"""Check and convert arguments once, so that shapes and missing values mean the same everywhere."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array, is_finite
from tvopt.errors import InputError, unknown_name
from tvopt.problems.common.labels import Labels, split_labels


def read_array(
    value: Any, argument: str, *, ndim: int | tuple[int, ...] | None = None, missing: bool = True
) -> tuple[Array, Labels]:
    """Return `value` as a read-only float64 array with time first, and its labels.

    NaN, None, pandas' NA and masked entries are missing, and become NaN. A single column counts
    as a vector where only one axis is allowed. The input is not copied if it need not be.
    """
    data, labels = split_labels(value, argument)
    array = _as_floats(data, argument).view()
    array.flags.writeable = False
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if allowed == (1,) and array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if allowed is not None and array.ndim not in allowed:
        counts = " or ".join(map(str, allowed))
        raise InputError(
            f"`{argument}` must have {counts} {'axis' if counts == '1' else 'axes'}, with time "
            f"first, but has shape {array.shape}."
        )
    if array.size and not is_finite(array):
        _check_values(array, argument, missing)
    return array, labels


def check_same_times(first: Labels, second: Labels, arguments: str) -> None:
    """Refuse two labelled inputs whose rows would be paired by position against their labels."""
    a, b = first.index(0), second.index(0)
    if a is not None and b is not None and len(a) == len(b) and not a.equals(b):
        raise InputError(
            f"{arguments} have different indexes, so their rows may not belong together. Align "
            "them first, or pass plain arrays to pair the rows by position."
        )


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def read_weight(value: Any, argument: str, shape: tuple[int, ...] = ()) -> Any:
    """A penalty's weight for a builder: a cvxpy expression as it is, or numbers from 0 up.

    Numbers come back as a float, or as an array that broadcasts to `shape`.
    """
    if hasattr(value, "is_dcp"):
        return value
    if isinstance(value, str):
        hint = ' "auto" belongs to `fit`.' if is_auto(value) else ""
        raise InputError(f"`{argument}` must be a number from 0 up, not {value!r}.{hint}")
    if isinstance(value, float) and 0 <= value < np.inf:
        return float(value)
    array = _as_floats(value, argument)
    if not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"`{argument}` must be finite and not negative, but is {value}.")
    if array.size == 1:
        return float(array.item())
    try:
        np.broadcast_to(array, shape)
    except ValueError:
        wanted = f"one number or of shape {shape}" if shape else "one number"
        raise InputError(f"`{argument}` must be {wanted}, but has shape {array.shape}.") from None
    return array


def check_number(value: Any, argument: str, *, positive: bool = False) -> float:
    """A finite number from 0 up, or above 0."""
    number = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not number or value < 0 or (positive and value == 0):
        wanted = "above 0" if positive else "from 0 up"
        raise InputError(f"`{argument}` must be a finite number {wanted}, not {value!r}.")
    return float(value)


def check_count(value: Any, argument: str, least: int = 0, most: int | None = None) -> int:
    """A whole number within limits."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        wanted = f"from {least:,} " + ("up" if most is None else f"to {most:,}")
        raise InputError(f"`{argument}` must be a whole number {wanted}, not {value!r}.")
    return int(value)


def check_choice(value: Any, argument: str, choices: Iterable[str]) -> str:
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise unknown_name(f"`{argument}`", value, names)
    return value


def _as_floats(data: Any, argument: str) -> Array:
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            columns = data.dtypes.items() if data.ndim == 2 else [(data.name, data.dtype)]
            for name, dtype in columns:
                if dtype.kind in "Mmc":
                    raise TypeError(f"{name!r} holds {dtype}")
            return data.to_numpy(dtype=float, na_value=np.nan)
        if np.ma.isMaskedArray(data):
            return np.ma.filled(data.astype(float), np.nan)
        array = np.asarray(data)
        if data is None or array.dtype.kind in "MmcSUV":
            raise TypeError("it is None" if data is None else f"it holds {array.dtype}")
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array)
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{argument}` must be an array of real numbers, with NaN for a gap: {error}."
        ) from error


def _check_values(array: Array, argument: str, missing: bool) -> None:
    def first(mask: Array) -> str:
        return ", ".join(map(str, np.unravel_index(np.argmax(mask), mask.shape)))

    if (infinite := np.isinf(array)).any():
        way_out = "Put NaN there to treat it as missing." if missing else "Give a finite value."
        raise InputError(f"`{argument}` is infinite at position {first(infinite)}. {way_out}")
    absent = np.isnan(array)
    if not missing:
        raise InputError(f"`{argument}` is NaN at position {first(absent)}. Give a value there.")
    if absent.all():
        raise InputError(f"`{argument}` has no values: every entry is NaN. Check how it was read.")
