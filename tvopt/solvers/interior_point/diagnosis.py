"""Tell why an iteration stalls, by solving two problems that always have an optimum."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from tvopt.forms.composite import Composite, Term
from tvopt.forms.solution import Status
from tvopt.functions import Piecewise, Smooth
from tvopt.operators import SparseMatrix, Stencil
from tvopt.solvers.base import SECOND_ORDER_TOL, Options, Outcome
from tvopt.solvers.interior_point import loop
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.scales import BarrierScales
from tvopt.solvers.interior_point.structure import Structure

CLEARLY = 1e-9


def diagnose(model: RowModel, scales: BarrierScales, options: Options) -> Status | None:
    violation = _least_violation(model, options)
    if violation is not None and violation.status != "optimal":
        return None
    if violation is not None and (violation.bound or 0.0) > CLEARLY * scales.level:
        return "infeasible"
    slope = _steepest_ray(model, options)
    pulls = np.abs(model.cost * model.structure.column_unit)
    weakest = pulls.min(initial=scales.force, where=pulls > CLEARLY * pulls.max())
    if slope.status == "optimal" and slope.objective < -100 * CLEARLY * weakest:
        return "unbounded"
    return None


def _least_violation(model: RowModel, options: Options) -> Outcome | None:
    """Minimise the sum of the distances from the rows to their domains."""
    terms = []
    for run, function in zip(model.runs, model.functions):
        unit, b = model.row_unit[run.rows], model.b[run.rows]
        rows = sp.diags_array(1 / unit) @ model.structure.matrix[run.rows]
        operator = SparseMatrix.of(rows, (run.count,))
        if isinstance(function, Piecewise) and function.is_constraint:
            hard = function.q == 0
            distance = Piecewise.of(
                -1.0 * (hard & np.isinf(function.lo)), hard & np.isinf(function.hi)
            )
            terms.append(Term(distance, operator, b / unit, "violation"))
        elif isinstance(function, Smooth):
            for end, hinge in zip(function.atom.domain, (Piecewise.of(-1, 0), Piecewise.of(0, 1))):
                if np.isfinite(end):
                    terms.append(Term(hinge, operator, (b + end) / unit, "domain"))
    return _solve(model, terms, options) if terms else None


def _steepest_ray(model: RowModel, options: Options) -> Outcome:
    """Minimise the objective's slope at infinity over the directions in a box."""
    zero, unit = np.zeros(()), model.structure.column_unit
    terms = [
        replace(term, function=term.function.at_infinity(), offset=zero)
        for term in model.composite.terms
    ]
    identity = Stencil.identity((len(unit),))
    terms.append(Term(Piecewise.of(0, np.inf), identity, unit, "box"))
    terms.append(Term(Piecewise.of(-np.inf, 0), identity, -unit, "box"))
    return _solve(model, terms, options)


def _solve(model: RowModel, terms: list[Term], options: Options) -> Outcome:
    composite = Composite(model.composite.variables, tuple(terms))
    quiet = replace(options, max_iter=None, progress=None)
    return loop.run(RowModel(composite, Structure(composite)), SECOND_ORDER_TOL, quiet, None)
