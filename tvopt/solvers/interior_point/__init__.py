"""A primal-dual interior point method for any Composite whose rows factorise with little fill."""

from dataclasses import replace
from functools import partial

import numpy as np

from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite
from tvopt.runtime.machine import exceeds_memory
from tvopt.solvers.base import (
    LONG_WAIT,
    SECOND_ORDER_TOL,
    Memory,
    Options,
    Outcome,
    Plan,
    require_continuous,
)
from tvopt.solvers.interior_point import loop
from tvopt.solvers.interior_point.costs import clarabel_seconds, own_seconds
from tvopt.solvers.interior_point.diagnosis import diagnose
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.pivots import PivotOrder
from tvopt.solvers.interior_point.search import HOPELESS
from tvopt.solvers.interior_point.structure import Structure

# Nanoseconds for one factorisation: always cheap, and cheap for each unknown.
CHEAP, CHEAP_EACH = 1e9, 5000
BRIEF = 3.5e5  # Below this, two solves take about as long on two threads as on one, or longer.
BYTES_PER_ROTATION, BYTES_PER_ENTRY, BYTES_PER_ROW, BYTES_PER_COLUMN = 32, 30, 200, 160


def least_memory(composite: Composite) -> float:
    """The bytes that a solve needs if the band has no fill, found without forming anything."""
    entries = sum(term.operator.entries for term in composite.terms)
    per_entry = BYTES_PER_ENTRY + BYTES_PER_ROTATION
    return per_entry * entries + BYTES_PER_ROW * composite.rows + BYTES_PER_COLUMN * composite.size


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    tol = options.tol or SECOND_ORDER_TOL

    def run(structure: Structure | None) -> Outcome:
        model = RowModel(composite, structure or Structure(composite))
        known, earlier = memory.get("answer", (None, None))
        earlier = earlier if options.warm_start and known is model.structure else None
        if options.start and len(options.start[0]) == composite.size:  # Unless it was presolved.
            earlier = Outcome("feasible", options.start[0], np.nan, None, 0, duals=options.start[1])
        outcome = loop.run(model, tol, options, partial(diagnose, options=options), earlier)
        if outcome.status == "optimal":
            memory["answer"] = model.structure, outcome
        elif outcome.status == "inaccurate" and isinstance(model.structure.sparse, PivotOrder):
            exact = Structure(composite, exact=True)
            if exact.cost <= HOPELESS and not exceeds_memory(least + _fill_memory(exact)):
                memory["structure"], again = exact, run(exact)
                return replace(again, iterations=outcome.iterations + again.iterations)
        return outcome

    least = least_memory(composite)
    if exceeds_memory(least):
        return Plan(partial(run, None), tol, "too large to order", least, preferred=False)

    structure = memory.get("structure")
    if structure is None or not structure.fits(composite):
        structure = memory["structure"] = Structure(composite)
    forecast = own_seconds(structure), clarabel_seconds(structure)
    if structure.cost > HOPELESS and forecast[1] > LONG_WAIT:
        spans = structure.ordering.spans
        widest = min(int(np.argmax(spans)), structure.matrix.shape[0] - 1)
        term = next(composite.terms[r.term] for r in structure.runs if widest < r.rows.stop)
        raise UnsupportedProblemError(
            f"the term {term.name} ties together unknowns {spans.max():,} apart in the best order "
            "found, which is too wide a band, and no small set of unknowns separates them"
        )
    cheap = structure.cost <= max(CHEAP, CHEAP_EACH * composite.size)
    cheap |= isinstance(structure.sparse, PivotOrder) and forecast[0] <= LONG_WAIT
    needed, warm = least + _fill_memory(structure), bool(options.warm_start)
    offer = partial(run, structure), tol, _reason(structure), needed, cheap, warm, forecast
    return Plan(*offer, is_brief=structure.cost < BRIEF)


def _fill_memory(structure: Structure) -> float:
    if structure.sparse:
        return structure.sparse.memory
    ordering, (_, size) = structure.ordering, structure.matrix.shape
    spans = ordering.spans
    fill = float(spans.sum()) + ordering.dense * len(spans) - structure.matrix.nnz
    return BYTES_PER_ROTATION * fill + 8.0 * (int(spans.max(initial=0)) + ordering.dense) * size


def _reason(structure: Structure) -> str:
    ordering, sparse = structure.ordering, structure.sparse
    if isinstance(sparse, PivotOrder):
        return f"rows and unknowns factorise sparsely, with a dense core of {sparse.core:,}"
    if sparse:
        reason = f"the rows factorise sparsely, in dense fronts of up to {sparse.width:,} unknowns"
    else:
        reason = f"the rows form a band of width {ordering.spans.max(initial=0):,}"
    if ordering.dense:
        reason += f", with {ordering.dense} dense column{'s' * (ordering.dense > 1)} as a border"
    if chained := len(np.unique(ordering.links)):
        reason += f", with {chained:,} dense row{'s' * (chained > 1)} as running sums"
    return reason
