"""The iteration, and the bound that ends it.

The slopes v_j = f_j'(r_j) are a dual point whose residual is the gradient g, so the optimum is at
least f(x) + g . (x* - x). With M the preconditioner, the decrement is g' M^-1 g. The loop drives
it to the square of the tolerance, and then charges the bound as if x* were `SAFETY` times farther
from x than the next Newton step, allowing for the most that M has overstated the Hessian so far.
"""

from itertools import count

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Status, relative_gap
from tvopt.functions import Piecewise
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
STALLED = (
    "The gradient stopped falling. There may be no minimum, or the terms are too badly scaled: "
    "add a small ridge term, or loosen `tol`."
)


def run(
    objective: Objective, hessian: Hessian, point: NewtonPoint, tol: float, options: Options
) -> Outcome:
    if objective.has_free_descent():
        return Outcome("unbounded", None, -np.inf, None, 0)
    origin, lowest, stretch, previous, idle = point.x, point.value, 1.0, np.inf, 0
    goal = max((tol / 100) ** 2, LEAST_DECREMENT)
    proven: Outcome | None = None
    for iteration in count():
        if iteration == 0 or not objective.is_quadratic:
            hessian.update(objective.curvatures(point))
        direction = hessian.precondition(-point.gradient)
        decrement = abs(float(point.gradient @ direction))

        floor = 1e-6 * point.size + objective.negligible
        scale = max(point.size, floor)
        bound = point.value - SAFETY * stretch * hessian.drift * decrement - ROUNDING * point.size
        gap = relative_gap(point.value, bound, floor)
        options.report(iteration, gap if gap <= tol else np.inf)
        stalled = decrement > previous / 2
        if gap <= tol:
            proven = Outcome("optimal", point.x, point.value, bound, iteration, floor)
            if decrement <= goal * scale or stalled:
                return proven
        elif proven is not None and point.value >= (proven.bound or 0.0):
            return proven  # One more step only found rounding, and did not refute the bound.
        else:
            proven = None

        status: Status = "inaccurate"
        if iteration >= (options.max_iter or MOST_STEPS) or not options.seconds_left:
            status = "iteration_limit" if options.seconds_left else "time_limit"
            break
        # The forcing term of an inexact Newton method, which keeps the convergence quadratic.
        forcing = 0.0 if objective.is_quadratic else min(1e-2, decrement / max(scale, decrement))
        target = max(forcing * decrement, goal / 100 * scale)
        step, longest = conjugate_gradients(hessian, -point.gradient, direction, target, options)
        length = 1.0 if objective.is_quadratic else step_length(objective, point, step)
        following = objective.at(point.x + length * step)

        gained = following.value < lowest - ROUNDING * point.size
        idle = 0 if gained else idle + stalled
        if idle > MOST_IDLE_STEPS or not following.is_finite or abs(following.x).max() > FARTHEST:
            break
        point, previous = following, decrement
        lowest, stretch = min(lowest, point.value), max(stretch, longest)

    if _is_endless_descent(objective, point.x - origin):
        return Outcome("unbounded", None, -np.inf, None, iteration)
    message = STALLED if status == "inaccurate" else "Raise the limit, or loosen `tol`."
    # Far from a minimum the curvature says nothing of the distance to it.
    near = bound if gap <= NEAR else None
    return proven or Outcome(status, point.x, point.value, near, iteration, floor, message=message)


def _is_endless_descent(objective: Objective, ray: Array) -> bool:
    """Whether the objective's slope far along `ray` is clearly negative."""
    cost, _ = objective.linear
    slope, size = cost @ ray, np.abs(cost) @ np.abs(ray)
    shaken = ray * np.random.default_rng(0).standard_normal(ray.size)
    for term in objective.terms:
        f, move = term.function.at_infinity(), term.operator.apply(ray)
        assert isinstance(f, Piecewise)
        moving = np.abs(move) > 1e-10 * np.abs(term.operator.apply(shaken)).max()
        with np.errstate(invalid="ignore"):
            rates = np.where(moving, np.where(move > 0, f.hi, f.lo) * move, 0.0)
        slope, size = slope + rates.sum(), size + np.abs(rates).sum()
    return bool(slope < -1e-9 * size)
