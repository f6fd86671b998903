"""Choose between a band, fronts and pivots, and spend on the search only what it may save."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, inner
from tvopt.solvers.interior_point import ordering
from tvopt.solvers.interior_point.dissection import dissected
from tvopt.solvers.interior_point.front_layout import Fronts
from tvopt.solvers.interior_point.ordering import Ordering
from tvopt.solvers.interior_point.pivots import PivotOrder

# Costs are in nanoseconds for one factorisation.
LEAST_TO_SEARCH, SEARCH_COST = 3e5, 1200  # A cheaper band, in all or for each unknown, is kept.
FEW = 300  # For each entry. No other order gains enough on that to pay for its search.
HOPELESS = 4e10
MOST_PAIRS = 2e8  # Of unknowns that share a row. A larger graph is too costly to form.
MANY_DENSE = 16  # Rows and columns.
TANGLED = 0.15  # A band's width, as a share of the unknowns.
FULL = 20  # Entries a row. Rotations take fuller rows several at a time, and win.

Choice = tuple[Ordering, Fronts | PivotOrder | None]


@dataclass(frozen=True, eq=False)
class OrderSearch:
    matrix: sp.csr_array
    taken: Array
    """Whether each row is part of the Newton system."""

    keys: Array
    border: Array
    first: Array
    """Columns to eliminate before the graph is cut."""

    real_columns: int

    @cached_property
    def dense_rows(self) -> Array:
        return ordering.dense_rows(self.matrix, self.border)

    def cheapest(self, exact: bool) -> Choice:
        """`exact` allows only rotations."""
        matrix, chains = self.matrix, len(self.dense_rows)
        may_pivot = not exact and matrix.nnz <= FULL * max(matrix.shape)
        enough = FEW * min(matrix.nnz, 4 * max(matrix.shape))
        if may_pivot and chains + len(self.border) > MANY_DENSE and (found := self._pivots(enough)):
            return found
        band = ordering.order(matrix, self.keys, self.border, self.dense_rows, self.real_columns)
        if band.cost < max(LEAST_TO_SEARCH, SEARCH_COST * min(matrix.shape)):
            return band, None
        counts = np.diff(band.matrix.indptr).astype(float)
        pairs, width = inner(counts, counts), band.spans.max()
        is_full = band.operations <= 3 * pairs

        best: Choice = band, None
        cost = band.cost
        # Rotations are at their worst with dense rows, and where no few unknowns separate the rest.
        is_tangled = chains or width >= TANGLED * matrix.shape[1]
        if may_pivot and is_tangled and not is_full and (found := self._pivots(cost)):
            best, cost = found, found[1].cost
            if cost < enough:
                return best

        # If the rows fill the band, or only many chains widen it, no order does much better.
        if not (is_full or width <= 4 * chains or pairs > MOST_PAIRS):
            band = dissected(matrix, self.first, self.real_columns)
        taken = np.append(self.taken, np.ones(len(band.links), bool))
        fronts = Fronts(band.matrix, np.argsort(band.place), taken)
        return (band, fronts) if fronts.cost < cost else best

    def _pivots(self, most: float) -> tuple[Ordering, PivotOrder] | None:
        matrix, none = self.matrix, np.zeros(0, np.int64)
        pivots = PivotOrder.within(matrix, np.flatnonzero(self.taken), min(most, HOPELESS))
        if pivots is None:
            return None
        return Ordering.of(matrix, np.arange(matrix.shape[1]), none, none), pivots
