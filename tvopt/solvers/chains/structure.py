"""Recognise weighted squares plus one piecewise linear cost on differences along chains."""

from dataclasses import dataclass
from functools import cached_property
from math import comb, factorial
from weakref import WeakKeyDictionary

import numpy as np

from tvopt.arrays import Array, collapse, spread
from tvopt.certificate.terms import adds_exactly
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise
from tvopt.kernels import chain_checks
from tvopt.operators import Operator, Stencil
from tvopt.operators.stencil import c_strides
from tvopt.solvers.base import linear_part, require_continuous
from tvopt.solvers.chains.arrangements import AlongAxis, Arrangement, arrange

TAP_ERROR = 1e-9  # How nearly a row must be a divided difference. The certificate reads the row.


@dataclass(frozen=True, eq=False)
class Differences:
    """Arrays are laid out by the arrangement and read-only; one of length one stands for all."""

    arrangement: Arrangement
    spans: Array
    longest: int
    add_exactly: bool
    taps: Array
    steps: Array
    """In time, from each point to the next."""

    gains: Array
    """Each row over its bend: the jump of the divided difference of one order less."""

    @property
    def order(self) -> tuple[int, ...]:
        """As the kernels take it."""
        return (0,) * (self.taps.shape[1] - 1)


# Problems of one structure share their operators, so each is read once.
_DIFFERENCES = WeakKeyDictionary[Operator, dict[range, Differences | None]]()


@dataclass(frozen=True, eq=False)
class Bends(Differences):
    term: Term
    """The one on differences."""

    lo: Array
    hi: Array

    @cached_property
    def limits_of_bends(self) -> tuple[Array, Array]:
        ends = self.lo * self.gains, self.hi * self.gains
        return frozen(np.minimum(*ends)), frozen(np.maximum(*ends))


@dataclass(frozen=True, eq=False)
class Chains(Bends):
    composite: Composite
    y: Array
    w: Array
    sign: float
    """Of x in the squares if they are one term that is exactly w (x - y)^2 / 2, and else zero."""

    @property
    def are_columns(self) -> bool:
        """Whether each column of a matrix of unknowns is a chain, which its sums alone judge."""
        along, variables = self.arrangement, self.composite.variables
        is_matrix = isinstance(along, AlongAxis) and along.outer == len(variables) == 1
        return is_matrix and self.longest == variables[0].shape[0] and bool(self.sign)


def read_chains(composite: Composite, orders: range, what: str) -> Chains:
    """`what` names the differences of these `orders` in a refusal."""
    require_continuous(composite)
    squares = list(filter(is_square, composite.terms))
    if len(others := [t for t in composite.terms if not (t in squares or t.is_linear)]) != 1:
        raise UnsupportedProblemError(f"it needs squares and exactly one term on {what}")
    (term,) = others
    if not (isinstance(term.function, Piecewise) and squares):
        raise UnsupportedProblemError(f"it needs squares and a piecewise linear cost on {what}")
    bends = read_bends(term, orders, what)
    y, w, sign = _read_squares(squares, bends.arrangement, composite.size)
    if any(t.is_linear for t in composite.terms):
        # c x + w (x - y)^2 / 2 is a square about y - c / w.
        slopes = bends.arrangement.lay_unknowns(linear_part(composite)[0])
        if np.any((slopes != 0) & (w == 0)):
            raise UnsupportedProblemError("an unknown that has no square has a linear cost")
        y, sign = y - slopes / np.where(w > 0, w, 1.0), 0.0
    return Chains(**vars(bends), composite=composite, y=frozen(y), w=frozen(w), sign=sign)


def read_bends(term: Term, orders: range, what: str) -> Bends:
    function = term.function
    assert isinstance(function, Piecewise)
    if not function.is_like_abs:
        raise UnsupportedProblemError(f"the term {term.name} is not like an absolute value")
    known = _DIFFERENCES.setdefault(term.operator, {})
    if orders not in known:
        known[orders] = _read_differences(term.operator, orders)
    if (found := known[orders]) is None or term.offset.any():
        raise UnsupportedProblemError(f"the term {term.name} is not on {what} along one axis")
    lo, hi = (frozen(found.arrangement.lay_rows(end)) for end in (function.lo, function.hi))
    return Bends(**vars(found), term=term, lo=lo, hi=hi)


def _read_differences(operator: Operator, orders: range) -> Differences | None:
    if (found := arrange(operator, orders)) is None:
        return None
    arrangement, weights = found
    taps = np.column_stack(np.broadcast_arrays(*map(arrangement.lay_rows, weights)))
    if (times := _read_times(taps, arrangement, operator.columns)) is None:
        return None
    spans = arrangement.spans
    longest = int((spans[:, 1] - spans[:, 0]).max())
    numbers = map(frozen, (taps, *times))
    return Differences(arrangement, spans, longest, adds_exactly(operator), *numbers)


def is_square(term: Term) -> bool:
    return isinstance(term.function, Piecewise) and term.function.is_quadratic


def stiffness(square: Term) -> Array:
    assert isinstance(square.function, Piecewise)
    return square.function.stiffness


def _read_squares(
    terms: list[Term], arrangement: Arrangement, size: int
) -> tuple[Array, Array, float]:
    """The y and w for which the terms add up to the sum of w (x - y)^2 / 2 and a constant."""
    if len(terms) == 1 and (sign := _sign_of_identity(terms[0])):
        shape, w = terms[0].operator.shape, collapse(stiffness(terms[0]))
        y = arrangement.lay_unknowns(spread(terms[0].offset, shape))
        w = w.reshape(1) if w.size == 1 else arrangement.lay_unknowns(spread(w, shape))
        return y if sign > 0 else -y, w, sign
    weight, moment = np.zeros((2, size))
    for term in terms:
        operator = term.operator
        matrix = operator.to_sparse() if operator.entries <= 2 * operator.rows else None
        if matrix is None or (lengths := np.diff(matrix.indptr)).max() > 1:
            raise UnsupportedProblemError(
                f"the term {term.name} does not square one unknown at a time"
            )
        pull = matrix.data * spread(stiffness(term), operator.shape)[lengths > 0]
        weight += np.bincount(matrix.indices, pull * matrix.data, size)
        offset = spread(term.offset, operator.shape)[lengths > 0]
        moment += np.bincount(matrix.indices, pull * offset, size)
    if not weight.any():
        raise UnsupportedProblemError("every square has weight zero")
    np.divide(moment, weight, out=moment, where=weight > 0)
    return arrangement.lay_unknowns(moment), arrangement.lay_unknowns(weight), 0.0


def _sign_of_identity(term: Term) -> float:
    """1 if the term reads all of x as it is, -1 if it reads -x, and else 0."""
    operator = term.operator
    if not isinstance(operator, Stencil) or len(operator.taps) > 1:
        return 0.0
    offset, strides, weight = operator.taps[0]
    weight = collapse(weight)
    is_all = operator.rows == operator.columns and not offset
    is_plain = is_all and strides == c_strides(operator.shape) and weight.size == 1
    return float(weight.item()) if is_plain and abs(weight.item()) == 1 else 0.0


def _read_times(taps: Array, arrangement: Arrangement, size: int) -> tuple[Array, Array] | None:
    """The steps and the gains, if there are times at which the rows are divided differences."""
    order = taps.shape[1] - 1
    even = [(-1) ** (order - a) * comb(order, a) for a in range(order + 1)]
    if np.all(np.abs(taps / taps[:, -1:] - even) <= 1e-15 * order * np.abs(even)):
        return np.ones(1), taps[:, -1] * factorial(order - 1)
    if order == 1:
        return None
    steps, gains = np.ones((2, size))
    taps = frozen(np.broadcast_to(taps, (size, order + 1)))
    error = chain_checks.find_steps(taps, arrangement.spans, steps, gains)
    return (steps, gains) if error <= TAP_ERROR and steps.min() / steps.max() > 1e-30 else None


def frozen(values: Array) -> Array:
    """Contiguous and read-only whatever it came as, so that a kernel is compiled once."""
    view = np.ascontiguousarray(values, float).view()
    view.flags.writeable = False
    return view
