"""Adapt each term's penalty to the curvature that the iteration has met.

Between two looks, a term's multipliers move by dy and its copy z by dz. Their ratio is a secant
estimate of the function's curvature, and the penalty that balances the two motions. For a
linearised term the primal motion is the largest that x's own could cause, since that is what M
charges for. Looks grow rarer, so that the iteration converges.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.solvers.first_order.iterate import AdmmIterate, Metric
from tvopt.solvers.first_order.rows import Rows, sample

WINDOWS, WINDOW = 16, 2048  # A large term is judged on a sample of its rows.
LARGEST_CHANGE, RANGE = 10.0, 1e6
TRUST = 0.5  # The part of the way, in logarithms, that a penalty moves at one look.
WORTHWHILE = 1.3  # A smaller change does not repay a new factorisation.

Look = list[Array]
"""For each term, a sample of y above the same rows of z; and last a sample of x."""


def look(point: AdmmIterate) -> Look:
    terms = [_sample(rows, point.x, y, r) for rows, y, r in zip(point.terms, point.y, point.rho)]
    return [*terms, sample(point.x)[None].copy()]


def adapted(point: AdmmIterate, metric: Metric, first: Array, before: Look, after: Look) -> Array:
    """The next penalties, or the present array itself if they would hardly change."""
    changes = map(np.subtract, after, before)
    *moves, travel = (np.sqrt(np.einsum("ij,ij->i", d, d) / d.shape[1]) for d in changes)
    dual, primal = np.reshape(moves, (-1, 2)).T
    rho, counts = point.rho, np.array([rows.count for rows in point.terms])
    for j in metric.linearised:
        primal[j] = travel[0] * np.sqrt(point.terms[j].squared_norm * len(point.x) / counts[j])
    dual, primal = counts * dual**2 / rho, counts * primal**2 * rho
    for tied in map(list, metric.tied):
        dual[tied], primal[tied] = dual[tied].sum(), primal[tied].sum()
    change = np.nan_to_num(dual / primal, nan=1.0) ** (TRUST / 2)
    wanted = rho * np.clip(change, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
    wanted = np.clip(wanted, first / RANGE, first * RANGE)
    return wanted if np.any(np.abs(np.log(wanted / rho)) > np.log(WORTHWHILE)) else rho


def _sample(rows: Rows, x: Array, y: Array, rho: float) -> Array:
    source, samples = rows.read(x), []
    parts = min(-(-rows.count // WINDOW), rows.count // rows.group)
    chosen = np.linspace(0, parts - 1, WINDOWS).astype(int).tolist()
    for part in [rows.part(k, parts) for k in chosen] if parts > WINDOWS else [rows.part(0, 1)]:
        moved = y[part].copy()
        rows.ascend(source, part, moved, float(rho), 1.0)
        samples.append([moved, rows.residual(source, part) - (moved - y[part]) / rho])
    return np.concatenate(samples, axis=1)
