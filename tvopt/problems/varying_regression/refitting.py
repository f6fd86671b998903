"""Undo the penalty's habit of shrinking a change and splitting it into several."""

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.varying_regression.pruning import Pruner, Segmentation
from tvopt.problems.varying_regression.selection import constant_fit_lam
from tvopt.problems.varying_regression.solves import Estimate, Solves

MOST_RAISES = 5
NEGLIGIBLE = 1e-6


def reweighted(solves: Solves, lam: float | Array, rounds: int) -> Estimate:
    """Lower lam where the last fit jumped (Candes, Wakin and Boyd 2008), `rounds` times.

    This descends on lam e log(1 + jump / e), where e is the first fit's mean jump.
    """
    estimate = solves(lam)
    if rounds and len(estimate.changes):
        typical = estimate.jumps.sum() / len(estimate.changes)
        for _ in range(rounds):
            estimate = solves(lam * typical / (typical + estimate.jumps))
    return estimate


def polished(solves: Solves, changes: Array) -> Estimate:
    """Fit the segments with no penalty at `changes`, and one elsewhere that allows no other."""
    return _confined(solves, changes, np.zeros(len(changes)))


def adaptive(solves: Solves, prune: Pruner, kept: Segmentation) -> Estimate:
    """As `polished`, but each change keeps the penalty variance / jump, and shrinks a little.

    A change whose gain in squared error is above that numerator cannot shrink to nothing.
    """
    estimate = polished(solves, kept.changes)
    if kept.exact or not len(kept.changes):
        return estimate
    jumps = estimate.jumps[kept.changes - 1]
    numerator = min(kept.variance, 0.1 * max(prune.least_gain(kept.changes), 0))
    lam = numerator / np.where(jumps > 0, jumps, np.inf)
    return _confined(solves, kept.changes, lam * (lam > NEGLIGIBLE * solves.data.gradient_size))


def _confined(solves: Solves, changes: Array, lam_at_changes: Array) -> Estimate:
    data = solves.data
    # The second term keeps the penalty above rounding where one regression fits exactly.
    elsewhere = (
        max(2 * constant_fit_lam(data, solves.ridge), NEGLIGIBLE * data.gradient_size) or 1.0
    )
    for _ in range(MOST_RAISES):
        lam = np.full(data.steps - 1, elsewhere)
        lam[changes - 1] = lam_at_changes
        estimate = solves(lam)
        if np.isin(estimate.changes, changes).all():
            break
        elsewhere *= 10
    return estimate
