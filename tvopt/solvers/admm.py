"""ADMM with an exact linear step and adaptive penalties, for any continuous Composite."""

from math import prod

from tvopt.forms.composite import Composite
from tvopt.operators import Stencil
from tvopt.solvers.base import FIRST_ORDER_TOL, Memory, Options, Plan, require_continuous
from tvopt.solvers.first_order.iterate import Metric, curved_rows
from tvopt.solvers.first_order.kronecker import Kronecker
from tvopt.solvers.first_order.loop import offer
from tvopt.solvers.first_order.metrics import ConjugateGradients, SparseFactor
from tvopt.solvers.first_order.rows import Rows

# Where this method overtakes the interior point method: docs/measurements/volatility.md.
LEAST_UNKNOWNS, LEAST_PLACES, LEAST_TOL = 10_000, 16, 1e-5


def excels(composite: Composite, options: Options) -> bool:
    """Whether the problem is a grid with a curved loss, for which "auto" asks this method first."""
    variable, tol = composite.variables[0], options.tol or FIRST_ORDER_TOL
    is_grid = variable.size == composite.size and prod(variable.shape[1:]) >= LEAST_PLACES
    if not is_grid or variable.size < LEAST_UNKNOWNS or tol < LEAST_TOL:
        return False
    terms = curved_rows(composite)
    if not any(rows.variable and rows.is_curved for rows in terms):
        return False
    separable = Kronecker(variable.shape, terms)
    places = prod(n for n, grams in zip(variable.shape[1:], separable.grams[1:]) if grams)
    return not separable.linearised and places >= LEAST_PLACES


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    terms = curved_rows(composite)
    if options.keeps_scales:  # Such a caller changes few terms from run to run.
        same = {(rows.index, rows.term): rows for rows in memory.get("rows", ())}
        terms = memory["rows"] = [same.get((rows.index, rows.term), rows) for rows in terms]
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
    if separable and all(isinstance(terms[j].operator, Stencil) for j in separable.linearised):
        return separable
    return ConjugateGradients(composite.size, terms)
