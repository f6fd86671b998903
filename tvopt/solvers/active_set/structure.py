"""Recognise squares on single steps plus 2-norms of the differences between consecutive steps."""

from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, same, spread
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import GroupNorm, Piecewise
from tvopt.kernels.chain_passes import Rows
from tvopt.operators import Stencil


@dataclass(frozen=True, eq=False)
class Links:
    """The penalty: the sum of lam[t] |x[columns[t + 1]] - x[columns[t]]|."""

    columns: Array
    """The unknowns of each step, as a row."""

    terms: dict[int, tuple[Array, Array]]
    """For each penalty term, the step of each group and the factor on each row's difference."""

    def lam(self, norms: dict[int, Term]) -> Array:
        """One for each step, from these terms' present weights. The last is zero."""
        lam = np.zeros(len(self.columns))
        for index, (steps, factors) in self.terms.items():
            f, shape = norms[index].function, norms[index].operator.shape
            assert isinstance(f, GroupNorm | Piecewise)
            weight = f.weight if isinstance(f, GroupNorm) else f.hi
            lam[steps] = np.broadcast_to(weight, shape).reshape(factors.shape)[:, 0]
            lam[steps] *= np.abs(factors[:, 0])
        return lam


def sort_terms(composite: Composite) -> tuple[list[Term], dict[int, Term]]:
    """The squares and the norms, by their functions and sizes alone."""
    squares, norms = [], {}
    for index, term in enumerate(composite.terms):
        f = term.function
        if isinstance(f, Piecewise) and f.is_quadratic:
            squares.append(term)
        elif isinstance(f, GroupNorm) or (isinstance(f, Piecewise) and f.name == "abs"):
            norms[index] = term
        elif not (isinstance(f, Piecewise) and f.is_linear and not f.hi.any()):
            raise UnsupportedProblemError(f"the term {term.name} is neither a square nor a 2-norm")
    if not squares or not norms:
        raise UnsupportedProblemError("it takes a sum of squares plus 2-norms of differences")
    rows = sum(term.operator.rows for term in norms.values())
    for term in norms.values():
        if rows + _width(term) != composite.size or term.offset.any():
            raise _not_a_chain(term)
    return squares, norms


def read_links(norms: dict[int, Term], size: int) -> Links:
    """Check that the groups, in whatever order and layout, join all unknowns into one chain."""
    earlier, later, factors = zip(*map(_differences, norms.values()))
    before, after = np.concatenate(earlier), np.concatenate(later)
    order = np.argsort(before[:, 0], kind="stable")
    columns = np.concatenate([before[order[:1]], after[order]])
    reached = np.zeros(size, bool)
    reached[columns] = True
    if not (reached.all() and np.array_equal(before[order], columns[:-1])):
        raise _not_a_chain(next(iter(norms.values())))
    steps = np.empty_like(order)
    steps[order] = np.arange(len(order))
    by_term = np.split(steps, np.cumsum([len(part) for part in earlier])[:-1])
    return Links(columns, dict(zip(norms, zip(by_term, factors))))


def read_rows(squares: list[Term], columns: Array) -> Rows:
    """The squares as rows of weight one, sorted by the one step that each may touch."""
    count, width = columns.shape
    step_of, slot_of = np.empty(columns.size, np.int64), np.empty(columns.size, np.uint32)
    step_of[columns], slot_of[columns] = np.arange(count)[:, None], np.arange(width)
    matrices, targets, steps = [], [], []
    for term in squares:
        f, shape = term.function, term.operator.shape
        assert isinstance(f, Piecewise)
        if term.operator.entries > term.operator.rows * max(width, 2) * 4:
            raise _spans_steps(term)
        matrix = term.operator.to_sparse()
        lengths, touched = np.diff(matrix.indptr), step_of[matrix.indices]
        # A row with no entries is a constant. It joins the step of a row near it.
        step = np.append(touched, count - 1)[matrix.indptr[:-1]]
        if not np.array_equal(np.repeat(step, lengths), touched):
            raise _spans_steps(term)
        root = spread(np.sqrt(f.stiffness), shape)
        matrices.append(scaled := copy(matrix))
        scaled.data = matrix.data * np.repeat(root, lengths)
        targets.append(root * spread(term.offset, shape))
        steps.append(step)
    matrix = sp.vstack(matrices, "csr") if len(matrices) > 1 else matrices[0]
    target, step = np.concatenate(targets), np.concatenate(steps)
    if np.any(step[1:] < step[:-1]):
        order = np.argsort(step, kind="stable")
        matrix, target = matrix[order], target[order]
    first_row = np.append(0, np.cumsum(np.bincount(step, minlength=count))).astype(np.uint64)
    return first_row, matrix.indptr.astype(np.uint64), slot_of[matrix.indices], matrix.data, target


def same_differences(first: dict[int, Term], second: dict[int, Term]) -> bool:
    """Whether two compilations of one problem penalise the same rows, whatever the weights."""
    return first.keys() == second.keys() and all(
        term.operator.equals(second[index].operator) for index, term in first.items()
    )


def same_squares(first: list[Term], second: list[Term]) -> bool:
    """Whether two compilations of one problem have the same loss."""
    return len(first) == len(second) and all(
        a.operator.equals(b.operator)
        and same(a.offset, b.offset)
        and all(same(getattr(a.function, name), getattr(b.function, name)) for name in ("hi", "q"))
        for a, b in zip(first, second)
    )


def _width(term: Term) -> int:
    return term.operator.shape[-1] if isinstance(term.function, GroupNorm) else 1


def _differences(term: Term) -> tuple[Array, Array, Array]:
    """Each row's two columns and its factor on their difference, with a group on each line."""
    operator, width = term.operator, _width(term)
    if isinstance(operator, Stencil) and len(operator.taps) == 2:  # This keeps rows of weight 0.
        _, columns, values = operator.triplets()
    elif operator.entries <= 8 * operator.rows:
        matrix = operator.to_sparse().sorted_indices()
        if np.any(np.diff(matrix.indptr) != 2):
            raise _not_a_chain(term)
        columns, values = matrix.indices, matrix.data
    else:
        raise _not_a_chain(term)
    columns, values = columns.reshape(-1, width, 2), values.reshape(-1, width, 2)
    factors = values[..., 1]
    if np.any(values[..., 0] != -factors) or np.any(np.abs(factors) != np.abs(factors[:, :1])):
        raise _not_a_chain(term)
    return columns[..., 0], columns[..., 1], np.ascontiguousarray(factors)


def _not_a_chain(term: Term) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"the term {term.name} is not the norm of first differences along one chain of all unknowns"
    )


def _spans_steps(term: Term) -> UnsupportedProblemError:
    return UnsupportedProblemError(f"the term {term.name} ties different steps together")
