"""An exact method in linear time for squares plus a piecewise linear cost on first differences.

That is total variation denoising with any weights and a lam for each step, and also its one-sided
relatives, isotonic and nearly isotonic regression.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tvopt.arrays import Array, spread
from tvopt.certificate import judge
from tvopt.certificate.terms import is_entrywise
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise
from tvopt.kernels import chain
from tvopt.operators import Stencil
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Outcome, Plan, require_continuous

EPS = np.finfo(float).eps
BYTES_PER_UNKNOWN = 250

Rows = Array | slice


@dataclass(frozen=True, eq=False)
class Steps:
    """A term whose row k is `gain[k] * (x[tail[k] + stride] - x[tail[k]])`, k over `rows`."""

    term: Term
    rows: Rows
    tail: Array
    stride: int
    gain: Array


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    squares = [t for t in composite.terms if _piecewise(t).is_quadratic]
    others = [t for t in composite.terms if t not in squares]
    if not squares or len(others) != 1:
        raise UnsupportedProblemError("it needs squares and exactly one term on first differences")
    steps = _read_steps(others[0])
    weight, target = _read_squares(squares, composite.size)
    tol = options.tol or SECOND_ORDER_TOL
    return Plan(
        partial(_run, composite, weight, target, steps, tol),
        tol,
        "the terms are squares of single unknowns and a cost on the steps between neighbours",
        BYTES_PER_UNKNOWN * composite.size,
    )


def _piecewise(term: Term) -> Piecewise:
    if not isinstance(term.function, Piecewise):
        raise UnsupportedProblemError(f"the term {term.name} is not a square or piecewise linear")
    return term.function


def _entries(term: Term, count: int, refusal: str) -> tuple[Rows, Array, Array]:
    """The rows that are not empty, and their columns and values, if each has `count` of them."""
    operator = term.operator
    too_wide = isinstance(operator, Stencil) and len(operator.taps) != count
    if not too_wide and operator.entries <= 2 * count * operator.rows:
        matrix = operator.to_sparse()
        lengths = np.diff(matrix.indptr)
        rows = slice(None) if lengths.all() else np.flatnonzero(lengths)
        if matrix.nnz and np.all(lengths[rows] == count):
            return rows, matrix.indices.reshape(-1, count), matrix.data.reshape(-1, count)
    raise UnsupportedProblemError(f"the term {term.name} {refusal}")


def _read_steps(term: Term) -> Steps:
    function = _piecewise(term)
    if function.q.any() or np.any(function.lo > 0) or np.any(function.hi < 0):
        raise UnsupportedProblemError(f"the term {term.name} is not like an absolute value")
    refusal = "is not on first differences along one axis"
    rows, columns, values = _entries(term, 2, refusal)
    tail = np.minimum(columns[:, 0], columns[:, 1])
    reach = columns[:, 1] - columns[:, 0]
    stride = abs(int(reach[0]))
    is_chain = stride and np.all(np.abs(reach) == stride) and np.bincount(tail).max() == 1
    cancels = values.all() and np.array_equal(values[:, 0], -values[:, 1])
    if not (is_chain and cancels) or term.offset.any():
        raise UnsupportedProblemError(f"the term {term.name} {refusal}")
    return Steps(term, rows, tail, stride, values[:, 1] * np.sign(reach))


def _read_squares(terms: list[Term], size: int) -> tuple[Array, Array]:
    """The w and y for which the terms add up to the sum of w (x - y)^2 / 2 and a constant."""
    weight, moment = np.zeros((2, size))
    for term in terms:
        rows, columns, values = _entries(term, 1, "does not square one unknown at a time")
        column, a, shape = columns[:, 0], values[:, 0], term.operator.shape
        pull = a * spread(_piecewise(term).stiffness, shape)[rows]
        weight += np.bincount(column, pull * a, size)
        moment += np.bincount(column, pull * spread(term.offset, shape)[rows], size)
    if not weight.any():
        raise UnsupportedProblemError("every square has weight zero")
    return weight, np.divide(moment, weight, out=moment, where=weight > 0)


def _run(composite: Composite, weight: Array, target: Array, steps: Steps, tol: float) -> Outcome:
    size, stride, shape = composite.size, steps.stride, steps.term.operator.shape
    function = _piecewise(steps.term)
    ends = [steps.gain * spread(end, shape)[steps.rows] for end in (function.lo, function.hi)]
    lo, hi = np.zeros((2, size))
    lo[steps.tail], hi[steps.tail] = np.minimum(*ends), np.maximum(*ends)

    # Interleaved chains go end to end, joined by steps that cost nothing.
    order = np.argsort(np.arange(size) % stride, kind="stable") if stride > 1 else slice(None)
    x, v = np.empty((2, size))
    x[order], v[order] = _solve_chain(target[order], weight[order], lo[order], hi[order])

    duals: list[Any] = []
    off_kink = []
    for term in composite.terms:
        if term is steps.term:
            duals.append(np.zeros(shape))
            duals[-1].reshape(-1)[steps.rows] = v[steps.tail] / steps.gain
            off_kink.append(np.zeros(shape, bool))
            off_kink[-1].reshape(-1)[steps.rows] = x[steps.tail + stride] != x[steps.tail]
        else:
            # The certificate finds a lone square's multipliers itself, from the steps'.
            is_lone = len(composite.terms) == 2 and is_entrywise(term)
            duals.append(None if is_lone else _piecewise(term).stiffness * term.residual(x))
            off_kink.append(np.ones(term.operator.shape, bool))
    message = "Rounding limits the gap. Bring the weights closer in size, or accept a larger `tol`."
    found = judge(composite, x, duals, tol)
    rows = {"duals": found.duals, "off_kink": off_kink}
    return Outcome.of(found.verdict, "inaccurate", found.x, 1, message=message, **rows)


def _solve_chain(y: Array, w: Array, lo: Array, hi: Array) -> tuple[Array, Array]:
    """The minimiser, and the multiplier of the step after each point.

    Points of weight zero are left out: the steps across a run of them act as the cheapest one.
    """
    if w.all():
        return _solve_weighted(y, w, lo, hi)
    kept = np.flatnonzero(w)
    least, most = np.maximum.reduceat(lo, kept), np.minimum.reduceat(hi, kept)
    levels, pulls = _solve_weighted(y[kept], w[kept], least, most)

    points = np.arange(kept[0], len(y))
    run = np.cumsum(w[points] > 0) - 1
    rises = np.append(np.diff(levels) > 0, False)[run]
    cheapest = np.where(rises, hi[points] == most[run], lo[points] == least[run])
    last_of_level = np.maximum.reduceat(points * cheapest, kept - kept[0])
    x = np.repeat(levels, np.diff(last_of_level, prepend=-1))
    return x, np.append(np.zeros(kept[0]), pulls[run])


def _solve_weighted(y: Array, w: Array, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Solve around the middle of the data."""
    middle, extent = (y.max() + y.min()) / 2, np.ptp(y)
    strongest = extent * w.sum()  # No multiplier is larger, so this stands for infinity.
    least, most = np.maximum(lo, -strongest), np.minimum(hi, strongest)
    resolution = 8 * EPS * (extent + np.max(most - least) / w.max())
    x, v = np.zeros((2, len(y)))
    chain.minimise(y - middle, w, least, most, resolution, x)
    x += middle
    chain.multipliers(y, w, lo, hi, x, v)
    return x, v
