"""An active-set projected Newton method for least squares whose unknowns change at few steps."""

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.composite import Composite
from tvopt.forms.solution import relative_gap
from tvopt.functions import GroupNorm, Piecewise
from tvopt.solvers.active_set import loop
from tvopt.solvers.active_set.structure import (
    Links,
    read_links,
    read_rows,
    same_differences,
    same_squares,
    sort_terms,
)
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Outcome, Plan, require_continuous

BYTES_PER_UNKNOWN, BYTES_PER_STEP = 80, 48

MESSAGES = {
    "inaccurate": "Rounding stops the gap from closing: the features are nearly collinear, or the "
    "penalty is tiny beside the data. Centre or drop features, add a ridge, or raise the penalty.",
    "iteration_limit": "Raise `max_iter`.",
    "time_limit": "Raise `time_limit`.",
}


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    squares, norms = sort_terms(composite)
    if not same_differences(memory.get("norms", {}), norms):
        memory.update(links=read_links(norms, composite.size), norms=norms, squares=[])
    links = memory["links"]
    if not same_squares(memory["squares"], squares):
        memory.update(rows=read_rows(squares, links.columns), squares=squares, start={})
    rows, start = memory["rows"], memory["start"]
    tol = options.tol or SECOND_ORDER_TOL
    count, width = links.columns.shape

    def run() -> Outcome:
        x = start["x"].copy() if start else np.zeros((count, width))
        result = loop.run(rows, links.lam(norms), x, tol, options)
        start["x"] = result.x
        return _outcome(composite, links, result, tol)

    reason = (
        f"squares on single steps, and norms of the changes along a chain of {count:,} steps "
        f"with {width:,} unknown{'s' * (width > 1)} each"
    )
    needed = BYTES_PER_UNKNOWN * composite.size + BYTES_PER_STEP * count
    return Plan(run, tol, reason, needed, warm_starts=True)


def _outcome(composite: Composite, links: Links, result: loop.Result, tol: float) -> Outcome:
    x = np.empty(composite.size)
    x[links.columns] = result.x
    changed = np.any(result.x[1:] != result.x[:-1], axis=1)
    duals: list[Array | None] = []
    off_kink: list[Array | None] = []
    for index, term in enumerate(composite.terms):
        f, shape = term.function, term.operator.shape
        if index in links.terms:
            steps, factors = links.terms[index]
            dual = result.u[steps] / np.where(factors == 0, np.inf, factors)
            duals.append(f.clip_dual(dual.reshape(shape)))
            off_kink.append(
                changed[steps].reshape(shape[:-1] if isinstance(f, GroupNorm) else shape)
            )
        else:
            assert isinstance(f, Piecewise)
            duals.append(f.slope(term.residual(x)))
            off_kink.append(None)
    objective = composite.constant + result.objective
    bound = objective - result.gap
    status = "optimal" if relative_gap(objective, bound, result.floor) <= tol else result.shortfall
    return Outcome(
        status,
        x,
        objective,
        bound,
        result.rounds,
        result.floor,
        duals=duals,
        off_kink=off_kink,
        message=MESSAGES.get(status, ""),
    )
