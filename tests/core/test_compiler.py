"""Spellings of one thing compile to one thing, and large trees compile at all."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tests.oracle import optimum_of
from tvopt.compiler import compile_problem
from tvopt.functions import exponential

N = 40
Y = np.random.default_rng(0).normal(size=N)
D = np.diff(np.eye(N), axis=0)


def terms(objective):
    return compile_problem(cp.Problem(cp.Minimize(objective))).composite.terms


@pytest.mark.parametrize(
    "spelling",
    [
        cp.tv,
        lambda x: cp.norm1(cp.diff(x)),
        lambda x: cp.sum(cp.abs(x[1:] - x[:-1])),
        lambda x: cp.norm(D @ x, 1),
        lambda x: cp.norm1(sp.csr_array(D) @ x),
        lambda x: cp.norm1(x @ sp.csc_matrix(D.T)),
        lambda x: np.ones(N - 1) @ cp.abs(cp.diff(x)),
        lambda x: cp.sum(cp.pos(cp.diff(x)) + cp.neg(cp.diff(x))),
        lambda x: cp.sum(cp.maximum(cp.diff(x), -cp.diff(x))),
    ],
)
def test_total_variation_however_spelled(spelling):
    (term,) = terms(spelling(cp.Variable(N)))
    assert term.function.name == "abs"
    assert term.operator.describe() in ("stencil [-1, 1]", "stencil [-2, 2]")
    assert term.function.value(term.residual(Y)).sum() == pytest.approx(np.abs(D @ Y).sum())


@pytest.mark.parametrize(
    "spelling",
    [
        lambda r: cp.maximum(0.1 * r, -0.9 * r),
        lambda r: 0.5 * cp.abs(r) - 0.4 * r,
        lambda r: cp.scalene(r, 0.1, 0.9),
        lambda r: 0.1 * cp.pos(r) + 0.9 * cp.pos(-r),
    ],
)
def test_the_check_loss_is_one_term(spelling):
    (term,) = terms(cp.sum(spelling(Y - cp.Variable(N))))
    assert term.function.value(term.residual(np.zeros(N))) == pytest.approx(
        np.maximum(0.1 * Y, -0.9 * Y)
    )


def test_a_mixed_norm_is_a_group_norm():
    (term,) = terms(cp.mixed_norm(D @ cp.Variable((N, 3)), 2, 1))
    assert (term.function.name, term.operator.shape) == ("2-norm", (N - 1, 3))


def test_a_stack_of_matrices_times_a_variable():
    x, a = cp.Variable((5, 3, 2)), np.random.default_rng(1).normal(size=(5, 4, 3))
    point = np.random.default_rng(2).normal(size=x.shape)
    (term,) = terms(cp.sum_squares(a @ x))
    assert term.operator.apply(point) == pytest.approx(a @ point)


def test_a_cube_compiles_without_touching_its_cells():
    h = cp.Variable((20_000, 900, 3600))
    roughness = cp.sum(cp.abs(cp.diff(h, 2, axis=0))) + 2 * cp.sum(cp.abs(cp.diff(h, axis=2)))
    found = terms(cp.sum(h + cp.exp(-h)) + roughness)
    assert [term.operator.describe() for term in found[2:]] == [
        "stencil [1, -2, 1]",
        "stencil [-1, 1]",
    ]


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_ten_thousand_scalar_terms():
    y, x = np.random.default_rng(0).normal(size=5000), cp.Variable(5000)
    # cvxpy itself takes quadratic time to add terms one by one, so they are added in batches.
    parts = [cp.square(x[t] - y[t]) + 2 * cp.abs(x[t] - x[t - 1]) for t in range(5000)]
    looped = cp.Problem(cp.Minimize(sum(sum(parts[k : k + 70]) for k in range(0, 5000, 70))))
    whole = cp.sum_squares(x - y) + 2 * cp.tv(x) + 2 * cp.abs(x[0] - x[-1])
    assert tvopt.solve(looped).objective == pytest.approx(
        tvopt.solve(cp.Problem(cp.Minimize(whole))).objective, rel=2e-7
    )


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_deeply_nested_sum():
    x, total = cp.Variable(N), 0
    for t in range(1500):
        total = 0.999 * total + cp.square(x[t % N] - Y[t % N] - t / 1500)
    weights, at = 0.999 ** np.arange(1500)[::-1], np.arange(1500) % N
    tvopt.solve(cp.Problem(cp.Minimize(total)))
    means = np.bincount(at, weights * np.arange(1500) / 1500) / np.bincount(at, weights)
    assert x.value == pytest.approx(Y + means)


def test_loops_of_groups_and_constraints_are_stacked():
    x, y = cp.Variable((20, 2)), Y.reshape(20, 2)
    steps = sum(cp.norm(x[t + 1] - x[t]) for t in range(19))
    rules = [x[t, 0] >= 0.01 * t for t in range(20)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + steps), rules)
    assert len(tvopt.explain(problem).terms) == 3
    objective, duals = tvopt.solve(problem, tol=1e-10).objective, [r.dual_value for r in rules]
    assert objective == pytest.approx(optimum_of(problem), rel=1e-7)
    assert duals == pytest.approx([rule.dual_value for rule in rules], abs=1e-3)


def second_differences(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))


def grid_laplacian(side):
    steps = sp.csr_array(np.diff(np.eye(side), axis=0))
    return sp.kronsum(steps.T @ steps, steps.T @ steps)


@pytest.mark.parametrize(
    "form", [grid_laplacian(50), 1600 * second_differences(2500).T @ second_differences(2500)]
)
def test_quad_form_needs_no_eigenvalues(form, monkeypatch):
    for name in ("scipy.sparse.linalg.eigsh", "numpy.linalg.eigvalsh", "scipy.linalg.eigh"):
        monkeypatch.setattr(name, None)
    y, x = np.random.default_rng(0).normal(size=2500), cp.Variable(2500)
    tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.quad_form(x, form))))
    assert x.value + form @ x.value == pytest.approx(y, abs=1e-6)


def test_an_indefinite_quad_form_is_refused():
    problem = cp.Problem(cp.Minimize(cp.quad_form(cp.Variable(2), np.array([[1, 2], [2, 1.0]]))))
    with pytest.raises(tvopt.InputError, match="not convex"):
        tvopt.solve(problem)


@pytest.mark.parametrize("method", ["interior_point", "reference"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_norm_over_one_axis_of_three(method, axis):
    y = Y[:24].reshape(4, 3, 2)
    x = cp.Variable(y.shape)
    objective = cp.sum_squares(x - y) / 2 + 0.5 * cp.sum(cp.norm(x, 2, axis=axis))
    tvopt.solve(cp.Problem(cp.Minimize(objective)), method)
    shrunk = y * np.maximum(1 - 0.5 / np.linalg.norm(y, axis=axis, keepdims=True), 0)
    assert x.value == pytest.approx(shrunk, abs=1e-3)


def test_a_zero_weight_keeps_the_domain_and_an_infinite_bound_is_open():
    x, counts = cp.Variable(3), np.array([2.0, 0, 5])
    objective = cp.sum(x - cp.multiply(counts, cp.log(x)))
    tvopt.solve(cp.Problem(cp.Minimize(objective), [x <= np.array([np.inf, np.inf, 4])]))
    assert x.value == pytest.approx([2, 0, 4], abs=1e-3)


@pytest.mark.parametrize("name", ["Exp", "NegativeLog", "NegativeEntropy", "Logistic"])
def test_built_in_functions_pass_their_own_check(name):
    function = getattr(exponential, name)()
    tvopt.check_function(function)
    r = np.array([-300, -5, 0.1, 7, 300.0])
    assert tvopt.SmoothFunction.prox(function, r, 2.0) == pytest.approx(function.prox(r, 2.0))


@pytest.mark.parametrize("formula", ["derivative", "curvature", "prox", "conjugate"])
def test_the_check_names_the_wrong_formula(formula):
    function = exponential.Exp()
    right = getattr(function, formula)
    setattr(function, formula, lambda *given: 1.01 * right(*given))
    with pytest.raises(tvopt.InputError, match=rf"Exp\.{formula} gives"):
        tvopt.check_function(function)


def test_equal_structures_share_a_stencil_and_no_matrix_outlives_its_problem():
    def operator(change):
        x = cp.Variable((6, 5))
        return compile_problem(cp.Problem(cp.Minimize(cp.sum_squares(change(x))))).composite.terms

    first, second = (operator(cp.diff)[0].operator for _ in range(2))
    assert first is second
    scrambled = weakref.ref(operator(lambda x: cp.vec(x, order="F")[::7])[0].operator)
    gc.collect()
    assert scrambled() is None
