"""What the certificate asks of a term: the size of its entries, and its multipliers' range."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided

from tvopt.arrays import Array
from tvopt.forms.composite import Term
from tvopt.functions import Function, Piecewise, Smooth
from tvopt.operators import AxisMatrix, Chain, Operator, SparseMatrix, Stencil, Sum

EPS = float(np.finfo(float).eps)


def absolute(operator: Operator) -> Operator:
    """The map with every entry made positive, which measures what a product adds up."""
    if isinstance(operator, Stencil):
        taps = tuple(tap._replace(weight=np.abs(tap.weight)) for tap in operator.taps)
        return replace(operator, taps=taps)
    if isinstance(operator, Chain | Sum):
        return replace(operator, parts=tuple(map(absolute, operator.parts)))
    if isinstance(operator, SparseMatrix | AxisMatrix):
        return replace(operator, matrix=abs(operator.matrix))
    return SparseMatrix.of(abs(operator.to_sparse()), operator.shape)


def adds_exactly(operator: Operator) -> bool:
    """Whether all entries are small whole numbers, so that a common offset cancels unrounded."""
    if isinstance(operator, Chain | Sum):
        return all(map(adds_exactly, operator.parts))
    if isinstance(operator, Stencil):
        entries = [tap.weight for tap in operator.taps]
    elif isinstance(operator, SparseMatrix | AxisMatrix) and sp.issparse(operator.matrix):
        entries = [operator.matrix.data]
    else:
        return False
    return all(map(_are_small_integers, entries))


def _are_small_integers(values: Array) -> bool:
    if values.size == 1:
        return values.item() in range(-8, 9)
    return bool(np.all((values == np.rint(values)) & (np.abs(values) <= 8)))


def magnitudes(term: Term, x: Array) -> Array:
    """|A| |x| + |b|: each row's residual is known to a few ulps of this."""
    return absolute(term.operator).apply(np.abs(x)) + np.abs(term.offset)


def interval(function: Function) -> tuple[Array, Array] | None:
    """The ends of each multiplier's range, for a function that takes its rows one by one."""
    if isinstance(function, Smooth):
        weight = function.weight
        is_cone = all(slope == 0 or np.isinf(slope) for slope in function.atom.slopes)
        if is_cone and weight.all():  # Its range is then the same under any weight.
            weight = np.ones(())
        function = Smooth(function.atom, weight).at_infinity()
    return (function.lo, function.hi) if isinstance(function, Piecewise) else None


def is_entrywise(term: Term) -> bool:
    """Whether each row reads an unknown of its own, and has a multiplier that can move."""
    operator = term.operator
    if not isinstance(operator, Stencil) or len(operator.taps) != 1 or term.is_linear:
        return False
    distinct = all(stride or n == 1 for stride, n in zip(operator.taps[0].strides, operator.shape))
    return distinct and isinstance(term.function, Piecewise | Smooth)


def entries_of(term: Term, values: Array) -> tuple[Array, Array]:
    """For an entrywise term, a view of `values` at each row's unknown, and the row's weight."""
    assert isinstance(term.operator, Stencil)
    offset, strides, weight = term.operator.taps[0]
    steps = [stride * values.itemsize for stride in strides]
    return as_strided(values[offset:], term.operator.shape, steps), weight
