"""Tell why an iteration stalls, by solving two problems that always have an optimum.

Their answers are only proposals, which the certificate checks as rays.
"""

from dataclasses import replace

import numpy as np

from tvopt.certificate import rays
from tvopt.certificate.terms import absolute
from tvopt.forms.composite import Composite, Term
from tvopt.forms.solution import Status
from tvopt.functions import Piecewise
from tvopt.operators import Stencil
from tvopt.solvers.base import SECOND_ORDER_TOL, Options, Outcome
from tvopt.solvers.interior_point import loop
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.structure import Structure


def diagnose(model: RowModel, options: Options) -> Status | None:
    composite, unit = model.composite, model.column_unit
    constraints = rays.domains(composite)
    if constraints.terms:
        softened = [_distance(term, model) for term in constraints.terms]
        nearest = _solve(model, softened, options)
        if nearest.x is None or nearest.duals is None:
            return None
        if rays.proves_infeasible(constraints, nearest.duals):
            return "infeasible"
        if not rays.is_feasible(composite, nearest.x, SECOND_ORDER_TOL):
            return None

    # The steepest ray: the objective's slope at infinity, over the directions in a box.
    identity = Stencil.identity((len(unit),))
    terms = list(rays.at_infinity(composite).terms)
    terms.append(Term(Piecewise.of(0, np.inf), identity, unit, "box"))
    terms.append(Term(Piecewise.of(-np.inf, 0), identity, -unit, "box"))
    ray = _solve(model, terms, options).x
    return None if ray is None or rays.endless_descent(composite, ray) is None else "unbounded"


def _distance(term: Term, model: RowModel) -> Term:
    """The distance from each row to its domain, in the unknowns' units. Cones stay as they are."""
    function = term.function
    if not isinstance(function, Piecewise):
        return term
    widths = absolute(term.operator).apply(model.column_unit)
    hinge = Piecewise.of(-1.0 * np.isinf(function.lo), np.isinf(function.hi))
    return replace(term, function=hinge.times(1 / np.where(widths > 0, widths, 1)))


def _solve(model: RowModel, terms: list[Term], options: Options) -> Outcome:
    composite = Composite(model.composite.variables, tuple(terms))
    quiet = replace(options, max_iter=None, progress=None)
    return loop.run(RowModel(composite, Structure(composite)), SECOND_ORDER_TOL, quiet, None)
