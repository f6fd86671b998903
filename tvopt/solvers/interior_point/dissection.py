"""Order the unknowns of a wide problem by nested dissection, and lay out its fronts.

METIS cuts the graph of the unknowns in two by a small separator, again and again. Eliminating the
parts before their separator costs n^1.5 on an image or a map, where a band costs n^2.
"""

import heapq
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.kernels import elimination_tree
from tvopt.kernels.elimination_tree import Pattern
from tvopt.kernels.front_givens import Storage, Tree
from tvopt.solvers.interior_point.ordering import (
    LEAST_STRETCH,
    Ordering,
    chain,
    dense_columns,
    without_long_rows,
)

MOST_TIES = 4e8  # Entries of R. Beyond this, even counting them takes seconds.
# A band that takes fewer nanoseconds than this, in all or for each unknown, is simply kept.
LEAST_TO_SEARCH, SEARCH_COST = 3e5, 500
LEAST_TO_SPLIT = 1e6  # Nanoseconds, below which a second thread does not pay for its waking.


def find_fronts(
    matrix: sp.csr_array, band: Ordering, first: Array, real_columns: int, left_out: list[slice]
) -> "tuple[Ordering, Fronts] | None":
    """Fronts that are cheaper than `band`, if there are any. The `first` columns go first."""
    if band.cost < max(LEAST_TO_SEARCH, SEARCH_COST * matrix.shape[1]):
        return None
    counts = np.diff(band.matrix.indptr).astype(float)
    if band.operations <= 3 * counts @ counts:  # The rows fill the band, so no order does better.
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
    border = np.setdiff1d(dense_columns(matrix), first)
    border = border[counts[border] > 10 * np.sqrt(matrix.shape[1])]
    local, long_rows = without_long_rows(matrix, border)
    links, order = long_rows[:0], _dissect_between(local, first, border)
    if len(long_rows):
        # Neighbours in that order are near each other, so the links join nothing that is far apart.
        chained = chain(matrix, long_rows, order, border, real_columns, LEAST_STRETCH)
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


@dataclass(frozen=True, eq=False)
class FrontLayout:
    """Where every row of every front is. It depends on the matrix alone."""

    matrix: sp.csr_array
    tree: Tree
    storage: Storage
    room: int
    """The length of the buffer that holds the matrix's entries, R, and the rows handed on."""

    lanes: list[Array]
    """Sets of fronts that share nothing."""

    top: Array
    """The fronts above the lanes."""

    on_right: Array
    """Whether each column is a pivot of the second lane."""

    births: Array
    """How many fronts start each column from its prior, which they must share."""


class Fronts:
    """The elimination tree of a matrix in a given order, with what one factorisation costs."""

    def __init__(self, matrix: sp.csr_array, order: Array, taken: Array) -> None:
        """Only the rows that are `taken` count."""
        self.matrix, self.cost, self.width, self.memory = matrix, np.inf, 0, np.inf
        self._taken = np.flatnonzero(taken & (np.diff(matrix.indptr) > 0))
        self._by_column = sp.csc_array(matrix[self._taken])
        place = np.argsort(order).astype(np.int32)
        rows = matrix[self._taken]
        first = np.minimum.reduceat(place[rows.indices], rows.indptr[:-1])
        parent, ties = elimination_tree.column_tree(self._pattern(order), first, MOST_TIES)
        if not len(parent):
            return
        rows_at = np.bincount(first, minlength=len(order))
        front, self._costs = elimination_tree.gather_fronts(parent, ties, rows_at)
        by_front = np.argsort(front, kind="stable")
        self._pivots = np.bincount(front)
        last = by_front[np.cumsum(self._pivots) - 1]
        self._above = np.where(parent[last] < 0, -1, front[parent[last]]).astype(np.int64)
        self._order, self._front, self._host = order[by_front], front[by_front], front[first]
        self._widths = widths = self._pivots + ties[last]
        self.cost, self.width = float(self._costs.sum()), int(widths.max())
        rotated = np.bincount(self._host, minlength=len(widths)) + self._pivots + 2
        self.memory = float(widths @ (24.0 * rotated + 8.0 * self._pivots + 80))

    def _pattern(self, order: Array) -> Pattern:
        return _pattern(self._by_column[:, order])

    def lay_out(self) -> FrontLayout:
        matrix, above, pivots, widths = self.matrix, self._above, self._pivots, self._widths
        (height, size), start = matrix.shape, np.concatenate([[0], np.cumsum(widths)])
        listed = self._pattern(self._order), self._host, self._front, above, start
        columns = self._order[elimination_tree.list_columns(*listed)].astype(np.int32)
        children, host = _members(above, len(above)), np.full(height, -1)
        host[self._taken] = self._host
        elimination_tree.sink_rows(_pattern(matrix), (start, columns), children, size, host)
        local, heir, first_pass, passes = elimination_tree.assemble(
            _pattern(matrix), _members(host, len(above)), (start, columns), pivots, children, size
        )
        turns = np.concatenate([[0], np.cumsum(passes[:, -1] - passes[:, -2], dtype=np.int64)])

        # A slot's row runs to the end of its front. Pivots' rows stay, and the others are stacked.
        lane, shared = _lanes(above, children, self._costs), widths - pivots
        stacked, room = elimination_tree.stack_up(above, lane, shared * (shared + 1) // 2)
        owner, slots = np.repeat(np.arange(len(above)), widths), np.arange(len(columns))
        length = start[owner + 1] - slots
        kept = np.where(length > shared[owner], length, 0)
        in_stack = stacked[owner] + length * (length - 1) // 2
        home = matrix.nnz + np.where(kept, room + np.cumsum(kept) - kept, in_stack)
        storage = (
            np.concatenate([matrix.indptr[:-1], home, [0]]),
            np.concatenate([matrix.indptr[:-1], matrix.nnz + slots, [0]]),
            np.concatenate([matrix.indptr[1:], matrix.nnz + slots + length, [0]]),
            local,
        )
        left, right, top = (np.flatnonzero(lane == k) for k in range(3))
        return FrontLayout(
            matrix,
            (start, pivots, columns, heir, first_pass, passes, turns),
            storage,
            matrix.nnz + room + int(kept.sum()),
            [left, right] if len(right) else [left],
            top,
            (lane[self._front] == 1)[np.argsort(self._order)],
            np.bincount(columns[heir < 0], minlength=size),
        )


def _pattern(matrix: sp.sparray) -> Pattern:
    """One index type, so that the kernels compile once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


def _members(owner: Array, count: int) -> Pattern:
    """The items of each owner, in order. An owner of -1 is none."""
    sizes = np.bincount(owner + 1, minlength=count + 1)
    return np.cumsum(sizes) - sizes[0], np.argsort(owner, kind="stable")[sizes[0] :]


def _lanes(above: Array, children: Pattern, costs: Array) -> Array:
    """0 or 1 for two sets of whole subtrees of about equal cost, and 2 for the fronts above."""
    lane, running = np.zeros(len(above), np.int64), np.concatenate([[0], np.cumsum(costs)])
    if running[-1] < LEAST_TO_SPLIT:
        return lane

    def subtrees(first: int, roots: Array) -> list[tuple[float, int, int]]:
        stops = (roots + 1).tolist()
        return [(running[a] - running[b], a, b) for a, b in zip([first, *stops], stops)]

    heap = sorted(subtrees(0, np.flatnonzero(above < 0)))
    remaining = running[-1]
    while heap and -heap[0][0] > 0.2 * remaining:
        _, first, stop = heapq.heappop(heap)
        lane[stop - 1], remaining = 2, remaining - costs[stop - 1]
        if remaining < running[-1] / 2:  # A tree like a path has no two halves.
            return np.zeros_like(lane)
        for part in subtrees(first, children[1][children[0][stop - 1] : children[0][stop]]):
            heapq.heappush(heap, part)
    loads = [0.0, 0.0]
    for cost, first, stop in sorted(heap):
        lighter = int(loads[1] < loads[0])
        lane[first:stop], loads[lighter] = lighter, loads[lighter] - cost
    return lane
