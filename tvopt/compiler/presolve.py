"""Substitute the unknowns that equalities define, and map the answer back.

Fixed entries, entries that repeat each other, as in a season, and definitions such as that of a
running sum all leave x = T y + x0. The smaller problem in y has the same optimum. The multipliers
of the substituted rows follow from the others', because each has a column that no other has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, collapse, spread
from tvopt.forms.composite import Composite, Term, Variable
from tvopt.functions import Piecewise
from tvopt.kernels.pivots import choose_pivots
from tvopt.operators import SparseMatrix

LONGEST_DEFINITION = 16
LEAST_SHARE = 0.1  # Of the unknowns. Removing fewer does not pay for losing the stencils.
MOST_ROUNDS = 30
ROUNDING = 1e-14  # What cancels to this share of its parts is zero.


class _Round(NamedTuple):
    """Rows of the stacked equalities that were solved together, each for its own column."""

    rows: Array
    columns: Array
    pivots: Array
    step: sp.csr_array
    """The unknowns before this round as a map of those after it, in the same numbering."""

    others: sp.csr_array
    """All the equalities on these columns, before this round."""


class Substitution:
    """x = T y + x0, with all that depends on the linear maps alone and so serves other data too."""

    def __init__(self, whole: Composite, equalities: list[int]) -> None:
        terms, size = whole.terms, whole.size
        self.equalities, self._operators = equalities, [term.operator for term in terms]
        matrices = [term.operator.to_sparse() for term in terms]
        uses = np.zeros(size)
        for j, matrix in enumerate(matrices):
            if j not in equalities and not terms[j].is_linear:
                uses += np.bincount(matrix.indices, minlength=size)
        rows = sp.vstack([matrices[j] for j in equalities], "csr")
        rows.eliminate_zeros()

        self.rounds: list[_Round] = []
        expansion, left = sp.eye_array(size, format="csr"), np.ones(size, bool)
        while len(self.rounds) < MOST_ROUNDS and (done := _solve_some(rows, uses)):
            self.rounds.append(done)
            rows, expansion = _product(rows, done.step), expansion @ done.step
            uses, left[done.columns] = done.step.astype(bool).T @ uses, False
        self.removed = size - int(left.sum())
        self.pays = LEAST_SHARE * size <= self.removed < size
        if not self.pays:
            return

        self.variables, columns = _remaining(whole.variables, left)
        self.expansion = sp.csr_array(expansion[:, columns])
        after = dict(zip(equalities, self._split(rows[:, columns])))
        self.operators = [
            SparseMatrix.of(after[j] if j in after else _product(matrix, self.expansion), old.shape)
            for j, (matrix, old) in enumerate(zip(matrices, self._operators))
        ]

    def fits(self, whole: Composite, equalities: list[int]) -> bool:
        return (equalities, len(whole.terms)) == (self.equalities, len(self._operators)) and all(
            term.operator.equals(operator) for term, operator in zip(whole.terms, self._operators)
        )

    def reduce(self, whole: Composite) -> "Reduction | None":
        """None if a constraint that has lost all its unknowns does not hold."""
        offsets = [spread(term.offset, term.operator.shape) for term in whole.terms]
        target, values = np.concatenate([offsets[j] for j in self.equalities]), []
        for done in self.rounds:
            values.append(target[done.rows] / done.pivots)
            target = _less(target, done.others @ values[-1])
        origin = np.zeros(whole.size)
        for done, value in zip(self.rounds[::-1], values[::-1]):
            origin = done.step @ origin
            origin[done.columns] += value

        targets, smaller = dict(zip(self.equalities, self._split(target))), {}
        for j, (term, operator) in enumerate(zip(whole.terms, self.operators)):
            function, shape = term.function, operator.shape
            offset = targets[j] if j in targets else _less(offsets[j], term.operator.apply(origin))
            offset, varies = (
                offset.reshape(shape),
                np.diff(operator.matrix.indptr).reshape(shape) > 0,
            )
            if term.is_constraint and isinstance(function, Piecewise) and not varies.all():
                if np.any(function.violation(-offset)[~varies]):
                    return None
                if not varies.any():
                    continue
                function = function.times(varies.astype(float))
            smaller[j] = Term(function, operator, collapse(offset), term.name, term.implied)
        composite = Composite(self.variables, tuple(smaller.values()), whole.constant)
        return Reduction(self, whole, composite, origin, list(smaller))

    def balance(self, duals: list[Array]) -> list[Array]:
        """Give the substituted rows the multipliers that balance their columns."""
        pull, pulls = np.zeros(self.expansion.shape[0]), []
        for j, (operator, dual) in enumerate(zip(self._operators, duals)):
            if j not in self.equalities:
                pull += operator.adjoint(dual)
        for done in self.rounds:
            pulls.append(pull[done.columns])
            pull = done.step.T @ pull
        v = np.concatenate([duals[j].ravel() for j in self.equalities])
        for done, on_pivots in zip(self.rounds[::-1], pulls[::-1]):
            v[done.rows] = -(on_pivots + done.others.T @ v) / done.pivots
        found = dict(zip(self.equalities, self._split(v)))
        return [found.get(j, dual).reshape(dual.shape) for j, dual in enumerate(duals)]

    def _split(self, stacked: Any) -> list[Any]:
        """The rows of each equality."""
        starts = np.cumsum([0, *(self._operators[j].rows for j in self.equalities)])
        return [stacked[start:stop] for start, stop in pairwise(starts)]


@dataclass(frozen=True, eq=False)
class Reduction:
    """A smaller Composite, and the way back to the one that it came from."""

    substitution: Substitution
    whole: Composite
    composite: Composite
    origin: Array
    kept: list[int]
    """The terms of `whole` that `composite` has, with the same rows."""

    def point(self, y: Array) -> Array:
        return self.substitution.expansion @ y + self.origin

    def by_term(self, values: Sequence[Any], fill: float | bool) -> list[Any]:
        """What the smaller problem has for each term, with `fill` for the terms that are gone."""
        found, terms = dict(zip(self.kept, values)), enumerate(self.whole.terms)
        return [found[j] if j in found else np.full(t.operator.shape, fill) for j, t in terms]

    def duals(self, smaller: Sequence[Array | None]) -> list[Array] | None:
        if any(dual is None for dual in smaller):
            return None
        return self.substitution.balance(self.by_term(smaller, 0.0))


def presolve(whole: Composite, memory: dict[str, Any]) -> Reduction | None:
    """The smaller problem, or None if there is little to remove or the equalities conflict."""
    equalities = [j for j, term in enumerate(whole.terms) if _is_equality(term)]
    count = sum(whole.terms[j].operator.rows for j in equalities)
    if whole.integer_variables or not count or count < LEAST_SHARE * whole.size:
        return None
    known: Substitution | None = memory.get("substitution")
    if known is None or not known.fits(whole, equalities):
        known = memory["substitution"] = Substitution(whole, equalities)
    return known.reduce(whole) if known.pays else None


def _is_equality(term: Term) -> bool:
    return isinstance(term.function, Piecewise) and term.function.is_equality


def _solve_some(rows: sp.csr_array, uses: Array) -> _Round | None:
    rows.sort_indices()  # Of two equal pivots, the problem's own then goes before an added one.
    lengths, size = np.diff(rows.indptr), rows.shape[1]
    is_short = (lengths > 0) & (lengths <= LONGEST_DEFINITION)
    short = np.flatnonzero(is_short)
    in_short = np.bincount(rows.indices[np.repeat(is_short, lengths)], minlength=size)
    entries = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
    at = choose_pivots(entries, short[np.argsort(lengths[short], kind="stable")], in_short, uses)
    chosen = np.flatnonzero(at >= 0)
    if not len(chosen):
        return None
    columns, pivots = rows.indices[at[chosen]], rows.data[at[chosen]]
    solved = rows[chosen].tocoo()
    beside = solved.col != columns[solved.row]
    row, stay = solved.row[beside], np.delete(np.arange(size), columns)
    values = np.concatenate([np.ones(len(stay)), -solved.data[beside] / pivots[row]])
    where = np.concatenate([stay, columns[row]]), np.concatenate([stay, solved.col[beside]])
    step = sp.csr_array((values, where), (size, size))
    return _Round(chosen, columns, pivots, step, rows[:, columns])


def _product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """Without the rounding that cancellation leaves, which would pass for a row of its own."""
    product = left @ right
    if product.nnz < np.diff(right.indptr)[left.indices].sum():  # Some entries are sums.
        product = product.multiply(abs(product) > ROUNDING * (abs(left) @ abs(right)))
    return sp.csr_array(product)


def _less(offset: Array, amount: Array) -> Array:
    moved = offset - amount.ravel()
    return np.where(np.abs(moved) > ROUNDING * np.abs(offset), moved, 0.0)


def _remaining(variables: tuple[Variable, ...], left: Array) -> tuple[tuple[Variable, ...], Array]:
    """The variables that keep any entry, and their columns. Their shapes tell the order in time."""
    kept = [variable for variable in variables if left[variable.span].any()]
    starts = np.cumsum([0, *(variable.size for variable in kept)]).tolist()
    columns = np.concatenate([np.arange(variable.start, variable.span.stop) for variable in kept])
    return tuple(replace(variable, start=at) for variable, at in zip(kept, starts)), columns
