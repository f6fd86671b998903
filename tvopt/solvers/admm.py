"""ADMM with an exact linear step and adaptive penalties, for any continuous Composite."""

from tvopt.composite import Composite
from tvopt.operators import Stencil
from tvopt.solvers.base import Memory, Options, Plan, require_continuous
from tvopt.solvers.first_order.iterate import Metric, curved_rows
from tvopt.solvers.first_order.kronecker import Kronecker
from tvopt.solvers.first_order.loop import offer
from tvopt.solvers.first_order.metrics import ConjugateGradients, SparseFactor
from tvopt.solvers.first_order.rows import Rows


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    terms = curved_rows(composite)
    known, metric = memory.get("metric", ((), None))
    operators = [rows.operator for rows in terms]
    unchanged = len(known) == len(terms) and all(a.equals(b) for a, b in zip(known, operators))
    if metric is None or not unchanged:
        metric = _linear_step(composite, terms)
        memory["metric"] = operators, metric
    return offer("admm", composite, terms, metric, options, memory)


def _linear_step(composite: Composite, terms: list[Rows]) -> Metric:
    """The cheapest exact step; on a large grid, linearise the stencils that break its structure."""
    shape = composite.variables[0].shape
    on_grid = len(composite.variables) == 1 and len(shape) > 1
    separable = Kronecker(shape, terms) if on_grid else None
    if separable and not separable.linearised:
        return separable
    if factor := SparseFactor.if_cheap(composite.size, terms):
        return factor
    if separable and all(isinstance(rows.operator, Stencil) for rows in separable.linearised):
        return separable
    return ConjugateGradients(composite.size, terms)
