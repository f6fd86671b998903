"""An active-set projected Newton method for least squares whose unknowns change at few steps."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import judge, judge_sums
from tvopt.forms.composite import Composite
from tvopt.functions import GroupNorm
from tvopt.kernels import chain_passes
from tvopt.solvers.active_set import loop
from tvopt.solvers.active_set.multipliers import ChainMultipliers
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
        return _outcome(composite, links, rows, result, tol)

    reason = (
        f"squares on single steps, and norms of the changes along a chain of {count:,} steps "
        f"with {width:,} unknown{'s' * (width > 1)} each"
    )
    needed = BYTES_PER_UNKNOWN * composite.size + BYTES_PER_STEP * count
    return Plan(run, tol, reason, needed, warm_starts=True)


def _outcome(
    composite: Composite, links: Links, rows: chain_passes.Rows, result: loop.Result, tol: float
) -> Outcome:
    x, terms = np.empty(composite.size), composite.terms
    x[links.columns] = result.x
    chain = ChainMultipliers(composite, links, rows, result.spans)
    verdict = judge_sums(composite.constant + result.objective, result.gap, result.imbalance, tol)
    if verdict is None:
        found = judge(composite, x, chain.feasible(x, result.exact), tol, movable=False)
        verdict, duals = found.verdict, found.duals
        if not verdict.trusted:  # Multipliers of zero always prove something.
            verdict = judge(composite, x, [None] * len(terms), tol, movable=False).verdict
    else:
        duals = chain.at(x, result.u)
        for j in links.terms:
            duals[j] = terms[j].function.clip_dual(duals[j])
    changed = np.zeros(len(result.x) - 1, bool)
    changed[np.flatnonzero(result.x[1:] != result.x[:-1]) // result.x.shape[1]] = True
    off_kink: list[Array | None] = [None] * len(terms)
    for j, (steps, _) in links.terms.items():
        shape = terms[j].operator.shape
        is_grouped = isinstance(terms[j].function, GroupNorm)
        off_kink[j] = changed[steps].reshape(shape[:-1] if is_grouped else shape)
    status = result.shortfall
    more: dict[str, Any] = {"duals": duals, "off_kink": off_kink, "message": MESSAGES[status]}
    return Outcome.of(verdict, status, x, result.rounds, **more)
