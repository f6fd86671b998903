"""Restate terms in forms that cut well, and map their multipliers back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvopt.arrays import Array, collapse
from tvopt.forms.composite import Composite, Term
from tvopt.functions import GroupNorm, Piecewise
from tvopt.operators import AxisMatrix, Chain, Stencil
from tvopt.solvers.base import Outcome
from tvopt.solvers.first_order.layout import axis_form


def restate(composite: Composite) -> Composite:
    """The same problem, term for term."""
    terms, constant = [], composite.constant
    for term in composite.terms:
        if (slopes := _linear_slopes(term)) is not None:
            constant -= float(np.sum(slopes * term.offset))
            terms.append(_entry_by_entry(term, term.operator.adjoint(slopes), composite))
        else:
            terms.append(_on_one_axis(term, composite))
    return Composite(composite.variables, tuple(terms), constant)


def in_terms_of(composite: Composite, outcome: Outcome) -> Outcome:
    """An outcome of `restate(composite)`, with a flag for each row, as one of `composite`."""

    def shaped(values: Sequence[Array | None] | None, flags: bool) -> list[Array | None] | None:
        found: list[Array | None] = []
        for term, value in zip(composite.terms, values or ()):
            if (slopes := _linear_slopes(term)) is not None:
                value = np.ones(slopes.shape, bool) if flags else slopes
            elif value is not None:
                value = value.reshape(term.operator.shape)
                value = value[..., 0] if flags and isinstance(term.function, GroupNorm) else value
            found.append(value)
        return found or None

    duals, off_kink = shaped(outcome.duals, False), shaped(outcome.off_kink, True)
    return replace(outcome, duals=duals, off_kink=off_kink)


def _linear_slopes(term: Term) -> Array | None:
    """The slope of each row, for a linear term that is not a stencil already."""
    function = term.function
    if isinstance(term.operator, Stencil) or not isinstance(function, Piecewise):
        return None
    return np.broadcast_to(function.lo, term.operator.shape) if function.is_linear else None


def _entry_by_entry(term: Term, cost: Array, composite: Composite) -> Term:
    """`c @ x` is one row that reads all of x, and yet it couples nothing."""
    priced = [variable for variable in composite.variables if variable.take(cost).any()]
    entries = Stencil.identity(cost.shape)
    if len(priced) == 1:
        entries = Stencil.identity(priced[0].shape, composite.size, priced[0].start)
        cost = priced[0].take(cost)
    return Term(Piecewise.of(cost, cost), entries, np.zeros(()), term.name)


def _on_one_axis(term: Term, composite: Composite) -> Term:
    """A chain of maps that comes to one matrix on one axis, as that. Rows keep their order."""
    old, shape = term.operator, composite.variables[0].shape
    chained = isinstance(old, Chain) and not isinstance(term.function, GroupNorm)
    if len(composite.variables) > 1 or not chained or (form := axis_form(old, shape)) is None:
        return term
    new = AxisMatrix.of(form.matrix, shape, form.axis)

    def reshaped(values: Array) -> Array:
        if old.shape == new.shape:
            return values
        return collapse(np.broadcast_to(values, old.shape).reshape(new.shape))

    return Term(term.function.map_parameters(reshaped), new, reshaped(term.offset), term.name)
