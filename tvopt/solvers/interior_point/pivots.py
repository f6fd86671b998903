"""The Newton system of `band` as one symmetric matrix [P A'; A -theta], factorised as L D L'.

Rotations eliminate the unknowns, and pass every row through their fill. This takes rows and
unknowns in whichever order fills least, which on a random graph, a flow or a budget is many times
cheaper. It needs floors under the pivots and refinement, and it can fail where rotations do not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from tvopt.arrays import Array, inner
from tvopt.kernels import minimum_degree
from tvopt.runtime.blas import serial_blas
from tvopt.runtime.threads import Item, Value
from tvopt.solvers.interior_point.ordering import pattern_of, standing_out

MOST_DENSE, MOST_FILL = 4000, 2e8
LEAST_FOR_THREADS = 1000  # Unknowns in the core.
FLOOR = 1e-9  # Of a pivot, in the problem's units.
REFINEMENTS, ACCURATE = 5, 1e-6


@dataclass(frozen=True, eq=False)
class PivotOrder:
    """The nodes are the matrix's columns, and then those of its rows that are `taken`."""

    matrix: sp.csr_array
    taken: Array
    place: Array
    columns: sp.csc_array
    """The pattern of L up to the core, with each column's rows by their place."""

    @classmethod
    def within(cls, matrix: sp.csr_array, taken: Array, most: float) -> "PivotOrder | None":
        """An order whose factorisation takes less than `most` nanoseconds, if one is found."""
        rows = sp.csr_array(matrix[taken], dtype=bool)
        graph = sp.block_array([[None, rows.T], [rows, None]], format="csr")
        size = graph.shape[0]
        is_dense = np.zeros(size, bool)
        is_dense[standing_out(np.diff(graph.indptr), MOST_DENSE, np.inf)] = True
        nodes = minimum_degree.table(graph.indptr, is_dense)
        order, start = np.empty(size, np.int64), np.zeros(size + 1, np.int64)
        members = np.empty(int(min(most / 20, MOST_FILL)) + size, np.int32)
        ties = graph.indices.astype(np.int32)
        count = minimum_degree.eliminate(nodes, ties, most, order, (start, members))
        if count < 0:
            return None
        order[count:] = np.delete(np.arange(size), order[:count])
        place, members = np.argsort(order), members[: start[count]]
        pattern = np.ones(len(members), bool), place[members], start[: count + 1]
        found = cls(matrix, taken, place, sp.csc_array(pattern, (size, count)))
        return found if found.cost < most else None

    @property
    def core(self) -> int:
        return int(self.columns.shape[0] - self.columns.shape[1])

    @property
    def cost(self) -> float:
        """Nanoseconds for one factorisation and a refined solve, roughly."""
        heights = np.diff(self.columns.indptr).astype(float)
        sparse = 0.5 * inner(heights, heights) + 20.0 * self.columns.nnz + 60.0 * len(self.place)
        return sparse + 0.02 * self.core**3 + 8.0 * self.core**2

    @property
    def memory(self) -> float:
        return 30.0 * self.columns.nnz + 8.0 * self.core**2


class PivotedSystem:
    """The caller fills `theta`, `g`, `pull` and `entries`, and reads `dv` and `dx`.

    `give` is the usual size of each column's variance and then of each row's theta.
    """

    def __init__(
        self, order: PivotOrder, prior: Array, give: Array, changing: tuple[Array, Array]
    ) -> None:
        (height, size), place = order.matrix.shape, order.place
        self.theta, self.g, self.dv = np.zeros((3, height))
        self.pull, self.dx = np.zeros((2, size))
        self.entries = np.zeros(len(changing[0]))
        self._taken, self._of_columns, self._of_rows = order.taken, place[:size], place[size:]

        entries = order.matrix[order.taken].tocoo()
        ends = np.sort([self._of_rows[entries.row], self._of_columns[entries.col]], axis=0)
        self._lower = sp.csc_array((entries.data, ends[::-1]), (len(place),) * 2)
        self._lower.sort_indices()
        self._upper = self._lower.T
        row_places = self._of_rows[np.searchsorted(order.taken, changing[0])]
        wanted = np.sort([row_places, self._of_columns[changing[1]]], axis=0)
        keys = np.sort(ends[0] * len(place) + ends[1])
        self._slots = np.searchsorted(keys, wanted[0] * len(place) + wanted[1])

        by_rows = order.columns.tocsr()
        self._plan = pattern_of(by_rows.tocsc()), pattern_of(by_rows)
        self._values, self._core = np.empty(by_rows.nnz), np.zeros((order.core,) * 2)
        self._diagonal, self._pivots, self._floors, self._right = np.empty((4, len(place)))
        self._floors[self._of_columns] = FLOOR / give[:size]
        self._floors[self._of_rows] = -FLOOR * give[size:][order.taken]
        self.set_prior(prior, np.zeros(size))

    def map(self, action: Callable[[Item], Value], parts: Sequence[Item]) -> list[Value]:
        return list(map(action, parts))

    def set_prior(self, prior: Array, stiffness: Array) -> None:
        self._diagonal[self._of_columns] = 1 / prior + stiffness

    def factor(self) -> None:
        """Factorise for `theta`, and take in `g` and `pull`."""
        lower, core = self._lower, self._core
        lower.data[self._slots] = self.entries
        self._diagonal[self._of_rows] = -self.theta[self._taken]
        self._pivots[:] = self._diagonal
        self._weights = 1 / np.abs(self._floors / FLOOR + self._diagonal)
        given = (*pattern_of(lower), lower.data), self._pivots, self._floors, self._plan
        minimum_degree.factor(*given, self._values, core)
        if len(core):
            core.flat[:: len(core) + 1] *= 1 + 1e-14  # Repeated equalities leave it singular.
            with serial_blas(len(core) < LEAST_FOR_THREADS):
                self._dense = lapack.dsytrf(core.T, 1, 64 * len(core), True)[:2]
        self._right[self._of_columns] = self.pull
        self.load()

    def load(self) -> None:
        """Take in a new `g`."""
        right, weights = self._right, self._weights
        right[self._of_rows] = self.g[self._taken]
        x, left = np.zeros(len(right)), right
        error = first = inner(right, weights * right)
        for count in range(REFINEMENTS):
            better = x + self._solve(left)
            left = right - self._diagonal * better - self._lower @ better - self._upper @ better
            error, before = inner(left, weights * left), error
            if error < before or not count:
                x = better
            if (count and not error < before / 4) or error <= ACCURATE**2 * first:
                break
        self._answer = x

    def find_dv(self) -> None:
        self.dv[self._taken] = self._answer[self._of_rows]

    def find_dx(self) -> None:
        self.dx[:] = self._answer[self._of_columns]

    def _solve(self, right: Array) -> Array:
        x, columns = right.copy(), self._plan[0]
        minimum_degree.forward(columns, self._values, self._pivots, x)
        if core := len(self._core):
            with serial_blas():
                x[-core:] = lapack.dsytrs(*self._dense, x[-core:], lower=1)[0]
        minimum_degree.back(columns, self._values, x)
        return x
