"""Check a primal and a dual point against the problem itself, trusting nothing of the iteration."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import relative_gap
from tvopt.functions import GroupNorm, Piecewise
from tvopt.kernels.sparse_rows import largest_in_rows
from tvopt.solvers.interior_point.blocks import BarrierBlock
from tvopt.solvers.interior_point.iterate import ROUNDING, BarrierIterate


@dataclass(frozen=True, eq=False)
class Certificate:
    x: Array
    v: Array
    objective: float
    bound: float | None
    feasible: bool
    floor: float
    """What the gap is divided by if the objective is zero to rounding, and otherwise 0."""

    def gap(self) -> float:
        if self.bound is None or not self.feasible or not np.isfinite(self.objective):
            return np.inf
        return relative_gap(self.objective, self.bound, self.floor)


def certify(iterate: BarrierIterate, x: Array, tol: float) -> Certificate:
    """For any v in the conjugates' domains, the optimum is at least L(x, v) + (x* - x).residual.

    The residual cost + A'v must be within `tol`. Its part above rounding is charged to the bound,
    as if x* were as far from x as the data vary and x has travelled. That distance is an estimate,
    so no bound is given unless the charge is within `tol` too.
    """
    model, scales = iterate.model, iterate.scales
    r, v = np.empty(len(iterate.r)), iterate.v.copy()

    def evaluate(block: BarrierBlock) -> tuple[float, float, float]:
        model.residual(x, block.rows, r[block.rows])
        return block.evaluate(r[block.rows], v[block.rows])

    sums = np.reshape(iterate.each(evaluate), (-1, 3))
    linear = model.constant + float(np.einsum("i,i", model.cost, x))
    objective, lagrangian = linear + sums[:, :2].sum(axis=0)

    unit = model.structure.column_unit
    floor = 0.0
    if abs(objective) <= iterate.negligible:
        zero = min(iterate.negligible, _resolution(iterate, x, r, v) if objective else np.inf)
        floor = zero / tol if abs(objective) <= zero else 0.0
    residual = np.empty(len(x))
    size = iterate.residual_size(v, residual)
    excess = np.abs(residual, out=residual)
    excess -= ROUNDING * size
    at = np.flatnonzero(~(excess <= 0))
    bound = None
    charge = np.sum(excess[at] * (scales.length * unit[at] + np.abs(x[at] - iterate.origin[at])))
    if np.all(excess[at] <= tol * size[at]) and charge <= tol * max(abs(objective), floor):
        bound = float(lagrangian - charge)

    violation = sums[:, 2].max(initial=0)
    beyond = violation - 1e-2 * tol * scales.length
    feasible = beyond <= 0 or beyond <= ROUNDING * np.abs(x / unit).max()
    return Certificate(x.copy(), v, float(objective), bound, bool(feasible), floor)


def _resolution(iterate: BarrierIterate, x: Array, r: Array, v: Array) -> float:
    """How much the objective can change when x moves by some hundred ulps."""
    model = iterate.model
    move = 30 * ROUNDING * (np.abs(x) + 1e-6 * iterate.scales.length * model.structure.column_unit)
    shift = largest_in_rows(model.rows_of(slice(0, len(r))), move)
    total = np.sum(np.abs(model.cost) * move) + np.sum(np.abs(v) * shift)
    for run, function in zip(model.runs, model.functions):
        if isinstance(function, Piecewise | GroupNorm):
            at, step = r[run.rows], shift[run.rows]
            if isinstance(function, GroupNorm):
                at, step = at.reshape(-1, run.group_size), step.reshape(-1, run.group_size)
            total += np.maximum(function.value(at + step), function.value(at - step)).sum()
            total -= function.value(at).sum()
    return float(total)
