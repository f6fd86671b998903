"""Tell from its compiled problems whether a builder states least squares with limited weights.

Only then may a panel be fitted from sums of products, without building a problem for each series.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.compiler import compile_problem
from tvopt.compiler.templates import are_same, nodes_of
from tvopt.problems.sparse_ar.builder import formulate
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.problems.sparse_ar.series import LaggedSeries
from tvopt.problems.sparse_ar.support import Selector
from tvopt.solvers.branch_and_bound.form import Squares, recognise


class PlainForm(NamedTuple):
    """The limits that a builder puts on least squares, the same for every series and segment.

    `budget` is the most lags. `lower`, `upper`, `required` and `allowed` have one entry per lag.
    """

    lower: Array
    upper: Array
    required: Array
    allowed: Array
    budget: Array
    weight: Array
    """The factor on the squared errors in the objective."""

    def problem(self, sample: Array, rules: Rules) -> cp.Problem:
        """The problem with these limits, on a `sample` that stands for all of a panel's rows."""
        include, exclude = (
            tuple((np.flatnonzero(m) + 1).tolist()) for m in (self.required, ~self.allowed)
        )
        nonnegative = bool(self.lower[self.allowed].min() >= 0)
        rules = replace(rules, include=include, exclude=exclude, nonnegative=nonnegative)
        problem = formulate([sample], int(self.budget), rules, False)
        coef, constraints = problem.var_dict["coef"], problem.constraints
        if len(at := np.flatnonzero(np.isfinite(self.upper) & self.allowed)):
            constraints.append(coef[at] <= self.upper[at])
        if not nonnegative and len(at := np.flatnonzero(np.isfinite(self.lower) & self.allowed)):
            constraints.append(coef[at] >= self.lower[at])
        return cp.Problem(problem.objective, constraints)


def plain_form(selector: Selector, sparsity: int, segments: int | None) -> PlainForm | None:
    """The builder's limits, or None if it states anything but least squares with fixed limits.

    It is tried on two made-up series, far apart in size and level, which must give the same form.
    """
    probes = []
    try:
        for series in _made_up(selector.rules.order, segments and min(segments, 3)):
            problem = selector.model(series).problem(sparsity=sparsity)
            probes.append(_Probe(selector.rules, problem, series))
        return _common_form(*probes)
    except Exception:  # Not that form, or a builder that takes only the user's own series.
        return None


@lru_cache(maxsize=4)
def _made_up(order: int, segments: int | None) -> list[LaggedSeries]:
    noise = np.random.default_rng(0).normal(size=(2, (2 * order + 30) * (segments or 1)))
    return [
        LaggedSeries.read(x, order, segments) for x in (1e-3 * noise[0], 1e3 * (0.5 + noise[1]))
    ]


@dataclass(frozen=True, eq=False)
class _Probe:
    """Equal to another that states the same problem, whichever function made it."""

    rules: Rules
    problem: cp.Problem
    series: LaggedSeries

    def __hash__(self) -> int:
        """cvxpy does not copy arrays, so a change in place would reach an earlier probe too."""
        values = (node.value for node in nodes_of(self.problem) if isinstance(node, cp.Constant))
        return hash(tuple((v.data if sp.issparse(v) else np.asarray(v)).tobytes() for v in values))

    def __eq__(self, other: Any) -> bool:
        is_fixed = not self.problem.parameters()
        return self.rules == other.rules and is_fixed and are_same(self.problem, other.problem)


@lru_cache(maxsize=4)
def _common_form(*probes: _Probe) -> PlainForm | None:
    first, second = (_read(probe.problem, probe.series, probe.rules) for probe in probes)
    if first is None or second is None:
        return None
    return first if all(np.allclose(a, b, 1e-9, 0) for a, b in zip(first, second)) else None


def _read(problem: cp.Problem, series: LaggedSeries, rules: Rules) -> PlainForm | None:
    composite = compile_problem(problem).composite
    form, order, samples = recognise(composite), series.order, series.samples
    coef, gates = next(v for v in composite.variables if v.name == "coef"), form.gates
    places = np.arange(coef.span.start, coef.span.stop).reshape(len(samples), order)
    if composite.size != coef.size + order or np.any(gates.gate_of[places] != np.arange(order)):
        return None
    used = np.append(True, gates.allowed)
    squares = [part for block in form.blocks for part in block]
    weights = set()
    for sample, own in zip(samples, places):
        found = np.sum([_gram(p, own) for p in squares if np.isin(p.unknowns, own).any()], axis=0)
        found, plain = (gram[np.ix_(used, used)] for gram in (found, sample.T @ sample))
        weights.add(float(f"{found[0, 0] / plain[0, 0]:.9g}"))
        if not np.allclose(found, found[0, 0] / plain[0, 0] * plain, 0, 1e-9 * found.max()):
            return None
    # The derived limit on the weights depends on the data, and cuts off nothing.
    derived = replace(rules, max_weight=None).weight_limit(samples)
    limits = [
        np.where(np.isclose(abs(limit), derived, 1e-9, 0), np.copysign(np.inf, limit), limit)
        for limit in (gates.lower[places], gates.upper[places])
    ]
    if len(weights) > 1 or any(np.any(limit != limit[0]) for limit in limits):
        return None
    lower, upper = (np.where(gates.allowed, limit[0], 0.0) for limit in limits)
    numbers = np.array(gates.budget), np.array(weights.pop())
    return PlainForm(lower, upper, gates.required, gates.allowed, *numbers)


def _gram(part: Squares, places: Array) -> Array:
    """The Gram matrix of the value to explain and its lags, whose weights stand at `places`."""
    rows = np.zeros((len(part.target), len(places) + 1))
    rows[:, 0] = part.target
    design = part.design.toarray() if sp.issparse(part.design) else part.design
    rows[:, 1 + np.searchsorted(places, part.unknowns)] = design
    return part.weight * rows.T @ rows
