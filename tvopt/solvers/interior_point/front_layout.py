"""The tree of fronts that an order of the unknowns gives: its cost, and where its rows are kept."""

import heapq
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, inner
from tvopt.kernels import elimination_tree
from tvopt.kernels.elimination_tree import Pattern
from tvopt.kernels.front_givens import Storage, Tree
from tvopt.solvers.interior_point.ordering import pattern_of

MOST_TIES = 4e8  # Entries of R. Beyond this, even counting them takes seconds.
MOST_CHILDREN = 4
LEAST_TO_SPLIT = 1e6  # Nanoseconds, below which a second thread does not pay for its waking.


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
        rows = matrix[self._taken]
        by_column, place = sp.csc_array(rows), np.argsort(order).astype(np.int32)
        first = np.minimum.reduceat(place[rows.indices], rows.indptr[:-1])
        parent, ties = elimination_tree.column_tree(
            pattern_of(by_column[:, order]), first, MOST_TIES
        )
        if not len(parent):
            return
        self.products = float(np.einsum("i,i", ties, ties, dtype=float)) / 2
        """The multiplications of a Cholesky factorisation in this order."""

        rows_at = np.bincount(first, minlength=len(order))
        front = elimination_tree.gather_fronts(parent, ties, rows_at)
        by_front = np.argsort(front, kind="stable")
        last = by_front[np.cumsum(np.bincount(front)) - 1]
        above, number = _with_few_children(np.where(parent[last] < 0, -1, front[parent[last]]))
        front, count = number[front], len(above)
        self._order, self._front, self._host = order[by_front], front[by_front], front[first]
        self._above, self._pivots = above, np.bincount(front, minlength=count)
        self._listing = pattern_of(by_column[:, self._order]), self._host, self._front, above
        widths = self._widths = np.zeros(count, np.int64)
        elimination_tree.list_columns(*self._listing, widths, np.zeros(0, np.int32))

        hosted = np.bincount(self._host, minlength=count)
        handed = np.bincount(above + 1, widths - self._pivots, count + 1)[1:]
        self._costs = elimination_tree.front_cost.py_func(widths, hosted, handed)  # type: ignore[attr-defined]
        self.cost, self.width = float(self._costs.sum()), int(widths.max())
        rotated = hosted + np.maximum(handed - widths, 0) + 2
        self.memory = inner(widths, 20.0 * rotated + 8.0 * self._pivots + 80)

    def lay_out(self) -> FrontLayout:
        matrix, above, pivots, widths = self.matrix, self._above, self._pivots, self._widths
        (height, size), start = matrix.shape, np.concatenate([[0], np.cumsum(widths)])
        places = np.empty(start[-1], np.int32)
        elimination_tree.list_columns(*self._listing, start.copy(), places)
        columns = self._order[places].astype(np.int32)
        children, host = _members(above, len(above)), np.full(height, -1)
        host[self._taken] = self._host
        elimination_tree.sink_rows(pattern_of(matrix), (start, columns), children, size, host)
        local, heir, first_pass, passes = elimination_tree.assemble(
            pattern_of(matrix), _members(host, len(above)), (start, columns), pivots, children, size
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


def _with_few_children(above: Array) -> tuple[Array, Array]:
    """Put fronts with no pivots under those with many children, and give the others' new numbers.

    What the children have in common then cancels in small triangles, not in the parent's large one.
    """
    number = np.arange(len(above))
    while True:
        start, children = _members(above, len(above))
        parents = above[children]
        crowded = np.diff(start)[parents] > MOST_CHILDREN
        if not crowded.any():
            return above, number
        rank = (np.arange(len(children)) - start[parents])[crowded]
        children, parents = children[crowded], parents[crowded]
        opens = rank % MOST_CHILDREN == 0
        closes = np.append(opens[1:], True)
        above = np.append(above, parents[opens])
        above[children] = len(start) - 2 + np.cumsum(opens)
        # Each new front comes straight after its last child, which keeps the postorder.
        order = np.argsort(np.append(np.arange(len(start) - 1), children[closes] + 0.5))
        place = np.append(np.argsort(order), -1)
        above, number = place[above[order]], place[number]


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
