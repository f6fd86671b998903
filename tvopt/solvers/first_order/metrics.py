"""The x steps that need no grid: a sparse factor, conjugate gradients, and a diagonal."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from tvopt.arrays import Array
from tvopt.certificate.least_norm import envelope_order, factorise
from tvopt.forms.composite import Composite, Variable
from tvopt.solvers.first_order.iterate import AdmmIterate, Metric
from tvopt.solvers.first_order.rows import Rows

DAMPING = 1e-11  # Of M's diagonal: makes it definite.
MOST_PRODUCTS, MOST_OPERATIONS, MOST_FILL = 1e8, 1e10, 5e7
BYTES_PER_FILL = 30
CG_TOL, CG_STEPS = 1e-2, 200


class SparseFactor(Metric):
    """M as a sparse matrix, in an order whose fill is known before it is factored."""

    def __init__(self, grams: list[sp.csr_array], order: Array, fill: float) -> None:
        self.grams, self.order = [gram[order][:, order] for gram in grams], order
        self.reason = f"the linear step has a sparse factor of {fill:,.0f} entries"
        self.memory = BYTES_PER_FILL * fill

    @classmethod
    def if_cheap(cls, size: int, terms: list[Rows]) -> "SparseFactor | None":
        entries = [rows.operator.entries for rows in terms]
        if sum(n * max(n / rows.count, 4) for n, rows in zip(entries, terms)) > MOST_PRODUCTS:
            return None
        matrices = [rows.operator.to_sparse() for rows in terms]
        if sum(np.sum(np.diff(m.indptr) ** 2.0) for m in matrices) > MOST_PRODUCTS:
            return None
        grams = [sp.csr_array(matrix.T @ matrix) for matrix in matrices]
        pattern = sum(map(abs, grams), sp.eye_array(size, format="csr"))
        order, heights = envelope_order(pattern)
        cheap = heights.sum() <= MOST_FILL and np.sum(heights**2) <= MOST_OPERATIONS
        return cls(grams, order, float(heights.sum())) if cheap else None

    def update(self, rho: Array) -> None:
        size = len(self.order)
        matrix = sum((r * gram for r, gram in zip(rho, self.grams)), sp.csr_array((size, size)))
        matrix = matrix + sp.diags_array(_damping(matrix.diagonal()))
        self.factor = factorise(matrix)

    def descend(self, point: AdmmIterate, relax: float) -> None:
        step = point.pull()
        step[self.order] = self.factor.solve(step[self.order])
        point.advance(slice(None), step, relax)


class ConjugateGradients(Metric):
    """M only as a product. d shrinks as x converges, so a fixed relative accuracy is enough."""

    reason = "the linear step is solved by conjugate gradients, with no matrix"

    def __init__(self, size: int, terms: list[Rows]) -> None:
        self.size, self.terms = size, terms
        self.operators = [rows.operator for rows in terms]
        self.memory = 8.0 * (len(terms) + 8) * size

    def update(self, rho: Array) -> None:
        diagonal = sum((r * rows.diagonal for r, rows in zip(rho, self.terms)), np.zeros(self.size))
        damping, shape = _damping(diagonal), (self.size, self.size)

        def product(x: Array) -> Array:
            return sum(
                (r * a.adjoint(a.apply(x)) for r, a in zip(rho, self.operators)), damping * x
            )

        self.matrix = LinearOperator(shape, product, dtype=float)
        self.preconditioner = sp.diags_array(1 / (diagonal + damping))

    def descend(self, point: AdmmIterate, relax: float) -> None:
        step, _ = cg(
            self.matrix, point.pull(), rtol=CG_TOL, maxiter=CG_STEPS, M=self.preconditioner
        )
        point.advance(slice(None), step, relax)


class Diagonal(Metric):
    """M = I / mu for each variable, and x -> prox of mu f at x - mu (c + A' y).

    f is the first term that takes the variable entry by entry, if there is one.
    """

    reason = "each step is a prox, with no linear system"

    def __init__(self, composite: Composite, terms: list[Rows]) -> None:
        self.variables, self.terms = composite.variables, terms
        self.own: dict[Variable, int] = {}
        for j, rows in enumerate(terms):
            if rows.variable and rows.group == 1:
                self.own.setdefault(rows.variable, j)
        self.proximal = list(self.own.values())
        self.linearised = [j for j, rows in enumerate(terms) if rows.variable is None]

    def update(self, rho: Array) -> None:
        self.levels = {}
        for variable in self.variables:
            near = [j for j, rows in enumerate(self.terms) if rows.variable in (None, variable)]
            coupling = [j for j in near if j not in self.proximal]
            level = sum(rho[j] * self.terms[j].squared_norm for j in coupling or near)
            self.levels[variable] = float(level) or 1.0

    def descend(self, point: AdmmIterate, relax: float) -> None:
        def on_slab(slab: slice, step: Array) -> None:
            variable, part = point.locate(slab)
            level = self.levels[variable]
            step /= level
            if variable in self.own:  # By Moreau's identity, the prox is a dual step from zero.
                rows = self.terms[self.own[variable]]
                y = point.y[self.own[variable]][part]
                y[:] = 0.0
                np.subtract(point.x[slab], step, out=point.ahead[slab])
                rows.ascend(point.ahead, part, y, level / rows.multiple**2, 1.0)
                step += rows.multiple / level * y
            point.advance(slab, step, relax)

        point.map_pull(on_slab, self.proximal)


def _damping(diagonal: Array) -> Array:
    """An unknown that no curved term holds gets the largest weight."""
    return np.where(diagonal > 0, DAMPING * diagonal, diagonal.max() or 1.0)
