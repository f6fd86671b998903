"""Undo the penalty's habit of shrinking a change and splitting it into several."""

from collections.abc import Callable

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.varying_regression.choosing import constant_fit_lam
from tvopt.problems.varying_regression.influence import Influence
from tvopt.problems.varying_regression.pruning import Pruner, Segmentation
from tvopt.problems.varying_regression.solves import Regimes, Solves

MOST_RAISES, MOST_REFITS, PILOT_LENGTH = 5, 4, 20
NEGLIGIBLE = 1e-6


def reweighted(solves: Solves, lam: float | Array, rounds: int) -> Regimes:
    """Lower lam where the last fit jumped (Candes, Wakin and Boyd 2008), `rounds` times.

    This descends on lam e log(1 + jump / e), where e is the first fit's mean jump.
    """
    if rounds:
        if not solves.model.takes_array("lam", np.full(solves.data.steps - 1, np.max(lam))):
            raise InputError(
                f"`reweight` needs a lam for each step, which the builder "
                f"{solves.model.builder.name} does not take. Weigh the changes with cp.multiply."
            )
        lam = np.full(solves.data.steps - 1, lam)
        solves.model.expect({"lam": lam}, {"lam": lam + 1})
    estimate = solves(lam)
    if rounds and len(estimate.changes):
        typical = estimate.jumps.sum() / len(estimate.changes)
        for _ in range(rounds):
            estimate = solves(lam * typical / (typical + estimate.jumps))
    return estimate


def polished(solves: Solves, changes: Array) -> Regimes:
    """Fit the segments with no penalty at `changes`, and one elsewhere that allows no other."""
    if not solves.model.is_stock_at(lam=1.0):
        return solves.tied(changes)
    return _confined(solves, changes, np.zeros(len(changes)))


def adaptive(solves: Solves, prune: Pruner, kept: Segmentation) -> Regimes:
    """As `polished`, but each change keeps the penalty variance / jump.

    A change whose gain in squared error is above that numerator cannot shrink to nothing.
    """
    if kept.exact or not len(kept.changes) or not solves.model.is_stock_at(lam=1.0):
        return polished(solves, kept.changes)
    jumps = prune.jumps(kept.changes)
    numerator = min(kept.variance, 0.1 * max(prune.least_gain(kept.changes), 0))
    lam = numerator / np.where(jumps > 0, jumps, np.inf)
    return _confined(solves, kept.changes, lam * (lam > NEGLIGIBLE * solves.data.gradient_size))


def _confined(solves: Solves, changes: Array, lam_at_changes: Array) -> Regimes:
    data = solves.data
    # The second term keeps the penalty above rounding where one regression fits exactly.
    elsewhere = (
        max(2 * constant_fit_lam(data, solves.ridge), NEGLIGIBLE * data.gradient_size) or 1.0
    )
    for _ in range(MOST_RAISES):
        lam = np.full(data.steps - 1, elsewhere)
        lam[changes - 1] = lam_at_changes
        estimate = solves(lam * solves.model.builder.units.get("lam", 1.0))
        if np.isin(estimate.changes, changes).all():
            break
        elsewhere *= 10
    return estimate


def confirmed(
    solves: Solves, prune: Callable[..., Segmentation], least: int | None, polish: bool
) -> Regimes:
    """Refit on the changes that `prune` keeps, judging them by the builder's own loss.

    The pruner knows only squares. So it is given the fit plus the loss's own pull at each step,
    which are Huber's pseudo-observations, until those settle. For squares they are y itself.
    Unless `strict`, `prune` may keep fewer changes than were asked for.
    """
    seen, influence = solves.data, Influence(solves)
    if not influence.is_linear:
        # A brief regime would follow a burst of outliers, and then feel no pull back.
        long = max(least or 0, min(PILOT_LENGTH, seen.steps // 4), 1)
        changes = np.zeros(0, int)
        for _ in range(MOST_REFITS):
            seen, earlier = influence.observations(polished(solves, changes)), changes
            changes = prune(Pruner(seen, long), strict=False).changes
            if np.array_equal(changes, earlier):
                break
    kept = prune(pruner := Pruner(seen, least))
    return polished(solves, kept.changes) if polish else adaptive(solves, pruner, kept)
