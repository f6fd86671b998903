"""What every linear map can do."""

from abc import ABC, abstractmethod
from math import prod

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape

Triplets = tuple[Array, Array, Array]


class Operator(ABC):
    """A linear map from `columns` numbers to an array of `shape`. Arrays are read in C order."""

    shape: Shape
    columns: int

    @property
    def rows(self) -> int:
        return prod(self.shape)

    @property
    @abstractmethod
    def entries(self) -> int:
        """An estimate of the matrix's non-zeros, without forming it. Zero only for a zero map."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return a new array A x, of `shape`."""

    @abstractmethod
    def adjoint(self, v: Array) -> Array:
        """Return a new flat array A' v, for v of `shape`."""

    @abstractmethod
    def to_sparse(self) -> sp.csr_array:
        """Return the matrix, which the caller must not change."""

    @abstractmethod
    def equals(self, other: "Operator") -> bool:
        """Whether `other` is the same map, stored in the same way."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for `explain`."""

    def triplets(self) -> Triplets:
        """Return rows, columns and values. Repeated positions add up."""
        matrix = self.to_sparse()
        return np.repeat(np.arange(self.rows), np.diff(matrix.indptr)), matrix.indices, matrix.data
