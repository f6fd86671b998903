"""A quick forecast of the gap, from the iteration's own kernels. It proves nothing.

It only says when the certificate is worth asking. Terms that take a variable entry by entry absorb
the residual e = c + A'y, and what is left is charged as if x* were as far as x has travelled.
"""

from typing import NamedTuple

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.certificate.primal import STRICTER, likelihood_size
from tvopt.solvers.first_order.iterate import AdmmIterate, map_quietly
from tvopt.solvers.first_order.rows import Rows, Sums, within
from tvopt.solvers.first_order.start import StartScales

NEGLIGIBLE = 1e-6  # Of the objective's natural size: below it, the optimum may be zero.


class GapForecast(NamedTuple):
    objective: float
    gap: float
    """The relative gap, or the relative residual or violation where that is larger."""


def forecast(point: AdmmIterate, scales: StartScales) -> GapForecast:
    absorbing = _absorbing(point)
    sums: list[list[Sums]] = [[] for _ in point.terms]
    for j, (rows, y) in enumerate(zip(point.terms, point.y)):
        if j not in absorbing:
            sums[j] = _measure(rows, rows.read(point.x), y, point.parts)

    def on_slab(slab: slice, residual: Array) -> tuple[Array, dict[int, Sums]]:
        variable, part = point.locate(slab)
        x, found = point.x[slab], {}
        for j in absorbing:
            rows = point.terms[j]
            if rows.variable == variable:
                wanted = point.y[j][part] - residual / rows.multiple
                y = rows.on(part).clip_dual(wanted)
                residual = rows.multiple * (y - wanted)
                found[j] = rows.measure(point.x, part, y)
        unit = within(scales.units, slab)
        travel = np.abs(x - scales.origins[variable]) / unit
        left = np.abs(residual) * unit
        total = left.sum()
        charge = inner(left, travel) + total * max(travel.mean(), scales.length)
        linear = np.sum(within(point.cost, slab) * x)
        return np.array([linear, charge, total, travel.max()]), found

    slabs = point.map_pull(on_slab)
    for _, found in slabs:
        for j, measured in found.items():
            sums[j].append(measured)
    totals = np.array([numbers for numbers, _ in slabs])
    linear, charge, residual = totals[:, :3].sum(axis=0)
    reach = max(totals[:, 3].max(), scales.length)

    values = [sum(part.value for part in parts) for parts in sums]
    objective = float(point.constant + linear + sum(values))
    bound = float(point.constant + linear + sum(p.minorant for s in sums for p in s) - charge)
    floor = likelihood_size([rows.term for rows in point.terms], values)
    size = floor or max(abs(objective), abs(bound))
    floor = max(floor, NEGLIGIBLE * scales.energy)
    stolen = sum(part.stolen for parts in sums for part in parts)
    gap = (abs(objective - bound) + stolen) / max(size, floor)
    infeasibility = residual * scales.length / max(scales.energy, size)
    violations = (max(p.violation for p in s) / unit for s, unit in zip(sums, scales.row_norms))
    worst = np.max([gap, infeasibility, max(violations, default=0.0) / reach / STRICTER])
    return GapForecast(objective, float(worst) if np.isfinite(worst) else np.inf)


def _measure(rows: Rows, source: Array, y: Array, count: int) -> list[Sums]:
    parts = [rows.part(number, count) for number in range(count)]
    return map_quietly(lambda part: rows.measure(source, part, y[part]), parts)


def _absorbing(point: AdmmIterate) -> list[int]:
    """The terms that take up e, in order: a curved one does so at a cost of only its square."""

    def rank(j: int) -> tuple[bool, float]:
        rows = point.terms[j]
        return not rows.is_curved, -point.rho[j] * rows.multiple**2

    entrywise = (j for j, rows in enumerate(point.terms) if rows.variable and rows.group == 1)
    return sorted(entrywise, key=rank)
