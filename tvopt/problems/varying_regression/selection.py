"""The range of useful penalties, and the choice of one."""

from typing import Any

import numpy as np

from tvopt.problems.common.inputs import check_number
from tvopt.problems.varying_regression.data import Regression
from tvopt.problems.varying_regression.pruning import Pruner, Segmentation
from tvopt.problems.varying_regression.solves import Estimate, Solves

MOST_HALVINGS = 30
PATIENCE = 2
ROUNDING = 1e-9
SPARE_CANDIDATES, CANDIDATES_EACH = 30, 4
INTERPOLATING = (
    0.03  # Of the gradient of one noisy step: below this lam, fits pass through the data.
)
SPIKY = 9  # A kurtosis: three times that of normal noise.


def largest_lam(features: Any, y: Any, *, ridge: float = 0) -> float:
    """The smallest lam at which the coefficients do not change at all."""
    return constant_fit_lam(Regression.read(features, y), check_number(ridge, "ridge"))


def constant_fit_lam(data: Regression, ridge: float) -> float:
    """The largest norm of the running sum of gradients, at the best constant coefficients."""
    squares = np.zeros(data.steps - 1)
    n = data.features.shape[1]
    for output in data.outputs.T:
        a, y = data.features * np.isfinite(output)[:, None], np.nan_to_num(output)
        rows = np.vstack([a, np.sqrt(ridge * data.steps) * np.eye(n)])
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes == 0] = 1
        coef = np.linalg.lstsq(rows / sizes, np.append(y, np.zeros(n)))[0] / sizes
        sums = np.cumsum(a * (a @ coef - y)[:, None] + ridge * coef, axis=0)[:-1]
        squares += np.einsum("ij,ij->i", sums, sums)
    return float(np.sqrt(squares.max()))


def search(solves: Solves, prune: Pruner, count: int | None) -> tuple[float, Segmentation]:
    """Halve lam from the largest, and prune each fit's changes. The first best score wins.

    The search ends once the score has stopped falling and the fits change far more often than
    pruning confirms: from there on they follow the noise.
    """
    data = solves.data
    lam = constant_fit_lam(data, solves.ridge)
    best_lam, best = 2 * lam, prune(np.empty(0, np.int64), count)
    idle = 0
    for _ in range(MOST_HALVINGS):
        if best.exact or count == 0:
            break
        lam /= 2
        estimate = solves(lam)
        found = prune(estimate.changes, count)
        short = count is not None and len(best.changes) < count
        if len(found.changes) > len(best.changes) if short else _improves(found, best, count):
            best_lam, best, idle = lam, found, 0
        elif not short:
            idle += 1
        if estimate.solution.status != "optimal" or lam < ROUNDING * data.gradient_size:
            break
        if not short and lam < INTERPOLATING * np.sqrt(best.variance) * data.feature_size:
            break
        if idle >= PATIENCE and len(estimate.changes) >= _plenty(data, estimate, best):
            break
    return best_lam, best


def _plenty(data: Regression, estimate: Estimate, best: Segmentation) -> float:
    """How many changes a fit must have before a smaller lam can offer nothing new."""
    squares = (data.fitted(estimate.coef) - data.y) ** 2
    # Spikes in the errors hint at many brief regimes, which pay only once most are candidates.
    spiky = np.nanmean(squares**2) > SPIKY * np.nanmean(squares) ** 2
    spare = SPARE_CANDIDATES + spiky * data.steps / 10
    return min(spare + CANDIDATES_EACH * len(best.changes), data.steps / 3)


def _improves(found: Segmentation, best: Segmentation, count: int | None) -> bool:
    """By more than rounding, which would make the choice depend on the units."""
    return found.score < best.score - 1e-3 and count in (None, len(found.changes))
