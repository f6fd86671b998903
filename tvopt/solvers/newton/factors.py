"""Factor positive semidefinite matrices, whatever their rank and their units."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from tvopt.arrays import Array

Solve = Callable[[Array], Array]

# The share of its diagonal that makes a singular matrix definite. Conjugate gradients undo it.
SHIFT, SPARSE_SHIFT = 1e-10, 1e-13
NARROW = 3  # A band's mean width, over the square root of its length.


def shifted(matrices: Array) -> Array:
    """A matrix, or a stack of them, made definite wherever its diagonal is not zero."""
    return matrices * (1 + SHIFT * np.eye(matrices.shape[-1]))


def positive(diagonal: Array) -> Array:
    """A diagonal with ones for the unknowns that have no curvature at all."""
    return np.where(diagonal > 1e-290, diagonal, 1.0)


def inverse_roots(matrices: Array) -> Array:
    """For each matrix H of a stack, an R with R' R = H^-1."""
    size = matrices.shape[-1]
    unit = np.sqrt(positive(np.einsum("nii->ni", matrices)))
    scaled = matrices / unit[:, :, None] / unit[:, None, :]
    scaled[:, range(size), range(size)] = 1 + SHIFT
    return invert_lower(np.linalg.cholesky(scaled)) / unit[:, None, :]


def invert_lower(lower: Array) -> Array:
    """Invert a triangular matrix, or a stack of them, in place and by halves.

    SciPy has a routine, but its BLAS has threads of its own, which fight NumPy's for the cores.
    """
    half = lower.shape[-1] // 2
    if half < 6:
        lower[...] = np.tril(np.linalg.inv(lower))
        return lower
    top, bottom = invert_lower(lower[..., :half, :half]), invert_lower(lower[..., half:, half:])
    lower[..., half:, :half] = -(bottom @ lower[..., half:, :half] @ top)
    return lower


def factors_sparsely(matrix: sp.sparray) -> bool:
    """Whether the pattern, less a few dense columns, has as narrow a band as a planar graph."""
    pattern, side = sp.csr_array(matrix), np.sqrt(matrix.shape[0])
    thin = np.diff(pattern.indptr) <= 10 * side
    if thin.sum() < 2:
        return True
    pattern = pattern[thin][:, thin]
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    rows, columns = pattern.nonzero()
    return bool(np.abs(place[rows] - place[columns]).sum() <= NARROW * side * len(rows))


def sparse_solver(matrix: sp.sparray) -> Solve:
    diagonal = matrix.diagonal()
    definite = sp.csc_array(
        matrix + sp.diags_array(positive(diagonal) * (1 + SPARSE_SHIFT) - diagonal)
    )
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    solve: Solve = splu(definite, "MMD_AT_PLUS_A", **symmetric).solve
    return solve


def common_basis(first: Array, second: Array, earlier: Array | None) -> Array:
    """A V that makes both V' first V and V' second V diagonal: `earlier`, if it still does."""
    first, second = (m / (np.trace(m) or 1.0) for m in (first, second))
    if earlier is not None and earlier.shape == first.shape:
        forms = [earlier.T @ matrix @ earlier for matrix in (shifted(first + second), second)]
        unit = np.sqrt(positive(np.diag(forms[0])))
        rest = (np.triu(form, 1) / unit / unit[:, None] for form in forms)
        if all(np.abs(part).max() <= 10 * SHIFT for part in rest):
            return earlier
    root = inverse_roots((first + second)[None])[0]
    return root.T @ np.linalg.eigh(root @ second @ root.T)[1]
