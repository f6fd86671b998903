"""Changes of basis that diagonalise a symmetric matrix along one axis of an array."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy import fft, fftpack

from tvopt.arrays import Array

SHORTEST_FAST = 128  # Below this length a dense product beats a fast transform.
LONGEST_DENSE = 2048

Transform = Callable[..., Array]

# Cosines diagonalise differences on a line. Fourier's basis does so on a ring, and fftpack's
# form of it is real.
_FAST: list[tuple[Transform, Transform]] = [
    (partial(fft.dct, norm="ortho"), partial(fft.idct, norm="ortho")),
    (fftpack.rfft, fftpack.irfft),
]


@dataclass(frozen=True, eq=False)
class Basis:
    """Acts on flat arrays whose axis has `after` entries behind it, and may overwrite them."""

    values: Array
    """The eigenvalues."""

    after: int
    vectors: Array | None = None
    fast: tuple[Transform, Transform] | None = None

    @classmethod
    def of(cls, matrix: sp.csr_array, after: int) -> "Basis":
        if matrix.shape[0] >= SHORTEST_FAST and (found := _fast_basis(matrix, after)):
            return found
        values, vectors = np.linalg.eigh(matrix.toarray())
        return cls(np.maximum(values, 0), after, vectors)

    def astype(self, dtype: type) -> "Basis":
        return self if self.vectors is None else replace(self, vectors=self.vectors.astype(dtype))

    def transform(self, array: Array, inverse: bool) -> Array:
        array = array.reshape(-1, len(self.values), self.after)
        if self.fast:
            return self.fast[inverse](array, axis=1, overwrite_x=True).reshape(-1)
        assert self.vectors is not None
        matrix = self.vectors.T if inverse else self.vectors
        return (array[..., 0] @ matrix if self.after == 1 else matrix.T @ array).reshape(-1)


def _fast_basis(matrix: sp.csr_array, after: int) -> Basis | None:
    """A fast transform that diagonalises the matrix, as shown on a random vector."""
    ones, probe = np.ones(matrix.shape[0]), np.random.default_rng(0).normal(size=matrix.shape[0])
    for forward, inverse in _FAST:
        values, image = (forward(matrix @ inverse(modes)) for modes in (ones, probe))
        if np.abs(image - values * probe).max() <= 1e-10 * np.abs(values).max():
            return Basis(np.maximum(values, 0), after, fast=(forward, inverse))
    return None
