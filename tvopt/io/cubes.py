"""Gridded data: NetCDF, Zarr and NumPy arrays of three axes or more. Values are read lazily."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from tvopt.errors import InputError, optional_module, unknown_name
from tvopt.io.limits import check_limit


def open_cube(path: Path) -> Any:
    xarray = optional_module("xarray", "xarray", "Reading NetCDF or Zarr")
    if path.is_dir():
        optional_module("zarr", "xarray", "Reading Zarr")
        dataset = xarray.open_zarr(
            path, consolidated=False, chunks={} if find_spec("dask") else None
        )
    else:
        dataset = xarray.open_dataset(path)
    for variable in dataset.data_vars.values():
        check_limit(str(path), "cube cells", variable.size)
    return dataset


def array_cube(array: np.ndarray, source: str) -> Any:
    xarray = optional_module("xarray", "xarray", "Reading an array of three axes")
    check_limit(source, "cube cells", array.size)
    return xarray.Dataset(
        {"values": (("time", *(f"axis_{k}" for k in range(1, array.ndim))), array)}
    )


def choose_variable(dataset: Any, name: str | None, source: str) -> Any:
    """The variable of that name, or the only one that could be data."""
    names = {str(key): key for key in dataset.data_vars}
    if name is not None:
        matches = [key for text, key in names.items() if text.casefold() == name.strip().casefold()]
        if name not in names and len(matches) != 1:
            raise unknown_name("variable", name, names)
        return dataset[names.get(name, matches[0])]
    fitting = [
        key
        for text, key in names.items()
        if dataset[key].ndim
        and dataset[key].dtype.kind in "fiu"
        and not re.search("_(bnds|bounds)$", text)
    ]
    most = max((dataset[key].ndim for key in fitting), default=0)
    fitting = [key for key in fitting if dataset[key].ndim == most]
    if len(fitting) != 1:
        raise InputError(
            f"Choose a variable of {source} with --column: {', '.join(map(str, fitting or names))}."
        )
    return dataset[fitting[0]]
