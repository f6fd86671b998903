"""A conic form as a Composite, so that the certificate can judge what cvxpy's solvers claim.

A Composite has no exponential, power or semidefinite cones. An exponential one stands as its
tangents beside the solver's multipliers z. The others stand as z . (A x - b) <= 0, which holds
only on the solver's word, so that no bound then counts as proved.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.certificate import Verdict, judge, rays
from tvopt.compiler.conic import ConicForm
from tvopt.compiler.quadratic_forms import square_root
from tvopt.forms.composite import Composite, Term, Variable
from tvopt.functions import Function, Piecewise
from tvopt.functions.cone import SecondOrderCone
from tvopt.operators import SparseMatrix, Stencil

ZERO = np.zeros(())
APART = 1e-5  # Two tangents this far apart leave z room, and cost the bound its square.
IN_CONE = 1e-7  # How closely a ray must follow the solver's own slacks in one of those cones.

Pair = tuple[Term, Array | None]


def judge_conic(form: ConicForm, x: Array, z: Array, objective: float, tol: float) -> Verdict:
    """The verdict on x, where the user's own `objective` is."""
    costs, cuts = _objective(form, x), _cuts(form, z)
    pairs = [*costs, *_constraints(form, z), *_tangents(form, z), *cuts]
    pairs += _bounds(form, form.cost + form.curvature @ x + form.matrix.T @ z)
    relaxed = form.other_cones < len(z) or costs[-1][0].name == "tangent"
    composite, duals = _composite(form, pairs), [v for _, v in pairs]
    verdict = judge(composite, x, duals, tol, relaxed=relaxed, value=objective).verdict
    return replace(verdict, certified=verdict.certified and not cuts)


def is_infeasible(form: ConicForm, z: Array) -> bool:
    cuts = _cuts(form, z)
    pairs = [*_constraints(form, z), *_tangents(form, z, IN_CONE), *cuts]
    return rays.proves_infeasible(
        _composite(form, pairs), [v for _, v in pairs], form.other_cones < len(z)
    )


def is_feasible(form: ConicForm, x: Array, z: Array, tol: float) -> bool:
    return rays.is_feasible(_composite(form, _constraints(form, z)), x, tol)


def is_descent(form: ConicForm, ray: Array, slacks: Array) -> bool:
    pairs = [*_objective(form, ray), *_constraints(form, np.zeros(len(form.b)))]
    if pairs[1:] and pairs[1][0].name == "tangent":
        pairs[1] = _pair(Piecewise.of(-np.inf, np.inf), form.curvature, np.zeros(form.size), None)
    direction = rays.endless_descent(_composite(form, pairs), ray)
    if direction is None:
        return False
    rows = form.matrix[form.other_cones :]
    misses = np.abs(rows @ direction + slacks[form.other_cones :])
    return bool(np.all(misses <= IN_CONE * (abs(rows) @ np.abs(direction)).max(initial=0)))


def _composite(form: ConicForm, pairs: list[Pair]) -> Composite:
    ends = [*form.variable_starts[1:], form.size]
    spans = zip(form.variable_starts, ends)
    variables = tuple(
        Variable("x", (stop - start,), start) for start, stop in spans if stop > start
    )
    return Composite(variables, tuple(term for term, _ in pairs), form.constant)


def _pair(function: Function, matrix: sp.csr_array, b: Array, v: Array | None) -> Pair:
    return Term(function, SparseMatrix.of(matrix, b.shape), b, "rows"), v


def _objective(form: ConicForm, x: Array) -> list[Pair]:
    identity, curvature = Stencil.identity((form.size,)), form.curvature
    pairs: list[Pair] = [(Term(Piecewise.of(form.cost, form.cost), identity, ZERO, "cost"), None)]
    diagonal, square = curvature.diagonal(), Piecewise.of(-np.inf, np.inf, 1)
    if not curvature.nnz:
        return pairs
    if curvature.nnz == np.count_nonzero(diagonal):
        return [*pairs, (Term(square.times(diagonal), identity, ZERO, "squares"), diagonal * x)]
    used = np.flatnonzero(diagonal)
    if (root := square_root(curvature[used][:, used])) is not None:
        rows = sp.csr_array(root[0]) @ sp.eye_array(form.size, format="csr")[used]
        return [*pairs, _pair(square.times(root[1]), rows, 0 * root[1], root[1] * (rows @ x))]
    slope = curvature @ x
    return [*pairs, (Term(Piecewise.of(slope, slope), identity, x / 2, "tangent"), None)]


def _constraints(form: ConicForm, z: Array) -> list[Pair]:
    pairs, linear = [], slice(0, form.linear_rows)
    if form.linear_rows:
        finite = np.isfinite(form.b[linear])
        lo, hi = np.where(form.inequalities[linear], 0, -np.inf), np.where(finite, np.inf, 0)
        b = np.where(finite, form.b[linear], 0)
        pairs.append(_pair(Piecewise.of(lo, hi), form.matrix[linear], b, z[linear]))
    sizes = np.array(form.data["dims"].soc, int)
    starts = form.linear_rows + np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = starts[sizes == size, None] + np.arange(size)
        pairs.append(_pair(SecondOrderCone(), -form.matrix[rows.ravel()], -form.b[rows], -z[rows]))
    return pairs


def _tangents(form: ConicForm, z: Array, level: float = 0.0) -> list[Pair]:
    """y exp(x / y) <= w implies y >= 0, and w >= exp(t) (x + (1 - t) y) for every t.

    A tangent whose slope is below `level` is taken as the limit w >= 0.
    """
    rows = form.exponential_rows.reshape(-1, 3)
    if not len(rows):
        return []
    u, v, w = np.maximum(z[rows].T * [[-1], [1], [1]], [[1e-300], [-np.inf], [1e-300]])
    t, none = np.clip(np.log(u) - np.log(w), -600, 600), np.zeros(len(rows))
    slopes = [(np.exp(at) * (u > level * w), at) for at in (t - APART, t + APART)]
    cuts = [np.c_[-slope, (at - 1) * slope, 1 + none] for slope, at in slopes]
    shares = [w / (1 + np.exp(-APART)), w / (1 + np.exp(APART))]
    shares.append(v - sum(share * cut[:, 1] for share, cut in zip(shares, cuts)))
    cuts.append(np.c_[none, 1 + none, none])
    at = np.repeat(np.arange(len(rows)), 3), rows.ravel()
    sums = [sp.csr_array((cut.ravel(), at), (len(rows), len(z))) for cut in cuts]
    return [_implied(form, sp.vstack(sums, "csr"), np.concatenate(shares))]


def _cuts(form: ConicForm, z: Array) -> list[Pair]:
    rows = np.setdiff1d(np.arange(form.other_cones, len(z)), form.exponential_rows)
    if not len(rows):
        return []
    names, cones = np.unique(form.cone_of_row[rows], return_inverse=True)
    sums = sp.csr_array((z[rows], (cones, rows)), (len(names), len(z)))
    return [_implied(form, sums, np.ones(len(names)))]


def _implied(form: ConicForm, sums: sp.csr_array, v: Array) -> Pair:
    term, _ = _pair(Piecewise.of(0, np.inf), sums @ form.matrix, sums @ form.b, v)
    return replace(term, implied=True), v


def _bounds(form: ConicForm, residual: Array) -> list[Pair]:
    """A solver that takes bounds on x keeps their multipliers to itself: they are the residual."""
    pairs: list[Pair] = []
    for key, ends in (("lower_bounds", (-np.inf, 0)), ("upper_bounds", (0, np.inf))):
        if (bound := form.data.get(key)) is not None:
            finite = np.isfinite(bound)
            side, identity = Piecewise.of(*ends).times(1.0 * finite), Stencil.identity(finite.shape)
            pairs.append((Term(side, identity, np.where(finite, bound, 0), key), -residual))
    return pairs
