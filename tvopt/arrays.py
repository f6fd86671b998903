"""Arrays that stand for a larger one by broadcasting, so that a scalar weight stays a scalar."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]


def compact(values: Any) -> Array:
    """Return `values` with every broadcast axis cut to length one. No data is read."""
    array = np.asarray(values)
    if array.ndim == 0 or array.size == 0:
        return array
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def collapse(values: Array) -> Array:
    """Return `values` with every axis along which it is constant cut to length one."""
    array = compact(values)
    for axis, length in enumerate(array.shape):
        if length < 2:
            continue
        first = array.take([0], axis)
        if (array.take([-1], axis) == first).all() and (array == first).all():
            array = first
    return array


def spread(values: Any, shape: Shape) -> Array:
    """Return `values` broadcast to `shape`, flat and contiguous."""
    return np.broadcast_to(values, shape).ravel()


def same(first: Array, second: Array) -> bool:
    """Whether two arrays are equal after broadcasting."""
    return first is second or bool(np.all(first == second))
