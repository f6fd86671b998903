"""Gridded data: NetCDF, Zarr and NumPy arrays of three axes or more. Values are read lazily."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tvopt.errors import InputError, listed, optional_module, unknown_name
from tvopt.io.chunks import as_chunks, can_stream
from tvopt.io.cube_gaps import declare_default_fills
from tvopt.io.limits import check_limit

# CF attributes that name the variables which only describe another.
_POINTERS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_DESCRIPTIVE = re.compile(
    r"(?i).*_(bnds|bounds?|qc|flags?)|crs|(x|nav_)?(lat|latitude|lon|long|longitude)|datesec|tflag"
)


def open_cube(path: Path, group: str | None = None) -> Any:
    """A Dataset, with what xarray can decode decoded. A bare Zarr array comes as an array."""
    xarray = optional_module("xarray", "xarray", "Reading NetCDF or Zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        if path.is_dir():
            raw = _open_zarr(path, group)
            if not isinstance(raw, xarray.Dataset):
                return raw
        else:
            raw = _open_netcdf(path, group)
        for variable in raw.variables.values():
            check_limit(str(path), "cube cells", variable.size)
        return _decoded(raw, netcdf=not path.is_dir())


def _open_netcdf(path: Path, group: str | None) -> Any:
    import xarray as xr

    def within(node: Any) -> list[str]:
        return [node.path, *(name for child in node.groups.values() for name in within(child))]

    with optional_module("netCDF4", "xarray", "Reading NetCDF").Dataset(path) as file:
        names = within(file)
    options: dict[str, Any] = {"engine": "netcdf4", "decode_cf": False}
    groups = {
        name: xr.open_dataset(path, group=name.strip("/") or None, **options) for name in names
    }
    return _choose_group(groups, group, str(path))


def _open_zarr(path: Path, group: str | None) -> Any:
    import xarray as xr

    zarr = optional_module("zarr", "xarray", "Reading Zarr")
    store = zarr.open(path, mode="r")
    if isinstance(store, zarr.Array):
        named = _axes_of(store)
        check_limit(str(path), "cube cells", store.size)
        if store.ndim < 3 and not named:
            return store[...]
        return _plain_arrays({"values": store}, named)
    groups = {"/": store} | {
        f"/{name}": member
        for name, member in store.members(max_depth=None)
        if isinstance(member, zarr.Group)
    }

    def opened(name: str) -> Any:
        arrays = dict(groups[name].arrays())
        if not all(_axes_of(array) or not array.ndim for array in arrays.values()):
            return _plain_arrays(arrays)
        chunks: Any = {} if can_stream() else None
        return xr.open_zarr(path, name, consolidated=False, chunks=chunks, decode_cf=False)

    return _choose_group({name: opened(name) for name in groups}, group, str(path))


def _axes_of(array: Any) -> Any:
    named = getattr(array.metadata, "dimension_names", None)
    return named if named and all(named) else array.attrs.get("_ARRAY_DIMENSIONS")


def _plain_arrays(arrays: dict[str, Any], axes: Any = None) -> Any:
    """Time is the first axis of the largest. Arrays that do not fit its shape are left out."""
    import xarray as xr

    largest = max(arrays.values(), key=lambda array: array.size)
    names = list(axes or ("time", *(f"axis_{k}" for k in range(1, largest.ndim))))
    variables = {}
    for name, array in arrays.items():
        if array.shape == largest.shape[: array.ndim]:
            values = as_chunks(array, array.chunks) if can_stream() else array[...]
            attributes = {k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"}
            variables[name] = (names[: array.ndim], values, attributes)
    return xr.Dataset(variables)


def _choose_group(groups: dict[str, Any], name: str | None, source: str) -> Any:
    filled = [key for key, data in groups.items() if any(v.ndim for v in data.data_vars.values())]
    if name is not None and (name := f"/{name.strip('/')}") not in groups:
        raise unknown_name("group", name, groups)
    if name is None and len(filled) > 1 and "/" not in filled:
        raise InputError(
            f"{source} has data in the groups {listed(filled)}. Choose one with --sheet."
        )
    chosen, root = groups[name or (filled or ["/"])[0]], groups["/"]
    shared = [dim for dim in chosen.dims if dim in root.coords and dim not in chosen.coords]
    return chosen.assign_coords({dim: root[dim].variable for dim in shared})


def _decoded(raw: Any, netcdf: bool) -> Any:
    """Times in units that xarray refuses, such as months, stay numbers for `cube_times`."""
    import xarray as xr

    if netcdf:
        declare_default_fills(raw)
    hidden = {}
    for name, variable in raw.variables.items():
        for key in ("bounds", "coordinates", "calendar"):  # xarray takes them for text.
            if not isinstance(variable.attrs.get(key, ""), str):
                variable.attrs[key] = str(variable.attrs[key])
        if "since" in str(variable.attrs.get("units", "")):
            try:
                xr.decode_cf(xr.Dataset({"trial": variable.to_base_variable()})).load()
            except (ValueError, TypeError, OverflowError, KeyError):
                hidden[name] = variable.attrs.pop("units")
    # Hours of sunshine are data, and no duration.
    dataset = xr.decode_cf(raw, decode_timedelta={name: name in raw.dims for name in raw.variables})
    for name, variable in dataset.variables.items():
        variable.attrs |= {"units": hidden[name]} if name in hidden else {}
        if variable.encoding.get("missing_value") is not None:
            variable.encoding.pop("_FillValue", None)  # xarray cannot write two that differ.
    return dataset


def array_cube(array: np.ndarray, source: str) -> Any:
    xarray = optional_module("xarray", "xarray", "Reading an array of three axes")
    check_limit(source, "cube cells", array.size)
    return xarray.Dataset(
        {"values": (("time", *(f"axis_{k}" for k in range(1, array.ndim))), array)}
    )


def described_by(variable: Any, pointers: tuple[str, ...] = _POINTERS) -> list[str]:
    """The names of the variables that hold this one's bounds, projection and the like."""
    found = {**variable.encoding, **variable.attrs}
    return [word.rstrip(":") for key in pointers for word in str(found.get(key, "")).split()]


def choose_variable(dataset: Any, name: str | None, source: str, time: Any = None) -> Any:
    """The variable of that name, or the only one that could be data along the axis `time`."""
    names = {str(key): key for key in dataset.data_vars}
    if name is not None:
        every = {str(key): key for key in dataset.variables} | names
        matches = [key for text, key in every.items() if text.casefold() == name.strip().casefold()]
        if name not in every and len(matches) != 1:
            if "," not in name:
                raise unknown_name("variable", name, names)
            parts = [choose_variable(dataset, part.strip(), source) for part in name.split(",")]
            return dataset[[part.name for part in parts]].to_dataarray("variable", "values")
        chosen = dataset[every[name] if name in every else matches[0]]
        if not chosen.ndim or chosen.dtype.kind not in "fiub" or not chosen.size:
            raise InputError(f"{name!r} of {source} is not a series of numbers. Choose another.")
        return chosen
    described = {word for variable in dataset.variables.values() for word in described_by(variable)}
    fitting = [v for v in dataset.data_vars.values() if v.ndim and v.size and v.dtype.kind in "fiu"]
    for suits in (
        lambda v: v.name not in described and not _DESCRIPTIVE.fullmatch(str(v.name)),
        lambda v: time in v.dims,
        lambda v: "flag_meanings" not in v.attrs,
    ):
        fitting = list(filter(suits, fitting)) or fitting
    axes = [sum(length > 1 for length in variable.shape) for variable in fitting]
    fitting = [variable for variable, count in zip(fitting, axes) if count == max(axes)]
    if len(fitting) != 1:
        choices = [str(v.name) for v in fitting] or list(map(str, dataset.variables))
        raise InputError(
            f"Choose a variable of {source} with --column: {listed(choices, str) or 'it has none'}."
        )
    return fitting[0]
