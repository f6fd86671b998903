"""Describe all that a fit shows its user as plain data, and hold a fit against such a record.

A later release may add attributes, keys and columns. It may not lose or change any.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr


def _ramp(*shape):
    return np.arange(np.prod(shape)).reshape(shape) % 7 / 4


CALLS = {
    "QuantileTrendFit": {"classify": lambda fit: fit.classify(1.0)},
    "VolatilityFit": {"yearly": lambda fit: fit.yearly(), "change": lambda fit: fit.change()},
    "SparseARFit": {"forecast": lambda fit: fit.forecast(3)},
    "VaryingRegressionFit": {"predict": lambda fit: fit.predict(_ramp(3, fit.coef.shape[-1]))},
    "GraphRegressionFit": {"predict": lambda fit: fit.predict(_ramp(3, fit.coef.shape[-1]))},
}
LABELLED = {"DataFrame": pd.DataFrame, "Series": pd.Series, "DataArray": xr.DataArray}


def describe(value):
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = [name for name in dir(value) if not name.startswith("_")]
        attributes = {n: getattr(value, n) for n in names if not callable(getattr(value, n))}
        return {"attributes": {name: describe(part) for name, part in attributes.items()}}
    if isinstance(value, pd.DataFrame):
        columns = {str(name): _numbers(column) for name, column in value.items()}
        return {"type": "DataFrame", "labels": _labels(value), "columns": columns}
    if isinstance(value, pd.Series | xr.DataArray):
        return {"type": type(value).__name__, "labels": _labels(value), "array": _numbers(value)}
    if isinstance(value, np.ndarray | pd.Index):
        return {"array": _numbers(value)}
    if isinstance(value, Mapping):
        return {"keys": {str(key): describe(part) for key, part in value.items()}}
    if isinstance(value, list | tuple):
        return {"items": [describe(part) for part in value]}
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if value is None or isinstance(value, int | float | str) else str(value)


def describe_calls(fit):
    """What the methods that need no new data return, and the numbers among the facts."""
    results = {"facts": {k: v for k, v in fit.facts().items() if not isinstance(v, str)}}
    for name, call in CALLS.get(type(fit).__name__, {}).items():
        try:
            results[name] = call(fit)
        except ValueError as error:  # Such as the yearly means of less than a year.
            results[name] = type(error).__name__
    return results


def differences(value, record, at="fit"):
    """A line for each part of the record that the value lacks or has otherwise."""
    if not isinstance(record, dict):
        yield from _unequal(describe(value), record, at)
        return
    if "type" in record:
        if not isinstance(value, LABELLED[record["type"]]):
            yield f"{at} is a {type(value).__name__}, not a {record['type']}"
            return
        yield from _unequal(_labels(value), record["labels"], f"the labels of {at}")
    if "array" in record:
        yield from _unequal(_numbers(value), record["array"], at)
    if "items" in record:
        yield from _unequal(len(value), len(record["items"]), f"len({at})")
        for k, (part, kept) in enumerate(zip(value, record["items"])):
            yield from differences(part, kept, f"{at}[{k}]")
    for name, kept in record.get("attributes", {}).items():
        if hasattr(value, name):
            yield from differences(getattr(value, name), kept, f"{at}.{name}")
        else:
            yield f"{at}.{name} is gone"
    for key, kept in (record.get("keys") or record.get("columns") or {}).items():
        parts = {str(name): part for name, part in value.items()}
        if key not in parts:
            yield f"{at}[{key}] is gone"
        else:
            kept = {"array": kept} if "columns" in record else kept
            yield from differences(parts[key], kept, f"{at}[{key}]")


def _labels(value):
    if isinstance(value, xr.DataArray):
        coords = [[str(name), *_numbers(value[name])] for name in sorted(value.coords)]
        return [str(value.name), list(value.dims), coords, describe(value.attrs)]
    name = str(value.name) if isinstance(value, pd.Series) else None
    return [name, [str(level) for level in value.index.names], _numbers(value.index)]


def _numbers(values):
    """The shape, with sums that depend on the order, or else with a few entries as text."""
    array = np.asarray(values.astype(object) if isinstance(values, pd.Index) else values)
    flat = array.ravel()
    if array.dtype.kind not in "biuf":
        flat = pd.Index(flat, tupleize_cols=False)
        return [list(array.shape), [str(item) for item in [*flat[:2], *flat[2:][-1:]]]]
    finite = np.where(np.isfinite(flat), flat, 0).astype(float)
    sums = np.abs(finite).sum(), finite @ np.sqrt(np.arange(1, len(flat) + 1))
    return [list(array.shape), int((~np.isfinite(flat)).sum()), *map(float, sums)]


def _unequal(found, kept, at):
    if not _same(found, kept):
        yield f"{at} is {found!r}, and was {kept!r}"


def _same(found, kept):
    if isinstance(kept, list):
        return isinstance(found, list) and len(found) == len(kept) and all(map(_same, found, kept))
    if isinstance(kept, float) and isinstance(found, int | float):
        return bool(np.isclose(found, kept, rtol=1e-9, atol=1e-12, equal_nan=True))
    return found == kept
