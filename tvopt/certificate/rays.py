"""Check a claim that there is no optimum, whoever makes it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.certificate.duals import BALANCED, DualPoint
from tvopt.certificate.least_norm import least_norm
from tvopt.certificate.primal import SOLVING, PrimalPoint
from tvopt.certificate.projection import Projection
from tvopt.certificate.terms import absolute, interval
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise, Smooth
from tvopt.functions.cone import SecondOrderCone

DUST = (0.0, 1e-12, 1e-9, 1e-6)  # Shares of a ray's largest entry below which to try zeros.
NEARLY = 1e-6  # A row this close to level along a ray is made exactly so.
RELAXED = 1e-8


def domains(composite: Composite) -> Composite:
    """The constraints alone, with the ends of the smooth functions' domains among them."""
    terms = []
    for term in composite.terms:
        function = term.function
        if isinstance(function, Piecewise) and function.is_constraint:
            ends = function.lo, function.hi
            lo, hi = (np.where(np.isinf(end) & (function.q == 0), end, 0) for end in ends)
            terms.append(replace(term, function=Piecewise.of(lo, hi)))
        elif isinstance(function, Smooth):
            sides = Piecewise.of(-np.inf, 0), Piecewise.of(0, np.inf)
            for end, side in zip(function.atom.domain, sides):
                if np.isfinite(end):
                    limit = side.times(np.asarray(function.weight > 0, float))
                    terms.append(Term(limit, term.operator, term.offset + end, term.name))
        elif isinstance(function, SecondOrderCone):
            terms.append(term)
    return Composite(composite.variables, tuple(terms))


def at_infinity(composite: Composite) -> Composite:
    """The problem whose objective at a direction is the slope far along it."""
    zero = np.zeros(())
    terms = (replace(t, function=t.function.at_infinity(), offset=zero) for t in composite.terms)
    return Composite(composite.variables, tuple(terms))


@np.errstate(all="ignore")
def proves_infeasible(
    constraints: Composite, duals: Sequence[Array | None], relaxed: bool = False
) -> bool:
    """Farkas: multipliers with A'v = 0 and b.v < 0 add the constraints up to a contradiction."""
    given, zero = DualPoint.inside(constraints, duals), np.zeros(constraints.size)

    def contradicts(point: DualPoint) -> bool:
        parts = [v * term.offset for term, v in zip(constraints.terms, point.v)]
        return sum(p.sum() for p in parts) < -BALANCED * sum(np.abs(p).sum() for p in parts)

    if not contradicts(given):
        return False
    forces = [
        np.abs(v) * absolute(term.operator).apply(np.ones(len(zero)))
        for term, v in zip(constraints.terms, given.v)
    ]
    largest = max(force.max() for force in forces)
    for dust in DUST:
        kept = [v * ((f == 0) | (f >= dust * largest)) for v, f in zip(given.v, forces)]
        point = DualPoint.inside(constraints, kept)
        if (
            relaxed
            and np.all(np.abs(point.residual) <= RELAXED * point.size)
            and contradicts(point)
        ):
            return True
        projection = Projection(constraints, zero, 0.0, 0.0)
        if not point.is_balanced and projection.is_affordable:
            *_, (_, point) = projection.rounds(point, local=False)
        if point.is_balanced and contradicts(point):
            return True
    return False


@np.errstate(all="ignore")
def is_feasible(composite: Composite, x: Array, tol: float) -> bool:
    constraints = domains(composite)
    none = DualPoint.at_rest(constraints).v
    point = PrimalPoint(constraints, x, tol)
    return any(p.measure(none).violation <= tol for p in (point, point.tidied(0.0)))


@np.errstate(all="ignore")
def endless_descent(composite: Composite, ray: Array) -> Array | None:
    """A direction near `ray` that no row blocks, and along which the objective falls for ever."""
    if not (ray.any() and np.isfinite(ray).all()):
        return None
    far = at_infinity(composite)
    terms, walls = far.terms, domains(far).terms
    for dust in DUST:
        direction = ray * (np.abs(ray) > dust * np.abs(ray).max())
        for _ in range(3):
            if not any(_blocked(wall, direction).any() for wall in walls):
                slopes = [term.function.value(term.residual(direction)) for term in terms]
                if sum(s.sum() for s in slopes) < -_doubt(terms, direction):
                    return direction
                break
            direction = _levelled(walls, direction)
    return None


def _rounding(term: Term, direction: Array) -> Array:
    return BALANCED * absolute(term.operator).apply(np.abs(direction))


def _blocked(wall: Term, direction: Array) -> Array:
    return ~(wall.function.violation(wall.residual(direction)) <= _rounding(wall, direction))


def _doubt(terms: Sequence[Term], direction: Array) -> float:
    """How much of the slope rounding could account for."""
    shifts = ((t.function, SOLVING / BALANCED * _rounding(t, direction)) for t in terms)
    return float(sum(np.maximum(abs(f.value(s)), abs(f.value(-s))).sum() for f, s in shifts))


def _levelled(walls: Sequence[Term], direction: Array) -> Array:
    """The least relative change that makes the blocking and nearly level rows exactly level."""
    rows = []
    for wall in walls:
        r, ends = wall.residual(direction), interval(wall.function)
        near = np.abs(r) <= NEARLY / BALANCED * _rounding(wall, direction)
        chosen = (_blocked(wall, direction) | near) & (ends[0] < ends[1] if ends else False)
        rows.append(wall.operator.to_sparse()[np.flatnonzero(chosen)])
    matrix, room = sp.vstack(rows, "csr"), np.abs(direction)
    if not matrix.shape[0]:
        return direction
    weighted = sp.csr_array(sp.diags_array(room) @ matrix.T)
    change, _ = least_norm(weighted, -(matrix @ direction), BALANCED / 8 * (abs(matrix) @ room))
    moved = direction + room * change
    return moved * (np.abs(moved) > NEARLY * room)
