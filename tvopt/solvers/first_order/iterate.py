"""The state of an ADMM, and one iteration.

For the problem of minimising c.x + the sum of f_j(A_j x - b_j), with penalties rho_j and any
matrix M at least the sum of rho_j A_j' A_j, an iteration is

    d   = M^-1 (c + sum of A_j' y_j)
    y_j -> prox of rho_j f_j* at y_j + rho_j (A_j (x - 2 d) - b_j)
    x   -> x - d

and both moves are over-relaxed. With M equal to that sum, this is ADMM with the copies z_j
eliminated; with a diagonal M it is linearised ADMM. The state is only x and the multipliers, so
it takes one array for each term and stays valid when a penalty or the data change.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from math import prod

import numpy as np

from tvopt.arrays import Array, flat
from tvopt.forms.composite import Composite, Variable
from tvopt.functions import Piecewise
from tvopt.kernels import dual_steps
from tvopt.runtime.threads import Item, Value, parallel_map
from tvopt.solvers.first_order.layout import multiple_of
from tvopt.solvers.first_order.rows import Rows, within

SLAB = 1 << 17  # Unknowns in one task: enough to hide Python, few enough to stay in cache.


class Metric(ABC):
    """The matrix M."""

    reason: str
    """Its structure, for `explain`."""

    memory = 0.0

    linearised: Sequence[int] = ()
    """The terms, by position, for which M holds a multiple of the identity in place of A'A."""

    proximal: Sequence[int] = ()
    """The terms whose prox the x step takes itself, setting their multipliers."""

    tied: Sequence[Sequence[int]] = ()
    """Sets of terms whose penalties should keep their ratios, because M is then simpler."""

    is_separable = False
    """Whether M is exactly the sum of rho A'A, and is solved with no sparse matrix."""

    @abstractmethod
    def update(self, rho: Array) -> None:
        """Take new penalties, one for each term."""

    @abstractmethod
    def descend(self, point: "AdmmIterate", relax: float) -> None:
        """Find d, and call `point.advance` on every slab."""


def map_quietly(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Early iterates may overflow a function, and each thread has its own NumPy warnings."""
    return parallel_map(np.errstate(all="ignore")(function), items)


def curved_rows(composite: Composite) -> list[Rows]:
    """The terms that are not linear."""
    return [Rows(composite, j) for j, term in enumerate(composite.terms) if not term.is_linear]


def slabs_of(composite: Composite) -> list[slice]:
    """Ranges of x, each of whole steps along the first axis of one variable."""
    slabs: list[slice] = []
    for variable in composite.variables:
        step = prod(variable.shape[1:])
        steps = variable.size // step
        count = min(-(-variable.size // SLAB), steps)
        cuts = [variable.start + steps * k // count * step for k in range(count + 1)]
        slabs += map(slice, cuts, cuts[1:])
    return slabs


class AdmmIterate:
    def __init__(self, composite: Composite, terms: list[Rows]) -> None:
        self.composite, self.terms = composite, terms
        self.slabs = slabs_of(composite)
        self.cost, self.constant = _linear_part(composite)
        self.x, self.ahead = np.zeros(composite.size), np.empty(composite.size)
        self.y = [np.zeros(rows.count) for rows in terms]
        self.rho = np.ones(len(terms))
        self.parts = -(-max([composite.size, *(rows.count for rows in terms)]) // SLAB)

    def step(self, metric: Metric, relax: float) -> None:
        """With `relax` = 1 every multiplier ends inside its conjugate's domain."""
        metric.descend(self, relax)
        moving = [
            (rows, rows.read(self.ahead), y, float(rho))
            for j, (rows, y, rho) in enumerate(zip(self.terms, self.y, self.rho))
            if j not in metric.proximal
        ]

        def ascend(number: int) -> None:
            for rows, source, y, rho in moving:
                part = rows.part(number, self.parts)
                rows.ascend(source, part, y[part], rho, relax)

        map_quietly(ascend, range(self.parts))

    def map_slabs(self, function: Callable[[slice], Value]) -> list[Value]:
        if self.composite.size <= SLAB:
            return [function(slab) for slab in self.slabs]
        return map_quietly(function, self.slabs)

    def map_pull(
        self, function: Callable[[slice, Array], Value], without: Sequence[int] = ()
    ) -> list[Value]:
        """Call `function` on each slab and its part of c + the sum of A_j' y_j."""
        base, fused = self.cost, []
        for j, (rows, y) in enumerate(zip(self.terms, self.y)):
            if j in without:
                continue
            if rows.runs:
                fused.append((tuple(rows.runs), y))
            else:
                base = base + rows.operator.adjoint(y.reshape(rows.operator.shape))

        def on_slab(slab: slice) -> Value:
            pull = np.empty(slab.stop - slab.start)
            pull[:] = within(base, slab)
            for runs, y in fused:
                dual_steps.add_adjoint(runs, y, slab.start, pull)
            return function(slab, pull)

        return self.map_slabs(on_slab)

    def by_term(self, multipliers: list[Array]) -> list[Array]:
        """The curved terms' multipliers in their shapes, among those of the linear terms."""
        curved = {rows.index: y for rows, y in zip(self.terms, multipliers)}
        duals = []
        for index, term in enumerate(self.composite.terms):
            if index in curved:
                duals.append(curved[index].reshape(term.operator.shape))
            else:
                assert isinstance(term.function, Piecewise)
                duals.append(np.broadcast_to(term.function.lo, term.operator.shape))
        return duals

    def locate(self, slab: slice) -> tuple[Variable, slice]:
        """The variable that a slab belongs to, and its place there."""
        variable = next(v for v in self.composite.variables if slab.start < v.span.stop)
        return variable, slice(slab.start - variable.start, slab.stop - variable.start)

    def pull(self) -> Array:
        return np.concatenate(self.map_pull(lambda slab, pull: pull))

    def advance(self, slab: slice, step: Array, relax: float) -> None:
        dual_steps.advance(step, relax, self.x[slab], self.ahead[slab])


def _linear_part(composite: Composite) -> tuple[Array, float]:
    """c and the constant. A cost that is the same for every unknown stays one number."""
    cost, constant = np.zeros(1), composite.constant
    for term in (term for term in composite.terms if term.is_linear):
        assert isinstance(term.function, Piecewise)
        slope, shape = term.function.lo, term.operator.shape
        if not slope.any():
            continue
        if term.offset.any():
            constant -= float(np.broadcast_to(slope * term.offset, shape).sum())
        variable = composite.variables[0]
        if variable.size == composite.size and (scale := multiple_of(term.operator, variable)):
            cost = cost + scale * flat(slope, shape)
        else:
            cost = cost + term.operator.adjoint(np.broadcast_to(slope, shape))
    return cost, constant
