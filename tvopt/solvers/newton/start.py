"""Find a point at which every term is finite, when zero is not one."""

from dataclasses import replace

import numpy as np

from tvopt.forms.composite import Composite, Term
from tvopt.forms.solution import Status
from tvopt.functions import Piecewise, Smooth
from tvopt.solvers.base import SECOND_ORDER_TOL, Options, Outcome
from tvopt.solvers.newton import loop
from tvopt.solvers.newton.hessians import GeneralHessian
from tvopt.solvers.newton.objective import NewtonPoint, Objective

MARGINS = (1.0, 1e-3, 1e-6, 1e-9)
OVERFLOW = 30.0  # Where the domain has no end, keep the argument this small.


def into_domain(objective: Objective, options: Options) -> NewtonPoint | Outcome:
    """Push the rows a margin inside their domains by least squares, with ever less margin."""
    composite, quiet = objective.composite, replace(options, max_iter=None, progress=None)
    x = np.zeros(composite.size)
    for share in MARGINS:
        walls = [wall for term in objective.terms for wall in _walls(term, share)]
        inner = Objective(Composite(composite.variables, tuple(wall for wall, _ in walls)))
        hessian = GeneralHessian([term.operator for term in inner.terms], composite.size)
        found = loop.run(inner, hessian, inner.at(x), SECOND_ORDER_TOL, quiet)
        x = x if found.x is None else found.x
        if (point := objective.at(x)).is_finite:
            return point
        # A point in the closed domains is at most a margin beyond each wall.
        if (found.bound or 0.0) > sum(worst for _, worst in walls):
            return Outcome("infeasible", None, np.inf, None, 0)
    message = "No point was found at which every term is finite. Try method='interior_point'."
    status: Status = "inaccurate" if options.seconds_left else "time_limit"
    return Outcome(status, None, np.nan, None, 0, message=message)


def _walls(term: Term, share: float) -> list[tuple[Term, float]]:
    """Squared hinges at the ends of the domain, each with its largest value at a feasible point."""
    f = term.function
    if not isinstance(f, Smooth):
        return []
    lo, hi = f.atom.domain
    used, walls = np.asarray(f.weight > 0, float), []
    for end, side in ((lo, -1.0), (hi, 1.0)):
        hinge = Piecewise.of(min(0, side * np.inf), max(0, side * np.inf), 1).times(used)
        if np.isfinite(end):
            margin = share * min(float(np.abs(term.offset + end).mean()) or 1.0, (hi - lo) / 4)
            wall, worst = end - side * margin, term.operator.rows * margin**2
        elif not np.isfinite(f.value(np.asarray(side * 1e4))).all():
            wall, worst = side * OVERFLOW, np.inf
        else:
            continue
        walls.append((replace(term, function=hinge, offset=term.offset + wall), worst))
    return walls
