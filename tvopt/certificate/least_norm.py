"""The smallest change that removes a residual: solve B'u = rhs for the shortest u."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from tvopt.arrays import Array, inner

Map = Callable[[Array], Array]

DAMPING = 1e-13  # Of the diagonal. Conjugate gradients find the directions that are flatter still.
PLAIN_STEPS, FACTORED_STEPS = 200, 60
MOST_PRODUCTS, MOST_OPERATIONS = 1e8, 1e10
MOST_DENSE = 3000
FEW_LONG_ROWS, LONG_ROW = 20, 200


def least_norm(
    matrix: sp.csr_array, rhs: Array, allowed: Array, squeeze: Map | None = None
) -> tuple[Array, bool]:
    """Return u with |B'u - rhs| <= allowed or as near as can be, and whether B was factorised.

    B is `matrix`, followed by the symmetric map `squeeze` if there is one.
    """
    norms = np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))
    scale = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
    matrix = sp.csr_array((matrix.data * scale[matrix.indices], matrix.indices, matrix.indptr),
                          matrix.shape)  # fmt: skip
    system = _System(matrix, squeeze or (lambda u: u), rhs * scale, allowed * scale)

    lengths = np.diff(matrix.indptr)
    few = np.count_nonzero(lengths > LONG_ROW) <= FEW_LONG_ROWS < len(lengths)
    short = matrix[lengths <= LONG_ROW] if few and lengths.max() > LONG_ROW else matrix
    operations = np.inf
    if (product := _gram(short)) is not None:
        gram = sp.csr_array(product + DAMPING * sp.eye_array(len(rhs)))
        order, heights = envelope_order(gram)
        operations = float(np.sum(heights**2))
    if operations > max(PLAIN_STEPS * matrix.nnz, 1e7):
        u, done = system.solve(np.copy, PLAIN_STEPS)
        if done or operations > MOST_OPERATIONS:
            return u, done
    try:
        factor = factorise(gram[order][:, order])
    except RuntimeError:  # Singular in floating point.
        return system.solve(np.copy, PLAIN_STEPS)[0], True

    def precondition(residual: Array) -> Array:
        out = np.empty(len(residual))
        out[order] = factor.solve(residual[order])
        return out

    return system.solve(precondition, FACTORED_STEPS)[0], True


def _gram(matrix: sp.csr_array) -> sp.csr_array | None:
    """B'B, if it is within reach. BLAS reaches a thousand times further with a full matrix."""
    products = np.sum(np.diff(matrix.indptr) ** 2.0)
    if 4 * matrix.nnz >= matrix.shape[0] * matrix.shape[1] and products <= 1e3 * MOST_PRODUCTS:
        full = matrix.toarray()
        return sp.csr_array(full.T @ full) if matrix.shape[1] <= MOST_DENSE else None
    return sp.csr_array(matrix.T @ matrix) if products <= MOST_PRODUCTS else None


def envelope_order(pattern: sp.csr_array) -> tuple[Array, Array]:
    """An order for a symmetric matrix with a full diagonal, and its factor's column heights."""
    size, degrees = pattern.shape[0], np.diff(pattern.indptr)
    is_dense = degrees > max(10 * np.median(degrees), np.sqrt(size))
    sparse = np.flatnonzero(~is_dense)
    banded = reverse_cuthill_mckee(pattern[sparse][:, sparse], symmetric_mode=True)
    order = np.concatenate([sparse[banded], np.flatnonzero(is_dense)])
    pattern = pattern[order][:, order]
    firsts = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return order, np.cumsum(np.bincount(firsts, minlength=size)) - np.arange(size, dtype=float)


def factorise(matrix: sp.csr_array) -> "sp.linalg.SuperLU":
    """Factorise a positive definite matrix in the order given."""
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(sp.csc_array(matrix), "NATURAL", **symmetric)


class _System:
    def __init__(self, matrix: sp.csr_array, squeeze: Map, rhs: Array, allowed: Array) -> None:
        self.matrix, self.adjoint, self.squeeze = matrix, matrix.T, squeeze
        self.rhs, self.allowed = rhs, np.where(allowed > 0, allowed, np.inf)

    def solve(self, precondition: Map, steps: int) -> tuple[Array, bool]:
        """Craig's method: it updates u itself, so its accuracy is not that of B'B."""
        u, residual = np.zeros(self.matrix.shape[0]), self.rhs.copy()
        direction = precondition(residual)
        energy, best, least = inner(residual, direction), u, np.inf
        for _ in range(steps):
            move = self.squeeze(self.matrix @ direction)
            length = energy / inner(move, move)
            if not np.isfinite(length):
                break
            u = u + length * move
            residual -= length * (self.adjoint @ self.squeeze(move))
            excess = np.abs(residual) / self.allowed
            if excess.max() <= 1:
                return u, True
            if (error := inner(excess, excess)) < least:
                best, least = u, error
            turned = precondition(residual)
            energy, before = inner(residual, turned), energy
            direction = turned + energy / before * direction
        return best, False
