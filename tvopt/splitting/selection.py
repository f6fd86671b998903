"""Some of the entries of an array: a block's part of a variable, or its rows of a term."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from tvopt.arrays import Array, Shape, collapse
from tvopt.arrays.lazy import sliced


@dataclass(frozen=True, eq=False)
class Entries:
    """Some entries of an array of `shape`: a slice on each axis, or sorted flat indices."""

    shape: Shape
    key: tuple[slice, ...] | Array

    @property
    def local_shape(self) -> Shape:
        if isinstance(self.key, tuple):
            return tuple(part.stop - part.start for part in self.key)
        return self.key.shape

    @classmethod
    def whole(cls, shape: Shape) -> "Entries":
        return cls(shape, tuple(slice(0, length) for length in shape))

    @property
    def size(self) -> int:
        return prod(self.local_shape)

    @property
    def indices(self) -> Array:
        """The flat index of each entry in the whole array."""
        if not isinstance(self.key, tuple):
            return self.key.ravel()
        flat = np.zeros((), np.int64)
        for part, length in zip(self.key, self.shape):
            flat = flat[..., None] * length + np.arange(part.start, part.stop)
        return flat.ravel()

    def take(self, values: Array) -> Array:
        """The selected part of `values`, which broadcast to `shape`."""
        if values.size == 1:
            return values.reshape(())
        if isinstance(self.key, tuple):
            return sliced(values, self.key, self.shape)
        return collapse(np.broadcast_to(values, self.shape)[np.unravel_index(self.key, self.shape)])

    def pick(self, values: Array) -> Array:
        """The selected part of an array of the full `shape`."""
        return values[self.key] if isinstance(self.key, tuple) else values.reshape(-1)[self.key]

    def __and__(self, other: "Entries") -> "Entries":
        if isinstance(self.key, tuple) and isinstance(other.key, tuple):
            starts = [max(a.start, b.start) for a, b in zip(self.key, other.key)]
            stops = [min(a.stop, b.stop) for a, b in zip(self.key, other.key)]
            return Entries(self.shape, tuple(map(slice, starts, map(max, starts, stops))))
        return Entries(self.shape, np.intersect1d(self.indices, other.indices, True))

    def common(self, other: "Entries") -> tuple[Array, Array]:
        """The flat places of the entries that both select, in this one and in the other."""
        both = self & other
        return self._places(both), other._places(both)

    def locate(self, part: "Entries") -> tuple[Any, ...]:
        """The index of some of these entries, in an array of `local_shape`."""
        if isinstance(self.key, tuple) and isinstance(part.key, tuple):
            pairs = zip(self.key, part.key)
            return tuple(slice(b.start - a.start, b.stop - a.start) for a, b in pairs)
        return np.unravel_index(self._places(part), self.local_shape)

    def _places(self, part: "Entries") -> Array:
        if isinstance(self.key, tuple) and isinstance(part.key, tuple):
            return Entries(self.local_shape, self.locate(part)).indices
        return np.searchsorted(self.indices, part.indices)
