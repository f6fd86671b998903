"""Order the unknowns of a wide problem by nested dissection.

METIS cuts the graph of the unknowns in two by a small separator, again and again. Eliminating the
parts before their separator costs n^1.5 on an image or a map, where a band costs n^2.
"""

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, inner
from tvopt.solvers.interior_point.front_layout import Fronts
from tvopt.solvers.interior_point.ordering import (
    Ordering,
    chain,
    dense_columns,
    without_long_rows,
)

# A band that takes fewer nanoseconds than this, in all or for each unknown, is simply kept.
LEAST_TO_SEARCH, SEARCH_COST = 3e5, 1200
MOST_PAIRS = 2e8  # Of unknowns that share a row. A larger graph is too costly to form.


def find_fronts(
    matrix: sp.csr_array, band: Ordering, first: Array, real_columns: int, left_out: list[slice]
) -> tuple[Ordering, Fronts] | None:
    """Fronts that are cheaper than `band`, if there are any. The `first` columns go first."""
    if band.cost < max(LEAST_TO_SEARCH, SEARCH_COST * min(matrix.shape)):
        return None
    counts = np.diff(band.matrix.indptr).astype(float)
    # If the rows fill the band, or only many chains widen it, no order does much better.
    chains = len(np.unique(band.links))
    filled = band.operations <= 3 * inner(counts, counts) or band.spans.max() <= 4 * chains
    if filled or inner(counts, counts) > MOST_PAIRS:
        ordering, order = band, np.argsort(band.place)
    else:
        ordering = _dissected(matrix, first, real_columns)
        order = np.argsort(ordering.place)
    taken = np.ones(ordering.matrix.shape[0], bool)
    for rows in left_out:
        taken[rows] = False
    fronts = Fronts(ordering.matrix, order, taken)
    return (ordering, fronts) if fronts.cost < band.cost else None


def _dissected(matrix: sp.csr_array, first: Array, real_columns: int) -> Ordering:
    counts = np.bincount(matrix.indices, minlength=matrix.shape[1])
    first = np.union1d(first, np.flatnonzero(counts == 0))
    border = np.setdiff1d(dense_columns(counts), first)
    border = border[counts[border] > 10 * np.sqrt(matrix.shape[1])]
    local, long_rows = without_long_rows(matrix, border)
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
