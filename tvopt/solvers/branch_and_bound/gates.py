"""Read constraints as boolean gates on the unknowns, and a budget of open gates."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, spread
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise

SLACK = 1e-9  # 0.3 / 0.1 must count as 3.


@dataclass(frozen=True, eq=False)
class Gates:
    """Each real unknown is zero if its gate is shut, and within its bounds if it is open."""

    places: Array
    """Where the gates are in x."""

    gate_of: Array
    """For each entry of x the number of its gate, or -1 if it is a gate."""

    lower: Array
    upper: Array
    """The bounds on each entry of x under an open gate. They hold zero."""

    required: Array
    allowed: Array
    """Which gates must be open, and which may be."""

    budget: int
    """The most gates that may be open."""


def read_gates(composite: Composite, constraints: list[Term]) -> Gates:
    """Read what the rows mean, or refuse by naming the first term that means something else."""
    reader = _Reader(composite)
    for term in constraints:
        reader.read(term)
    return reader.finish()


class _Reader:
    def __init__(self, composite: Composite) -> None:
        self.variables, size = composite.variables, composite.size
        self.boolean = np.zeros(size, bool)
        for variable in composite.integer_variables:
            if variable.kind != "boolean":
                raise UnsupportedProblemError(f"the variable {variable.name} is {variable.kind}")
            self.boolean[variable.span] = True
        self.budget = self.count = int(self.boolean.sum())
        self.gate_at = np.full(size, -1)
        # The interval of each entry of x: row 0 under a shut gate, and row 1 under an open one.
        self.lower, self.upper = np.full((2, size), -np.inf), np.full((2, size), np.inf)

    def read(self, term: Term) -> None:
        function, shape = term.function, term.operator.shape
        assert isinstance(function, Piecewise)
        lo, hi = spread(function.lo, shape), spread(function.hi, shape)
        if function.q.any() or np.any(np.isfinite(lo) & (lo != 0) | np.isfinite(hi) & (hi != 0)):
            raise UnsupportedProblemError(f"the term {term.name} is not a sum of squares")
        matrix = term.operator.to_sparse()
        if not (matrix.has_canonical_format and matrix.data.all()):
            matrix = matrix.copy()
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        for sign, rows in ((1.0, np.isinf(hi)), (-1.0, np.isinf(lo))):
            if rows.any() and not self._take(matrix, sign, spread(term.offset, shape), rows):
                raise UnsupportedProblemError(
                    f"the constraint {term.name} is not a bound, a gate such as w <= M z, or a "
                    "limit on the sum of all the gates"
                )

    def _take(self, matrix: sp.csr_array, sign: float, offset: Array, rows: Array) -> bool:
        """Record the rows of sign * matrix x <= sign * offset, or return False."""
        at, values, limits = matrix.indices, sign * matrix.data, sign * offset[rows]
        starts, stops = matrix.indptr[:-1][rows], matrix.indptr[1:][rows]
        running = np.concatenate([[0], np.cumsum(self.boolean[at])])
        counts, booleans = stops - starts, running[stops] - running[starts]
        single, linked = counts == 1, (counts == 2) & (booleans == 1)

        if single.any():
            for state in (0, 1):
                self._limit(state, at[starts[single]], values[starts[single]], limits[single])

        if linked.any():
            leads = self.boolean[at[starts[linked]]]
            real, gate = starts[linked] + leads, starts[linked] + ~leads
            earlier, own = self.gate_at[at[real]], at[gate]
            self.gate_at[at[real]] = own
            if np.any((earlier >= 0) & (earlier != own) | (self.gate_at[at[real]] != own)):
                return False
            for state in (0, 1):
                self._limit(state, at[real], values[real], limits[linked] - state * values[gate])

        for row in np.flatnonzero(~single & ~linked & ((counts > 0) | (limits < 0))):
            costs = values[starts[row] : stops[row]]
            if not counts[row] == booleans[row] == self.count or not 0 < costs.min() == costs.max():
                return False
            self.budget = int(min(self.budget, np.floor(limits[row] / costs[0] + SLACK)))
        return True

    def _limit(self, state: int, at: Array, factors: Array, limits: Array) -> None:
        ends, above = limits / factors, factors > 0
        np.minimum.at(self.upper[state], at[above], ends[above])
        np.maximum.at(self.lower[state], at[~above], ends[~above])

    def finish(self) -> Gates:
        boolean, lower, upper = self.boolean, self.lower, self.upper
        gated = (lower[0] == 0) & (upper[0] == 0) & (lower[1] <= 0) & (upper[1] >= 0)
        gated &= self.gate_at >= 0
        for variable in self.variables:
            if variable.kind == "real" and not gated[variable.span].all():
                raise UnsupportedProblemError(
                    f"the variable {variable.name} is not held at zero by a shut boolean gate, "
                    "within bounds that hold zero, in every entry"
                )
        least = np.maximum(np.ceil(lower[0, boolean] - SLACK), 0)
        most = np.minimum(np.floor(upper[0, boolean] + SLACK), 1)
        if np.any(least > most) or least.sum() > self.budget:
            raise UnsupportedProblemError("the constraints on the gates contradict each other")
        gate_of = np.where(boolean, -1, (np.cumsum(boolean) - 1)[self.gate_at])
        places = np.flatnonzero(boolean)
        return Gates(places, gate_of, lower[1], upper[1], least > 0, most > 0, self.budget)
