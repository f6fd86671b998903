"""The everyday calls: one fit, or a path of fits."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.builders import Build
from tvopt.problems.common.inputs import check_count, check_number, is_auto, read_weight
from tvopt.problems.varying_regression.choosing import ChangeSearch, top_lam
from tvopt.problems.varying_regression.data import Regression
from tvopt.problems.varying_regression.pruning import Pruner, Segmentation
from tvopt.problems.varying_regression.refitting import confirmed, reweighted
from tvopt.problems.varying_regression.result import VaryingRegressionFit
from tvopt.problems.varying_regression.solves import Solves


def fit(
    features: Any,
    y: Any,
    lam: Any = "auto",
    *,
    ridge: float = 0,
    polish: bool = False,
    reweight: int = 0,
    n_changes: int | None = None,
    min_length: int | None = None,
    build: Build | None = None,
    **options: Any,
) -> VaryingRegressionFit:
    """Regress y on the features, with coefficients that change at a few times.

    Parameters
    ----------
    features, y
        Of shapes (T, n), and (T) or (T, p). NaN is missing.
    lam
        The price of a change: one number, or one for each of the T - 1 steps. `"auto"` searches
        for the changes that an information criterion confirms, and allows only those.
    ridge
        Pulls the coefficients at every step towards zero.
    polish
        Drop the spurious changes, move the others to their best steps, and refit the segments
        with no penalty on the changes.
    reweight
        Rounds of lowering a given lam where the fit jumps, which merges split changes.
    n_changes
        Keep exactly this many changes.
    min_length
        The fewest observed steps in a regime, for `"auto"`, `polish` and `n_changes`. By default
        2 n + 1, or a quarter of the series if that is less.
    build
        Your own builder, in place of `varying_regression.build`.
    options
        For `tvopt.solve`.
    """
    data = Regression.read(features, y)
    reweight = check_count(reweight, "reweight")
    if n_changes is not None:
        n_changes = check_count(n_changes, "n_changes", 0, data.steps - 1)
    if min_length is not None:
        min_length = check_count(min_length, "min_length", 1, data.steps)
        if not (is_auto(lam) or polish or n_changes is not None):
            raise InputError('`min_length` needs `polish`, `n_changes` or lam="auto" to act on.')
    if not is_auto(lam):
        lam = _read_lam(lam, data)
    elif reweight:
        raise InputError('`reweight` needs a number for `lam`: "auto" sets its own weights.')
    solves = Solves.of(data, build, check_number(ridge, "ridge"), options)

    def prune(pruner: Pruner, strict: bool = True) -> Segmentation:
        kept = search.run(pruner) if search else pruner(estimate.changes, n_changes)
        if n_changes is None:
            return pruner.allow_for_correlation(kept, pooled=search is None)
        if strict and len(kept.changes) < n_changes:
            at, least = np.max(search.lam if search else lam), pruner.min_length
            cause = f"are all that `lam` = {at:.3g} and `min_length` = {least} leave"
            raise InputError(
                f"`n_changes` is {n_changes}, but {len(kept.changes)} changes "
                + (
                    "fit exactly. Ask for no more."
                    if kept.exact
                    else f"{cause}. Lower one of them."
                )
            )
        return kept

    search: ChangeSearch | None = None
    if not is_auto(lam):
        estimate = reweighted(solves, lam, reweight)
        if polish or n_changes is not None:
            solves.model.calibrate(lam=float(np.max(lam)) or 1.0)
            estimate = confirmed(solves, prune, min_length, polish)
        return VaryingRegressionFit.of(solves, estimate, lam)
    while True:
        search = ChangeSearch(solves, n_changes)
        estimate = confirmed(solves, prune, min_length, polish)
        if search.is_exact or solves.model.builder.is_plain:
            return VaryingRegressionFit.of(solves, estimate, search.lam, search.selection)


def path(
    features: Any,
    y: Any,
    lams: Any = None,
    *,
    ridge: float = 0,
    build: Build | None = None,
    **options: Any,
) -> list[VaryingRegressionFit]:
    """Fit each of `lams`, each from the answer at the next larger. Fits keep the order given.

    By default 15 values fall from `largest_lam` to a thousandth of it.
    """
    data = Regression.read(features, y)
    solves = Solves.of(data, build, check_number(ridge, "ridge"), options)
    if lams is None:
        lams = top_lam(solves) * np.geomspace(1, 1e-3, 15)
    if np.ndim(lams) != 1:
        raise InputError(f"`lams` must be a list of numbers, not {lams!r}.")
    values = [check_number(lam, "lams") for lam in lams]
    falling = sorted(set(values), reverse=True)
    estimates = solves.each({"lam": lam} for lam in falling)
    fits = {lam: VaryingRegressionFit.of(solves, e, lam) for lam, e in zip(falling, estimates)}
    return [fits[lam] for lam in values]


def _read_lam(lam: Any, data: Regression) -> float | Array:
    if hasattr(lam, "is_dcp"):
        raise InputError("`lam` must hold numbers. A cvxpy parameter belongs to `build`.")
    return read_weight(lam, "lam", (data.steps - 1,))
