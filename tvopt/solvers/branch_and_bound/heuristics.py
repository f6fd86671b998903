"""Good supports, found quickly and without proof."""

from collections.abc import Callable

import numpy as np

from tvopt.arrays import Array
from tvopt.solvers.branch_and_bound.fitting import Fitted, GramFitter, Support

MOST_ROUNDS = 50
Choice = tuple[Support, Fitted]


def pursue(fitter: GramFitter) -> tuple[Choice, int]:
    """Subspace pursuit (Dai and Milenkovic 2009) within the bounds, and its number of rounds.

    Add the columns most correlated with the residual, fit, keep the largest weights, and fit
    again, until a support comes round a second time.
    """
    gates = fitter.form.gates
    required = tuple(np.flatnonzero(gates.required).tolist())
    optional = np.flatnonzero(gates.allowed & ~gates.required)

    def largest(scores: Array) -> set[int]:
        sizes = np.hypot.reduce(np.abs(scores[:, optional]), axis=0)
        ranked = np.argsort(-sizes, kind="stable")[: gates.budget - len(required)]
        return {*required, *optional[ranked[sizes[ranked] > 0]].tolist()}

    support, seen = required, {required: fitter.fit_on(required)}
    for _ in range(MOST_ROUNDS):
        widened = tuple({*support, *largest(fitter.slopes(seen[support].weights))})
        support = tuple(sorted(largest(fitter.fit_on(widened).weights)))
        if support in seen:
            break
        seen[support] = fitter.fit_on(support)
    return min(seen.items(), key=lambda choice: choice[1].value), len(seen)


def select_forward(fitter: GramFitter) -> Choice:
    """Add the best column until the budget is spent or none helps."""
    gates = fitter.form.gates
    support = tuple(np.flatnonzero(gates.required).tolist())
    best = support, fitter.fit_on(support)
    while len(best[0]) < gates.budget and (better := _best_addition(fitter, best[0], best[1])):
        best = better
    return best


def swap(fitter: GramFitter, best: Choice, out_of_time: Callable[[], bool]) -> Choice:
    """Exchange one column for another for as long as that helps."""
    required, tried = fitter.form.gates.required, set[int]()
    while not out_of_time():
        leaving = next((j for j in best[0] if not required[j] and j not in tried), None)
        if leaving is None:
            break
        tried.add(leaving)
        rest = tuple(j for j in best[0] if j != leaving)
        if better := _best_addition(fitter, rest, best[1]):
            best, tried = better, set(better[0]) - set(rest)
    return best


def _best_addition(fitter: GramFitter, support: Support, rival: Fitted) -> Choice | None:
    """`support` and one more column, if that can beat `rival` by more than rounding."""
    bounds = np.where(fitter.form.gates.allowed, fitter.bound_additions(support), np.inf)
    bounds[list(support)] = np.inf
    best, margin = None, fitter.rounding(rival)
    cutoff = rival.value - margin
    for column in np.argsort(bounds, kind="stable").tolist():
        if bounds[column] >= cutoff:
            break
        wider = tuple(sorted((*support, column)))
        fitted = fitter.fit_on(wider)
        if fitted.value < cutoff:
            best, cutoff = (wider, fitted), fitted.value - margin
    return best
