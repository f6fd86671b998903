"""Write x' P x as a weighted sum of squares, with no eigenvalue solve."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tvopt.arrays import Array, collapse
from tvopt.kernels.semidefinite import factor_semidefinite
from tvopt.operators.matrices import Matrix

MOST_OPERATIONS = 2e10
ROUNDING = 1e-13


def square_root(form: Matrix) -> tuple[sp.csr_array, Array] | None:
    """Return R and w with P = R' diag(w) R, or None if P is indefinite or its band too wide."""
    symmetric = sp.csr_array(form)
    symmetric = sp.csr_array((symmetric + symmetric.T) / 2)
    symmetric.eliminate_zeros()
    root = _edges(symmetric) or _cholesky(symmetric)
    if root is None:
        return None
    rows, weights = root
    used = weights > 0
    return rows[used], collapse(weights[used])


def _edges(form: sp.csr_array) -> tuple[sp.csr_array, Array] | None:
    """A diagonally dominant form, such as a Laplacian, is a square for each edge and node."""
    diagonal, edges = form.diagonal(), sp.triu(form, 1, "coo")
    spare = 2 * diagonal - abs(form).sum(axis=1)
    if np.any(spare < -ROUNDING * np.abs(diagonal)):
        return None
    numbers = np.tile(np.arange(edges.nnz), 2)
    signs = np.concatenate([np.ones(edges.nnz), np.sign(edges.data)])
    ends = np.concatenate([edges.row, edges.col])
    incidence = sp.csr_array((signs, (numbers, ends)), (edges.nnz, len(diagonal)))
    weights = np.concatenate([np.abs(edges.data), spare * (spare > ROUNDING * diagonal)])
    return sp.vstack([incidence, sp.eye_array(len(diagonal))], "csr"), weights


def _cholesky(form: sp.csr_array) -> tuple[sp.csr_array, Array] | None:
    size, entries = form.shape[0], form.tocoo()
    places = [np.arange(size), np.argsort(reverse_cuthill_mckee(form, symmetric_mode=True))]
    widths = [int(np.abs(place[entries.row] - place[entries.col]).max()) + 1 for place in places]
    place, width = places[np.argmin(widths)], min(widths)
    if size * width**2 > MOST_OPERATIONS:
        return None
    rows, columns = place[entries.row], place[entries.col]
    upper = rows <= columns
    band = np.zeros((size, width))
    band[rows[upper], (columns - rows)[upper]] = entries.data[upper]
    pivots = factor_semidefinite(band, ROUNDING)

    root = sp.csr_array(sp.dia_array((band.T, -np.arange(width)), (size, size)).T)[:, place]
    rows = root.toarray() if 8 * root.nnz > size**2 else root
    error = abs(rows.T @ (sp.diags_array(pivots) @ rows) - form).max()
    return (root, pivots) if error <= 1e3 * ROUNDING * abs(form).max() else None
