"""Balance the multipliers for the certificate, with the iteration's own linear step.

The x step projects the multipliers onto c + A'y = 0, in the metric of the penalties. Clipping them
to their domains is a second projection. Going back and forth, with Nesterov's momentum and the
restarts of O'Donoghue and Candes (2015), reaches both sets at a linear rate. That needs no matrix,
and it serves a grid with large gaps, whose unknowns have no loss that could absorb a residual.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate.duals import DualPoint
from tvopt.forms.composite import Composite
from tvopt.kernels import dual_steps
from tvopt.runtime.blas import serial_blas
from tvopt.solvers.first_order import start
from tvopt.solvers.first_order.iterate import AdmmIterate, Metric, curved_rows, map_quietly
from tvopt.solvers.first_order.kronecker import Kronecker

STRIDE, STRIDE_GROWTH = 8, 0.2  # A look at the balance costs about three steps.
LAST_FEW, LAST_STRIDE = 10, 3
LARGE_GAPS = 10_000
FREEDOM = 0.3  # Of the largest penalty.
PATIENCE = 100  # The fewest steps that the imbalance is given to fall tenfold.
LONG_PATIENCE = 400  # Where no more iterations could stand in, but only a far slower projection.


class _Alternation(AdmmIterate):
    """The problem with each function at infinity, where a dual step is a clip."""

    def __init__(self, given: AdmmIterate) -> None:
        terms = tuple(
            replace(term, function=term.function.at_infinity(), offset=np.zeros(()))
            for term in given.composite.terms
        )
        composite = Composite(given.composite.variables, terms)
        super().__init__(composite, curved_rows(composite))
        self.rho, self.run = given.rho, 0
        self.y, self.inside = ([y.copy() for y in given.y] for _ in range(2))

    def advance(self, slab: slice, step: Array, relax: float) -> None:
        np.negative(step, out=self.ahead[slab])

    def alternate(self, metric: Metric) -> None:
        metric.descend(self, 1.0)
        sources, momentum = [rows.read(self.ahead) for rows in self.terms], 1 - 3 / (self.run + 3)

        def clip(number: int) -> float:
            uphill = 0.0
            for rows, source, y, inside, rho in zip(
                self.terms, sources, self.y, self.inside, self.rho
            ):
                part = rows.part(number, self.parts)
                clipped = y[part].copy()
                rows.ascend(source, part, clipped, float(rho), 1.0)
                uphill += dual_steps.overshoot(clipped, momentum, inside[part], y[part]) / rho
            return uphill

        self.run += 1
        if sum(map_quietly(clip, range(self.parts))) > 0:
            self.run = 0
            for y, inside in zip(self.y, self.inside):
                y[:] = inside


def _has_large_gaps(duals: DualPoint) -> bool:
    """Whether more unknowns have no loss than a sparse projection is sure to take."""
    if duals.composite.size <= LARGE_GAPS:
        return False
    return bool(np.count_nonzero(duals.absorbed(overflow=True).residual) > LARGE_GAPS)


def balanced(
    point: AdmmIterate, metric: Metric, patience: int, has_time: Callable[[], bool]
) -> list[Array] | None:
    """Multipliers near the point's that the certificate can balance, or None if they stall."""
    duals = DualPoint(point.composite, point.by_term(point.y)).absorbed()
    if not duals.residual.any():
        return point.by_term(point.y)
    alternation = _Alternation(point)
    steps, record, since = 0, np.inf, 0
    if not _has_large_gaps(duals):
        # An unknown behind rows at their limits needs its own loss to move as freely as they do.
        is_own = [rows.variable is not None for rows in point.terms]
        alternation.rho = np.maximum(point.rho, FREEDOM * point.rho.max() * np.array(is_own))
        (metric := copy(metric)).update(alternation.rho)
    while steps - since <= max(PATIENCE, patience) and has_time():
        stride = LAST_STRIDE if steps and np.count_nonzero(duals.failing) <= LAST_FEW else STRIDE
        del duals
        for _ in range(max(stride, int(STRIDE_GROWTH * steps))):
            alternation.alternate(metric)
            steps += 1
        duals = DualPoint(point.composite, point.by_term(alternation.inside)).absorbed()
        if duals.is_balanced:
            return duals.v
        if duals.imbalance < record / 10:
            record, since = duals.imbalance, steps
    return None


def balanced_grid(composite: Composite, duals: list[Array | None]) -> list[Array] | None:
    """As `balanced`, for a caller with no iteration of its own. None if it is no such grid."""
    shape, terms = composite.variables[0].shape, curved_rows(composite)
    if len(composite.variables) > 1 or len(shape) < 2:
        return None
    metric, point = Kronecker(shape, terms), AdmmIterate(composite, terms)
    if not metric.is_separable:
        return None
    inside = DualPoint.inside(composite, duals).v
    point.y = [inside[rows.index].ravel() for rows in terms]
    with np.errstate(all="ignore"), serial_blas():
        point.rho = start.measure(point).rho
        metric.update(point.rho)
        return balanced(point, metric, LONG_PATIENCE, lambda: True)
