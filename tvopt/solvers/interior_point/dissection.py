"""Order the unknowns of a wide problem by nested dissection.

METIS cuts the graph of the unknowns in two by a small separator, again and again. Eliminating the
parts before their separator costs n^1.5 on an image or a map, where a band costs n^2.
"""

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.solvers.interior_point.ordering import (
    Ordering,
    chain,
    dense_columns,
    dense_rows,
    without_rows,
)


def dissected(matrix: sp.csr_array, first: Array, real_columns: int) -> Ordering:
    """The `first` columns go first."""
    counts = np.bincount(matrix.indices, minlength=matrix.shape[1])
    first = np.union1d(first, np.flatnonzero(counts == 0))
    border = np.setdiff1d(dense_columns(counts), first)
    border = border[counts[border] > 10 * np.sqrt(matrix.shape[1])]
    long_rows = dense_rows(matrix, border)
    local = without_rows(matrix, long_rows)
    links, order = long_rows[:0], _dissect_between(local, first, border)
    if len(long_rows):
        # Neighbours in that order are near each other, so the links join nothing that is far apart.
        chained = chain(matrix, long_rows, order, border, real_columns)
        matrix, links = chained.matrix, chained.links
        order = _dissect_between(matrix, first, border)
    return Ordering.of(matrix, order, border, links)


def _dissect_between(matrix: sp.csr_array, first: Array, last: Array) -> Array:
    """The `first` columns, then an order of all but the `last` in the graph that they leave."""
    others = np.delete(np.arange(matrix.shape[1]), np.concatenate([first, last]))
    pattern = sp.csr_array(matrix, dtype=bool)
    rest = pattern[:, others]
    return np.concatenate([first, others[dissect(sp.vstack([rest, pattern[:, first].T @ rest]))]])


def dissect(matrix: sp.csr_array) -> Array:
    """An order of the columns with little fill."""
    import pymetis

    pattern = sp.csr_array(matrix, dtype=bool)
    graph = sp.csr_array(pattern.T @ pattern)
    graph.data[graph.indices == np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))] = 0
    graph.eliminate_zeros()
    if not graph.nnz:
        return np.arange(matrix.shape[1])
    index = pymetis.zero_copy_dtype()
    edges = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    # One round of refinement finds separators as good as ten do.
    return np.asarray(pymetis.nested_dissection(edges, options=pymetis.Options(niter=1))[0])
