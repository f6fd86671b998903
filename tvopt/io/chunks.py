"""Large arrays as xarray streams them, in chunks. That takes Dask, which only xarray imports."""

from importlib.util import find_spec
from math import prod
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays import lazy as lazy_arrays
from tvopt.arrays.lazy import Lazy


def can_stream() -> bool:
    return find_spec("dask") is not None


def as_chunks(values: Any, chunks: tuple[int, ...], **options: Any) -> Any:
    import xarray as xr

    manager = xr.namedarray.parallelcompat.guess_chunkmanager("dask")
    return manager.from_array(values, chunks=chunks, **options)


def left_on_disk(variable: Any) -> Any:
    """A large variable of a file in chunks of about a slab, each made of the file's own."""
    if variable.size <= lazy_arrays.LARGE or variable.chunks is not None or not can_stream():
        return variable
    own = variable.encoding.get("preferred_chunks") or {variable.dims[0]: 1}
    chunks = {dim: min(own.get(dim, length), length) for dim, length in variable.sizes.items()}
    for dim in reversed(variable.dims):
        more = max(lazy_arrays.SLAB // prod(chunks.values()), 1)
        chunks[dim] = min(more * chunks[dim], variable.sizes[dim])
    return variable.chunk(chunks)


def for_writing(values: Lazy) -> Any:
    """What xarray can write a slab at a time. Without Dask, the values themselves."""
    if not can_stream():
        return np.asarray(values)
    chunks = min(values.steps()[0].stop, len(values)), *values.shape[1:]
    return as_chunks(_Slabs(values), chunks, name=False, meta=np.empty((0,) * values.ndim))


class _Slabs:
    """A lazy array whose slices are read."""

    def __init__(self, values: Lazy) -> None:
        self._values, self.shape, self.ndim = values, values.shape, values.ndim
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Array:
        return np.asarray(self._values[key], float)
