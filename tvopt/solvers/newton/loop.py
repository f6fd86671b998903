"""The iteration, and the forecast that says when to ask the certificate.

The slopes v_j = f_j'(r_j) are a dual point whose residual is the gradient g. With M the
preconditioner, the decrement g' M^-1 g forecasts the gap, and the loop drives it to the square of
the tolerance. One more Newton step, taken in v alone, then balances the dual point.
"""

from collections.abc import Iterable
from itertools import count

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Effort, Judgement, judge, rays
from tvopt.forms.solution import Status
from tvopt.solvers.base import Options, Outcome
from tvopt.solvers.newton.conjugate_gradients import conjugate_gradients
from tvopt.solvers.newton.hessians import Hessian
from tvopt.solvers.newton.line_search import step_length
from tvopt.solvers.newton.objective import NewtonPoint, Objective

MOST_STEPS, MOST_IDLE_STEPS = 200, 8
SAFETY = 1e4
FARTHEST = 1e120  # Beyond it a curvature such as 1 / x^2 underflows.
ROUNDING = 16 * np.finfo(float).eps
LEAST_DECREMENT = 1e-20  # As a share of the objective. Below it, a singular system is all noise.
NEAR = 1e-4
CORRECTED = 1e-12  # What one correction of the multipliers leaves of the decrement.
STALLED = (
    "The gradient stopped falling. There may be no minimum, or the terms are too badly scaled: "
    "add a small ridge term, or loosen `tol`."
)


def run(
    objective: Objective, hessian: Hessian, point: NewtonPoint, tol: float, options: Options
) -> Outcome:
    if rays.endless_descent(objective.composite, objective.free_descent()) is not None:
        return Outcome("unbounded", None, -np.inf, None, 0)
    origin, lowest, previous, idle = point.x, point.value, np.inf, 0
    goal = max((tol / 100) ** 2, LEAST_DECREMENT)
    for iteration in count():
        if iteration == 0 or not objective.is_quadratic:
            hessian.update(objective.curvatures(point))
        direction = hessian.precondition(-point.gradient)
        decrement = abs(float(point.gradient @ direction))

        floor = 1e-6 * point.size + objective.negligible
        scale = max(point.size, floor)
        gap = SAFETY * hessian.drift * decrement / max(scale, 1e-300)
        options.report(iteration, gap if gap <= tol else np.inf)
        stalled = decrement > previous / 2
        if gap <= tol and (decrement <= goal * scale or stalled):
            found = _judge(objective, hessian, point, tol, options)
            if found.is_optimal:
                return Outcome.of(found.verdict, "optimal", found.x, iteration)

        status: Status = "inaccurate"
        if iteration >= (options.max_iter or MOST_STEPS) or not options.seconds_left:
            status = "iteration_limit" if options.seconds_left else "time_limit"
            break
        # The forcing term of an inexact Newton method, which keeps the convergence quadratic.
        forcing = 0.0 if objective.is_quadratic else min(1e-2, decrement / max(scale, decrement))
        target = max(forcing * decrement, goal / 100 * scale)
        step = conjugate_gradients(hessian, -point.gradient, direction, target, options)
        length = 1.0 if objective.is_quadratic else step_length(objective, point, step)
        following = objective.at(point.x + length * step)

        gained = following.value < lowest - ROUNDING * point.size
        idle = 0 if gained else idle + stalled
        if idle > MOST_IDLE_STEPS or not following.is_finite or abs(following.x).max() > FARTHEST:
            break
        point, previous = following, decrement
        lowest = min(lowest, point.value)

    message = STALLED if status == "inaccurate" else "Raise the limit, or loosen `tol`."
    if gap <= max(NEAR, tol):
        found = _judge(
            objective, hessian, point, tol, options, "utmost" if status == "inaccurate" else "usual"
        )
        if found.verdict.certified or found.is_optimal:
            return Outcome.of(found.verdict, status, found.x, iteration, message=message)
    if rays.endless_descent(objective.composite, point.x - origin) is not None:
        return Outcome("unbounded", None, -np.inf, None, iteration)
    return Outcome(status, point.x, point.value, None, iteration, message=message)


def _judge(
    objective: Objective,
    hessian: Hessian,
    point: NewtonPoint,
    tol: float,
    options: Options,
    effort: Effort = "usual",
) -> Judgement:
    composite = objective.composite

    def by_term(values: Iterable[Array]) -> list[Array | None]:
        curved = iter(values)
        return [None if term.is_linear else next(curved) for term in composite.terms]

    def correct(residual: Array) -> list[Array | None]:
        direction = hessian.precondition(-residual)
        target = CORRECTED * abs(float(residual @ direction))
        step = conjugate_gradients(hessian, -residual, direction, target, options)
        return by_term(
            bend * term.operator.apply(step)
            for term, bend in zip(objective.terms, objective.curvatures(point))
        )

    return judge(composite, point.x, by_term(objective.slopes(point)), tol, effort, correct=correct)
