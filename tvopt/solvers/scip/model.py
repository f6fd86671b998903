"""State a program in pyscipopt. cvxpy's own interface is slow for each row and has no clock."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscipopt import Expr, Model, quicksum
from pyscipopt.scip import Term

from tvopt.arrays import Array
from tvopt.solvers.scip.program import Program


def build_model(
    program: Program, largest_m: float, out_of_time: Callable[[], bool]
) -> tuple[Any, list[Any]] | None:
    """The model and its x, or None if the time ran out on the way.

    SCIP takes 1e-7 for a zero z, which under w <= M z lets w through if M is large. So a boolean's
    coefficient past `largest_m` becomes an indicator constraint, which has no M.
    """
    model = Model()
    model.hideOutput()
    boolean = program.integer & (program.lower >= 0) & (program.upper <= 1)
    kinds = np.where(boolean, "B", np.where(program.integer, "I", "C"))
    x = [
        model.addVar(vtype=str(kind), lb=_finite(lower), ub=_finite(upper), obj=cost)
        for kind, lower, upper, cost in zip(kinds, program.lower, program.upper, program.c)
    ]
    terms = [Term(variable) for variable in x]

    def linear(at: Array, values: Array) -> Any:
        return Expr(dict(zip([terms[j] for j in at.tolist()], values.tolist())))

    slacks, rows = [], program.A
    for i, limit in enumerate(program.b.tolist()):
        if out_of_time():
            return None
        span = slice(rows.indptr[i], rows.indptr[i + 1])
        at, values = rows.indices[span], rows.data[span]
        gates = np.abs(values) * boolean[at]
        if i >= program.linear_rows:
            slacks.append(model.addVar(lb=None))
            model.addCons(linear(at, values) + slacks[-1] == limit)
        elif i < program.equalities:
            model.addCons(linear(at, values) == limit)
        elif gates.max(initial=0) > largest_m and not program.integer[at].all():
            gate = np.argmax(gates)
            rest = np.delete(at, gate), np.delete(values, gate)
            tight, loose = sorted([limit, limit - values[gate]])
            model.addCons(linear(*rest) <= loose)
            model.addConsIndicator(linear(*rest) <= tight, x[at[gate]], bool(values[gate] > 0))
        else:
            model.addCons(linear(at, values) <= limit)

    start = 0
    for size in program.cones:
        radius, *others = slacks[start : start + size]
        model.chgVarLb(radius, 0)
        model.addCons(quicksum(s * s for s in others) <= radius * radius)
        start += size
    if (bend := program.P.tocoo()).nnz:
        above = model.addVar(lb=0, obj=1)
        products = (v / 2 * x[i] * x[j] for i, j, v in zip(bend.row, bend.col, bend.data.tolist()))
        model.addCons(quicksum(products) <= above)
    return model, x


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None
