"""A cvxpy constant whose data stays on disk."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.expressions.leaf import Leaf

from tvopt.arrays import Array
from tvopt.arrays.lazy import Lazy, is_stored, lazy


class LazyConstant(cp.Constant):
    """The compiler passes `data` on unread. cvxpy itself sees `value`, which reads it all."""

    def __init__(self, data: Lazy) -> None:
        self.__dict__ = vars(cp.Constant(0.0))  # Its empty caches, without its copy of the data.
        Leaf.__init__(self, data.shape)
        self.data = data

    @cached_property
    def value(self) -> Array:
        """Kept once read: cvxpy tells constants apart by the identity of their values."""
        return np.asarray(self.data, float)

    def name(self) -> str:
        return "data"

    def is_complex(self) -> bool:
        return False

    def is_imag(self) -> bool:
        return False

    def is_nonneg(self) -> bool:
        return bool(self.data.min() >= 0)

    def is_nonpos(self) -> bool:
        return bool(self.data.max() <= 0)


def stored(values: Any) -> Any:
    """Let a memory-mapped, Dask or Zarr array into a cvxpy expression without reading it.

    `"consensus"` then reads it block by block. Any other value is returned as it is.
    """
    return LazyConstant(lazy(values)) if is_stored(values) else values
