"""Arrays that stand for a larger one by broadcasting, so that a scalar weight stays a scalar."""

from math import isfinite
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from tvopt.arrays.lazy import Lazy

Array = NDArray[Any]
Shape = tuple[int, ...]


def as_array(values: Any, dtype: Any = None) -> Array:
    """`np.asarray`, except that a lazy array stays unread and stands in for a real one."""
    if type(values) is not np.ndarray and isinstance(values, Lazy):
        return cast(
            Array, values if dtype is None or values.dtype == dtype else values.astype(dtype)
        )
    return np.asarray(values, dtype)


def compact(values: Any) -> Array:
    """Return `values` with every broadcast axis cut to length one. No data is read."""
    array = as_array(values)
    if array.size <= 1 or isinstance(array, Lazy) or all(array.strides):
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
    whole = values if getattr(values, "shape", None) == shape else np.broadcast_to(values, shape)
    return np.ravel(whole)


def flat(values: Array, shape: Shape) -> Array:
    """One value if all are alike, or else one for each row, as the kernels take them."""
    values = collapse(np.asarray(values))
    return np.require(
        values.ravel() if values.size == 1 else spread(values, shape), float, ["C", "W"]
    )


def is_finite(values: Array) -> bool:
    """With no copy of a large array, and no reduction of a single number."""
    if not values.ndim:
        return isfinite(values)
    return isfinite(values.min()) and isfinite(values.max())


def same(first: Array, second: Array) -> bool:
    """Whether two arrays are equal after broadcasting."""
    return first is second or bool(np.all(first == second))


def inner(first: Array, second: Array) -> float:
    """The inner product of two vectors. BLAS would leave its threads spinning on our cores."""
    return np.float64(np.einsum("i,i", first, second))
