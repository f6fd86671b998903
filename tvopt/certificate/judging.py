"""The certificate's entrances: for multipliers, for a search's bound, and for a kernel's sums."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate.duals import BALANCED, DualPoint
from tvopt.certificate.primal import LAST_DIGITS, PrimalPoint
from tvopt.certificate.trial import MARGIN, Corrector, Effort, Judgement, Trial
from tvopt.certificate.verdict import Verdict
from tvopt.forms.composite import Composite


@np.errstate(all="ignore")
def judge(
    composite: Composite,
    x: Array,
    duals: Sequence[Array | None],
    tol: float,
    effort: Effort = "usual",
    *,
    unit: float = 0.0,
    per_observation: bool = False,
    correct: Corrector | None = None,
    relaxed: bool = False,
    movable: bool = True,
    value: float | None = None,
) -> Judgement:
    """Judge x. Nothing that a method passes here can make a wrong answer look right.

    A `movable` x is also tried on its bounds, and with what vanishes beside `unit` as zero.
    `per_observation` measures a likelihood's gap by its observations. `relaxed` says that the
    multipliers have less freedom here than in the true problem, so that a failure to balance them
    shows nothing. `value` is the true objective at x, if the Composite only restates it.
    """
    primal = PrimalPoint(composite, x, tol, per_observation, value)
    trial = Trial(primal, duals, effort, unit if movable and value is None else None)
    for point in trial.repairs(correct):
        if point is not None and point.is_balanced and trial.consider(point):
            break
    else:
        trial.fall_back(relaxed)
    assert trial.best is not None
    return trial.best


@np.errstate(all="ignore")
def judge_search(composite: Composite, x: Array, bound: float, tol: float) -> Judgement:
    """Judge x against the bound of a search over integers, which no multipliers can prove."""
    primal, duals = PrimalPoint(composite, x, tol), DualPoint.at_rest(composite).v
    verdict = replace(primal.measure(duals), lower=bound)
    if verdict.gap > tol:
        verdict = primal.with_rounding(verdict, duals)
    return Judgement(verdict, x, duals)


def judge_sums(objective: float, gap: float, imbalance: float, tol: float) -> Verdict | None:
    """Accept the sums of a kernel that forms and shrinks its multipliers in one pass, or not.

    On a long chain that pass costs a tenth of `judge`, which is left every doubtful case.
    """
    verdict = Verdict(tol, objective, objective - gap - LAST_DIGITS * abs(objective))
    return verdict if imbalance <= BALANCED and verdict.error <= MARGIN * tol else None


@np.errstate(all="ignore")
def gaps_of_sums(objective: Array, gap: Array, imbalance: Array, tol: float) -> Array:
    """As `judge_sums`, for many problems: each one's gap, or infinity if it is not accepted."""
    gap = gap + LAST_DIGITS * np.abs(objective)
    is_closed = (imbalance <= BALANCED) & (gap <= MARGIN * tol * np.abs(objective))
    return np.where(is_closed & np.isfinite(objective), gap, np.inf)
