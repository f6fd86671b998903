"""Weighted sums of the steps of an array on disk, such as its yearly means."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from tvopt.arrays.lazy import Lazy, spread


class WeightedSums(Lazy):
    """A matrix applied along the first axis. Some of its rows read only the steps they weigh."""

    def __init__(self, matrix: Any, values: Lazy) -> None:
        self._matrix, self._values = sp.csr_array(matrix), values
        self.shape = matrix.shape[0], *values.shape[1:]

    def _sliced(self, key: tuple[slice, ...]) -> Lazy:
        return WeightedSums(self._matrix[key[0]], self._values[slice(None), *key[1:]])

    def _read(self) -> NDArray[Any]:
        if not self._matrix.nnz or not self.size:
            return np.zeros(self.shape)
        read = slice(int(self._matrix.indices.min()), int(self._matrix.indices.max()) + 1)
        sums = spread(partial(_sums, self._matrix[:, read].tocsc()), self._values[read])
        return sum(sums, np.zeros(())).reshape(self.shape)


def _sums(matrix: sp.csc_array, part: Lazy, start: int) -> NDArray[Any]:
    total = np.zeros((matrix.shape[0], prod(part.shape[1:])))
    for slab in part.slabs():
        weights = matrix[:, start : start + len(slab)]
        rows = np.unique(weights.indices)
        total[rows] += weights[rows] @ slab.reshape(len(slab), -1)
        start += len(slab)
    return total
