"""Each kernel and each linear step against plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import wrightomega

from tvopt.compiler import compile_problem
from tvopt.kernels import dual_steps
from tvopt.solvers.first_order.bases import Basis
from tvopt.solvers.first_order.iterate import AdmmIterate, curved_rows
from tvopt.solvers.first_order.kronecker import SHIFT_RATIO, Kronecker
from tvopt.solvers.first_order.layout import Runs
from tvopt.solvers.first_order.metrics import SparseFactor

SHAPE = 14, 4, 5
RANDOM = np.random.default_rng(0)
LONG_ROWS = sp.csr_array(RANDOM.normal(size=(3, 14)) * (RANDOM.random((3, 14)) < 0.8))
WEIGHTS = RANDOM.random((13, 4, 5))


def on_first_axis(matrix, x):
    return matrix @ cp.reshape(x, (x.shape[0], x.size // x.shape[0]), order="C")


# Each map, and the one axis along which it acts alike everywhere, if there is one.
MAPS = {
    "second differences": (lambda x: cp.diff(x, 2, axis=0), 0),
    "middle axis": (lambda x: cp.diff(x, axis=1), 1),
    "last axis": (lambda x: 3 * cp.diff(x, 3, axis=2), 2),
    "wrap": (lambda x: x[:, :, 0] - x[:, :, -1], 2),
    "one step": (lambda x: x[3] - x[9], 0),
    "long rows": (lambda x: cp.diff(on_first_axis(LONG_ROWS, x), axis=0), 0),
    "matrix on the last axis": (lambda x: x @ np.triu(np.ones((5, 3))), 2),
    "uneven steps": (lambda x: cp.multiply(WEIGHTS[:, :1, :1], cp.diff(x, axis=0)), 0),
    "diagonal neighbours": (lambda x: x[1:, 1:] - x[:-1, :-1], None),
    "part of the grid": (lambda x: cp.diff(x[:, :2], axis=0), None),
    "across rows": (lambda x: cp.diff(cp.vec(x, order="C")), None),
    "every other step": (lambda x: x[::2] - x[1::2], 0),
    "reversed": (lambda x: x[::-1] - 2 * x, 0),
    "broadcast": (lambda x: x - x[:1], 0),
    "weighted": (lambda x: cp.multiply(WEIGHTS, cp.diff(x, axis=0)), None),
}


def terms_of(maps, shape=SHAPE):
    x = cp.Variable(shape)
    objective = sum(cp.sum(cp.abs(linear(x))) for linear in maps) + cp.sum(cp.square(x))
    composite = compile_problem(cp.Problem(cp.Minimize(objective))).composite
    return composite, curved_rows(composite)


@pytest.mark.parametrize("name", MAPS)
def test_a_map_is_read_as_what_it_computes(name):
    linear, axis = MAPS[name]
    rows = terms_of([linear])[1][0]
    matrix, random = rows.operator.to_sparse(), np.random.default_rng(1)
    x, y = random.normal(size=matrix.shape[1]), random.normal(size=rows.count)
    pieces = [rows.residual(rows.read(x), rows.part(k, 3)) for k in range(3)]
    np.testing.assert_allclose(np.concatenate(pieces), matrix @ x, atol=1e-12)
    assert rows.squared_norm >= np.linalg.norm(matrix.toarray(), 2) ** 2 - 1e-9
    if rows.runs:
        pull = np.zeros(len(x))
        for part in (slice(0, 37), slice(37, 200), slice(200, None)):
            dual_steps.add_adjoint(tuple(rows.runs), y, part.start, pull[part])
        np.testing.assert_allclose(pull, matrix.T @ y, atol=1e-12)
    assert (rows.form and rows.form.axis) == axis
    if rows.form:
        along = np.tensordot(rows.form.matrix.toarray(), x.reshape(SHAPE), (1, axis))
        np.testing.assert_allclose(np.moveaxis(along, 0, axis).ravel(), matrix @ x, atol=1e-12)


def test_the_exp_step_is_wrights_omega_over_the_whole_range():
    r = np.concatenate([np.linspace(-60, 60, 4001), [-1e4, -500, 500, 1e4, 1e12]])
    weight, y = np.geomspace(1e-30, 1e30, len(r)), np.zeros(len(r))
    weight[::100] = 0
    identity = tuple(Runs.identity(len(r)))
    dual_steps.ascend_exp(identity, r, np.zeros(1), (weight,), 0, y, 0.7, 1.0)
    expected = 0.7 * wrightomega(r + np.log(np.where(weight > 0, weight, 1) / 0.7)) * (weight > 0)
    np.testing.assert_allclose(y, expected, rtol=1e-8, atol=1e-250)


def step_and_matrix(make_metric, maps, shape=SHAPE):
    composite, terms = terms_of(maps, shape)
    point, metric = AdmmIterate(composite, terms), make_metric(composite, terms)
    point.y[-1][:] = np.random.default_rng(2).normal(size=composite.size)
    rho = np.arange(2.0, len(terms) + 2)
    metric.update(rho)
    metric.descend(point, 1.0)
    matrices = [rows.operator.to_sparse() for rows in terms]
    return -point.x, sum(r * a.T @ a for r, a in zip(rho, matrices)), point.y[-1]


def kronecker(composite, terms):
    return Kronecker(composite.variables[0].shape, terms)


@pytest.mark.parametrize("shape", [SHAPE, (14, 13, 15), (14, 2, 130)])
def test_the_separable_step_solves_the_linear_system(shape):
    names = "second differences", "middle axis", "last axis", "wrap"
    step, matrix, pull = step_and_matrix(kronecker, [MAPS[name][0] for name in names], shape)
    np.testing.assert_allclose(matrix @ step, pull, atol=1e-3)  # It runs in float32.


def test_long_rows_are_exact_in_time_and_never_overshoot():
    in_time = [MAPS[name][0] for name in ("second differences", "long rows")]
    step, matrix, pull = step_and_matrix(kronecker, in_time)
    np.testing.assert_allclose(matrix @ step, pull, atol=1e-8)
    step, matrix, pull = step_and_matrix(kronecker, [*in_time, MAPS["middle axis"][0]])
    assert 1 / SHIFT_RATIO <= (step @ matrix @ step) / (step @ pull) <= 1


def test_the_sparse_step_solves_the_linear_system():
    maps = [linear for linear, _ in list(MAPS.values())[4:]]
    step, matrix, pull = step_and_matrix(lambda c, t: SparseFactor.if_cheap(c.size, t), maps)
    np.testing.assert_allclose(matrix @ step, pull, atol=1e-7)


@pytest.mark.parametrize(("closing", "is_fast"), [(0.0, True), (1.0, True), (0.5, False)])
def test_a_fast_transform_is_used_only_where_it_diagonalises(closing, is_fast):
    differences = np.roll(np.eye(130), 1, axis=1) - np.eye(130)
    differences[-1] *= closing
    matrix, x = differences.T @ differences, np.random.default_rng(3).normal(size=(2, 130, 3))
    basis = Basis.of(sp.csr_array(matrix), 3)
    modes = basis.transform(x.copy(), False).reshape(x.shape) * basis.values[:, None]
    np.testing.assert_allclose(basis.transform(modes, True), (matrix @ x).ravel(), atol=1e-10)
    assert (basis.fast is not None) == is_fast
