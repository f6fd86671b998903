"""Substitute the unknowns that equalities define, and map the answer back.

Fixed entries, entries that repeat each other, as in a season, and definitions such as that of a
running sum all leave x = T y + x0. The smaller problem in y has the same optimum. The multipliers
of the substituted rows follow from the others', because each has a column that no other has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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


@dataclass(frozen=True, eq=False)
class Reduction:
    """A smaller Composite, and the way back to the one that it came from."""

    whole: Composite
    composite: Composite
    expansion: sp.csr_array
    origin: Array
    kept: list[int]
    """The terms of `whole` that `composite` has, with the same rows."""

    equalities: list[int]
    rounds: list[_Round]

    def point(self, y: Array) -> Array:
        return self.expansion @ y + self.origin

    def by_term(self, values: Sequence[Array | None], fill: Array) -> list[Array | None]:
        """What the smaller problem has for each term, with `fill` for the terms that are gone."""
        found = dict(zip(self.kept, values))
        terms = enumerate(self.whole.terms)
        return [found[j] if j in found else np.full(t.operator.shape, fill) for j, t in terms]

    def duals(self, smaller: Sequence[Array | None]) -> list[Array | None]:
        """Multipliers for every term that balance the substituted columns too."""
        duals, terms = self.by_term(smaller, np.zeros(())), self.whole.terms
        known = [dual for dual in duals if dual is not None]
        if len(known) < len(duals):
            return [None if j in self.equalities else dual for j, dual in enumerate(duals)]
        pull, pulls = np.zeros(self.whole.size), []
        for j in set(range(len(terms))) - set(self.equalities):
            pull += terms[j].operator.adjoint(known[j])
        for done in self.rounds:
            pulls.append(pull[done.columns])
            pull = done.step.T @ pull
        v = np.concatenate([known[j].ravel() for j in self.equalities])
        for done, on_pivots in zip(self.rounds[::-1], pulls[::-1]):
            v[done.rows] = -(on_pivots + done.others.T @ v) / done.pivots
        for j in self.equalities:
            rows = terms[j].operator.rows
            duals[j], v = v[:rows].reshape(terms[j].operator.shape), v[rows:]
        return duals


def presolve(whole: Composite) -> Reduction | None:
    """The smaller problem, or None if there is little to remove or the equalities conflict."""
    terms, size = whole.terms, whole.size
    equalities = [j for j, term in enumerate(terms) if _is_equality(term)]
    count = sum(terms[j].operator.rows for j in equalities)
    if whole.integer_variables or count < LEAST_SHARE * size:
        return None
    matrices = [term.operator.to_sparse() for term in terms]
    uses = np.zeros(size)
    for j, matrix in enumerate(matrices):
        if j not in equalities and not terms[j].is_linear:
            uses += np.bincount(matrix.indices, minlength=size)
    rows = sp.vstack([matrices[j] for j in equalities], "csr")
    rows.eliminate_zeros()
    target = np.concatenate([spread(terms[j].offset, terms[j].operator.shape) for j in equalities])

    rounds: list[_Round] = []
    expansion, origin = sp.eye_array(size, format="csr"), np.zeros(size)
    left = np.ones(size, bool)
    while len(rounds) < MOST_ROUNDS and (done := _solve_some(rows, uses)):
        rounds.append(done)
        shift = np.zeros(size)
        shift[done.columns], left[done.columns] = target[done.rows] / done.pivots, False
        target, rows = _shifted(target, rows, shift), _product(rows, done.step)
        origin, expansion = origin + expansion @ shift, expansion @ done.step
        uses = done.step.astype(bool).T @ uses
    if not 0 < left.sum() <= (1 - LEAST_SHARE) * size:
        return None

    variables, columns = _remaining(whole.variables, left)
    expansion, smaller = sp.csr_array(expansion[:, columns]), {}
    for j, (term, matrix) in enumerate(zip(terms, matrices)):
        shape = term.operator.shape
        if j in equalities:
            count = term.operator.rows
            matrix, offset = rows[:count][:, columns], target[:count]
            rows, target = rows[count:], target[count:]
        else:
            offset = _shifted(spread(term.offset, shape), matrix, origin)
            matrix = _product(matrix, expansion)
        function, has_entries = term.function, np.diff(matrix.indptr).reshape(shape) > 0
        offset = offset.reshape(shape)
        if term.is_constraint and isinstance(function, Piecewise) and not has_entries.all():
            if np.any(function.violation(-offset)[~has_entries]):
                return None
            if not has_entries.any():
                continue
            function = function.times(has_entries.astype(float))
        operator = SparseMatrix.of(matrix, shape)
        smaller[j] = replace(term, function=function, operator=operator, offset=collapse(offset))
    composite = Composite(variables, tuple(smaller.values()), whole.constant)
    return Reduction(whole, composite, expansion, origin, list(smaller), equalities, rounds)


def _is_equality(term: Term) -> bool:
    f = term.function
    return (
        isinstance(f, Piecewise) and not f.q.any() and bool(np.all(np.isinf(f.lo) & np.isinf(f.hi)))
    )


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
    if np.diff(left.indptr).max(initial=0) > 1:
        product = product.multiply(abs(product) > ROUNDING * (abs(left) @ abs(right)))
    return sp.csr_array(product)


def _shifted(offset: Array, matrix: sp.csr_array, x: Array) -> Array:
    if not x.any():
        return offset
    moved = offset - matrix @ x
    return np.where(np.abs(moved) > ROUNDING * np.abs(offset), moved, 0.0)


def _remaining(variables: tuple[Variable, ...], left: Array) -> tuple[tuple[Variable, ...], Array]:
    """The variables that keep any entry, and their columns. Their shapes tell the order in time."""
    kept = [variable for variable in variables if left[variable.span].any()]
    starts = np.cumsum([0, *(variable.size for variable in kept)]).tolist()
    columns = np.concatenate([np.arange(variable.start, variable.span.stop) for variable in kept])
    return tuple(replace(variable, start=at) for variable, at in zip(kept, starts)), columns
