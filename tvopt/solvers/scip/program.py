"""A mixed-integer conic program, and its scaling to units in which SCIP's tolerances make sense.

SCIP's tolerances are absolute and integers cannot be scaled, so one factor for all will not do.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array

MOST_PASSES = 8


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise x' P x / 2 + c' x + offset, with lower <= x <= upper and b - A x in a cone.

    The rows are equalities, then inequalities, then second-order cones.
    """

    P: sp.csr_array
    c: Array
    offset: float
    A: sp.csr_array
    b: Array
    equalities: int
    cones: tuple[int, ...]
    lower: Array
    upper: Array
    integer: Array

    @classmethod
    def read(cls, data: dict[str, Any], offset: float) -> Self:
        size, dims = len(data["c"]), data["dims"]
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[data["boolean_idx"]], upper[data["boolean_idx"]] = 0, 1
        integer = np.isin(np.arange(size), data["boolean_idx"] + data["integer_idx"])
        curvature, rows = sp.csr_array(data.get("P", (size, size))), sp.csr_array(data["A"])
        rows.eliminate_zeros()
        cones = dims.zero, tuple(dims.soc)
        program = cls(curvature, data["c"], offset, rows, data["b"], *cones, lower, upper, integer)
        return program.with_bounds_for_rows()

    @property
    def linear_rows(self) -> int:
        return len(self.b) - sum(self.cones)

    def objective(self, x: Array) -> float:
        return float(x @ (self.P @ x) / 2 + self.c @ x + self.offset)

    def with_bounds_for_rows(self) -> Self:
        """The same program with each linear row of one entry as a bound, and no idle rows."""
        rows, counts = np.arange(len(self.b)), np.diff(self.A.indptr)
        linear, equal = rows < self.linear_rows, rows < self.equalities
        single = linear & (counts == 1)
        first = self.A.indptr[:-1][single]
        at, factors = self.A.indices[first], self.A.data[first]
        ends, lower, upper = self.b[single] / factors, self.lower.copy(), self.upper.copy()
        above, below = (factors > 0) | equal[single], (factors < 0) | equal[single]
        np.minimum.at(upper, at[above], ends[above])
        np.maximum.at(lower, at[below], ends[below])
        holds = np.where(equal, self.b == 0, self.b >= 0)
        kept = ~single & ~(linear & ((counts == 0) & holds | (self.b == np.inf)))
        left = {"A": self.A[kept], "b": self.b[kept], "equalities": int((kept & equal).sum())}
        return replace(self, lower=lower, upper=upper, **left)

    def sizes(self) -> Array:
        """A typical size of each unknown, spreading from the data through the rows.

        Bounds and the coefficients of integers come last: they are often loose on purpose.
        """
        sizes = np.where(self.integer, 1.0, 0.0)
        squares = sp.csr_array(self.A.multiply(self.A))
        pattern = sp.csr_array(squares > 0, dtype=float)
        for integers_count in (False, True):
            for _ in range(MOST_PASSES):
                known = sizes if integers_count else sizes * ~self.integer
                reach = self.b**2 + squares @ known**2
                weight = (reach > 0) @ squares
                found = (sizes == 0) & (weight > 0)
                if not found.any():
                    break
                sizes[found] = np.sqrt((reach @ pattern)[found] / weight[found])
        ends = np.abs([self.lower, self.upper])
        widest = np.where(np.isfinite(ends), ends, 0).max(axis=0)
        return np.where(sizes > 0, sizes, np.where(widest > 0, widest, 1.0))

    def scaled(self, sizes: Array, unit: float) -> tuple[Self, Array]:
        """The program in x / lengths, with its objective in `unit`s, and those lengths."""
        bend = self.P.diagonal() * ~self.integer
        squared = bend > 0
        lengths = sizes.copy()
        lengths[squared] = np.minimum(np.sqrt(2 * unit / bend[squared]), sizes[squared])
        stretch = sp.diags_array(lengths)
        matrix = sp.csr_array(self.A @ stretch)

        # A row's violation counts in its residual if it defines one, and never in its integers.
        reach = np.zeros(len(self.b))
        for columns in (squared, ~self.integer, self.integer):
            if columns.any() and len(reach):
                largest = abs(matrix[:, columns]).max(axis=1).toarray().ravel()
                reach = np.where(reach > 0, reach, largest)
        if self.cones:
            starts = self.linear_rows + np.cumsum([0, *self.cones[:-1]])
            reach[self.linear_rows :] = np.repeat(np.maximum.reduceat(reach, starts), self.cones)
        reach = np.where(reach > 0, reach, np.abs(self.b) + (self.b == 0))
        return replace(
            self,
            P=sp.csr_array(stretch @ self.P @ stretch / unit),
            c=self.c * lengths / unit,
            offset=self.offset / unit,
            A=sp.csr_array(sp.diags_array(1 / reach) @ matrix),
            b=self.b / reach,
            lower=self.lower / lengths,
            upper=self.upper / lengths,
        ), lengths
