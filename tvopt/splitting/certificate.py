"""A bound on the whole problem, summed from what each block can check alone.

For any x, and any v in the conjugates' domains, the optimum is at least L(x, v) + g.(x* - x),
where L is the Lagrangian and g = A'v. Terms that read one entry a row take up as much of g as
their domains allow. What is left is charged to the bound, as if x* were as far from x as x
varies, and the bound counts only when that charge is itself within the tolerance.
"""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.composite import Composite, Term, Variable
from tvopt.functions import GroupNorm
from tvopt.operators import Stencil
from tvopt.solvers.first_order.certificate import likelihood_size
from tvopt.solvers.first_order.iterate import curved_rows

FEASIBLE = 0.1  # Of the tolerance: `solve` judges a violation again, on the user's constraints.


@dataclass(frozen=True)
class Evidence:
    objective: float
    lagrangian: float
    charge: float
    violation: float
    """Relative to how far the rows move when x moves by its own size."""

    floor: float = 0.0
    unit: float = 0.0
    per_observation: bool = False
    """Whether `floor` counts a likelihood's observations, and so alone measures the gap."""

    @classmethod
    def total(cls, parts: list["Evidence"], constant: float) -> "Evidence":
        return cls(
            constant + sum(part.objective for part in parts),
            constant + sum(part.lagrangian for part in parts),
            sum(part.charge for part in parts),
            max(part.violation for part in parts),
            sum(part.floor for part in parts),
            max(part.unit for part in parts),
            any(part.per_observation for part in parts),
        )

    @property
    def size(self) -> float:
        """What the gap is divided by."""
        values = () if self.per_observation else (self.objective, self.lagrangian - self.charge)
        return max(self.floor, np.finfo(float).tiny, *map(abs, values))

    @property
    def gap(self) -> float:
        gap = abs(self.objective - self.lagrangian + self.charge) / self.size
        return gap if np.isfinite(gap) else np.inf

    @property
    def error(self) -> float:
        """The least tolerance that this evidence meets."""
        return max(self.gap, self.charge / self.size, self.violation / FEASIBLE)

    def bound(self, tol: float) -> float | None:
        trusted = self.charge <= tol * self.size and np.isfinite(self.lagrangian)
        return self.lagrangian - self.charge if trusted else None


def pull(composite: Composite, duals: list[Array]) -> Array:
    """A'v."""
    total = np.zeros(composite.size)
    for term, v in zip(composite.terms, duals):
        total += term.operator.adjoint(v)
    return total


def examine(
    composite: Composite, x: Array, duals: list[Array], g: Array, unit: float, floor: float
) -> Evidence:
    """One block's evidence, given its share g of the whole's A'v. `duals` and `g` are updated."""
    lagrangian = violation = 0.0
    values = {}
    reach = max(float(np.abs(x).max()), unit)
    in_turn = sorted(zip(composite.terms, duals), key=lambda pair: pair[0].is_constraint)
    with np.errstate(all="ignore"):
        for term, v in in_turn:
            function, r = term.function, term.residual(x)
            if variable := _diagonal_of(term, composite):
                _absorb(term, v, variable.take(g))
            values[id(term)] = float(function.value(r).sum())
            lagrangian += float(np.vdot(v, r) - function.conjugate(v).sum())
            if excess := float(np.max(function.violation(r))):
                probe = np.random.default_rng(0).uniform(-reach, reach, len(x))
                violation = max(violation, excess / np.abs(term.operator.apply(probe)).max())
    charge = sum(
        float(np.abs(g[part.span]).sum()) * max(float(np.ptp(x[part.span])) / 2, unit)
        for part in composite.variables
    )
    curved = [rows.term for rows in curved_rows(composite)]
    observations = likelihood_size(curved, [values[id(term)] for term in curved])
    floor = observations or floor
    return Evidence(
        sum(values.values()), lagrangian, charge, violation, floor, unit, observations > 0
    )


def _diagonal_of(term: Term, composite: Composite) -> Variable | None:
    """The variable that the term reads entry by entry, if its multipliers can move."""
    operator, function = term.operator, term.function
    if isinstance(operator, Stencil) and not term.is_linear and not isinstance(function, GroupNorm):
        for variable in composite.variables:
            if operator.same_views(Stencil.identity(variable.shape, offset=variable.start)):
                return variable
    return None


def _absorb(term: Term, v: Array, g: Array) -> None:
    assert isinstance(term.operator, Stencil)
    weight = term.operator.taps[0].weight
    moved = term.function.clip_dual(v - g / np.where(weight == 0, np.inf, weight))
    g += weight * (moved - v)
    v[...] = moved
