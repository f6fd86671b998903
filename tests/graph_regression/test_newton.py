"""The method itself, on problems in plain cvxpy."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tests.oracle import optimum_of
from tvopt.compiler import compile_problem
from tvopt.errors import AccuracyWarning, InputError
from tvopt.operators import AxisMatrix, Chain
from tvopt.problems import graph_regression as gr
from tvopt.solvers import newton
from tvopt.solvers.base import Options
from tvopt.solvers.newton import hessians
from tvopt.solvers.newton.objective import Objective
from tvopt.solvers.newton.panel import find_panel

RANDOM = np.random.default_rng(0)
Y, A = np.cumsum(RANDOM.normal(size=60)) / 3, RANDOM.normal(size=(60, 20))
TABLE, MIX = RANDOM.normal(size=(60, 4)), RANDOM.normal(size=(4, 7))
squares = cp.sum_squares


def unknowns():
    return cp.Variable(60), cp.Variable(20), cp.Variable((20, 4)), cp.Variable()


# Each objective, and whether "auto" should leave it to Newton's method.
SMOOTH = {
    "hodrick-prescott": (lambda x, b, m, c: squares(x - Y) + 1600 * squares(cp.diff(x, 2)), False),
    "with covariates": (lambda x, b, m, c: squares(x + A @ b - Y) + squares(cp.diff(x)), False),
    "huber": (lambda x, b, m, c: cp.sum(cp.huber(A @ b + c - Y, 0.01)), False),
    "squared hinge": (lambda x, b, m, c: squares(cp.pos(Y - A @ b)) + squares(b), False),
    "log": (lambda x, b, m, c: cp.sum(x) - np.abs(Y) @ cp.log(x) + squares(cp.diff(x)), False),
    "narrow domain": (lambda x, b, m, c: -cp.sum(cp.log(A @ (b - 3) + 1e-3)), False),
    "entropy": (lambda x, b, m, c: squares(x - Y) - cp.sum(cp.entr(x)), False),
    "overflow at zero": (lambda x, b, m, c: cp.sum(cp.exp(x + 1000) - x), False),
    "logistic": (
        lambda x, b, m, c: cp.sum(cp.logistic(cp.multiply(Y, A @ b + c))) + squares(b),
        True,
    ),
    "many outputs": (lambda x, b, m, c: squares(A @ m - TABLE) + squares(m @ MIX), True),
    "transposed": (lambda x, b, m, c: squares(m.T @ A.T - TABLE.T) + squares(m), True),
    "picked cells": (lambda x, b, m, c: squares((A @ m - TABLE)[TABLE > -1]), True),
    "masked": (lambda x, b, m, c: squares(cp.multiply(TABLE > -1, A @ m - TABLE)), True),
    "smooth coefficients": (
        lambda x, b, m, c: squares(A @ m - TABLE) + 99 * squares(cp.diff(m, axis=1)),
        True,
    ),
}


@pytest.fixture
def products(monkeypatch):
    """Count the iterations of conjugate gradients."""
    calls, product = [], hessians.Hessian.product
    monkeypatch.setattr(hessians.Hessian, "product", lambda *a: calls.append(1) or product(*a))
    return calls


@pytest.mark.parametrize("name", SMOOTH)
def test_any_smooth_problem_agrees_with_clarabel(name):
    objective, preferred = SMOOTH[name]
    problem = cp.Problem(cp.Minimize(objective(*unknowns())))
    assert newton.plan(compile_problem(problem).composite, Options(), {}).preferred == preferred
    solution = tvopt.solve(problem, "newton")
    reference = tvopt.solve(problem, "reference")
    assert solution.status == "optimal"
    assert solution.bound <= reference.objective
    assert solution.objective == pytest.approx(reference.objective, rel=1e-7)


def test_a_hessian_that_would_fill_in_is_not_factored(monkeypatch):
    monkeypatch.setattr(hessians, "sparse_solver", None)
    matrix = sp.random_array((4_000, 4_000), density=1e-3, rng=0, format="csr")
    x, y = cp.Variable(4_000), np.cos(np.arange(4_000))
    solution = tvopt.solve(cp.Problem(cp.Minimize(squares(matrix @ x - y) + squares(x))), "newton")
    assert solution.status == "optimal"
    np.testing.assert_allclose(matrix.T @ (y - matrix @ x.value), x.value, atol=1e-7)


@pytest.mark.parametrize(
    ("objective", "status"),
    [
        (lambda x, b, m, c: -cp.log(c - 1) - cp.log(-c), "infeasible"),
        (lambda x, b, m, c: squares(cp.diff(x)) + cp.sum(x), "unbounded"),
        (lambda x, b, m, c: squares(A[:9] @ b - Y[:9]) + cp.sum(b), "unbounded"),
        (lambda x, b, m, c: cp.exp(c) + c, "unbounded"),
        (lambda x, b, m, c: 1e-20 * (squares(x - Y) + c), "unbounded"),
    ],
)
def test_a_problem_without_an_optimum_says_so(objective, status):
    assert tvopt.solve(cp.Problem(cp.Minimize(objective(*unknowns()))), "newton").status == status


def test_a_descent_that_only_flattens_is_not_called_optimal():
    with pytest.warns(AccuracyWarning, match="no minimum"):
        solution = tvopt.solve(cp.Problem(cp.Minimize(-cp.log(cp.Variable()))), "newton")
    assert solution.bound is None


def test_it_refuses_a_kink_and_a_constraint_by_name():
    x = cp.Variable(60, name="x")
    with pytest.raises(InputError, match=r"norm1\(x\) is not smooth"):
        tvopt.solve(cp.Problem(cp.Minimize(squares(x - Y) + cp.norm1(x))), "newton")
    with pytest.raises(InputError, match="is a constraint"):
        tvopt.solve(cp.Problem(cp.Minimize(squares(x - Y)), [x >= 0]), "newton")


@pytest.mark.parametrize(
    ("limit", "status"), [("max_iter", "iteration_limit"), ("time_limit", "time_limit")]
)
def test_a_limit_warns_and_claims_no_bound(panel, limit, status):
    p = panel("poisson")
    with pytest.warns(AccuracyWarning):
        fit = gr.fit(
            p.x, p.y, p.adjacency, 1, 1, family="poisson", **{limit: int(limit == "max_iter")}
        )
    assert (fit.solution.status, fit.solution.bound) == (status, None)
    assert np.isfinite(fit.coef).all()


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-11])
def test_the_bound_holds_at_any_tolerance(panel, tol):
    p = panel("poisson")
    p.y[:20, 0] = np.nan
    problem = gr.build(p.x, p.y, p.adjacency, 0, 100, family="poisson", node_features=p.z)
    loose, tight = tvopt.solve(problem, tol=tol), tvopt.solve(problem, tol=1e-12)
    assert loose.status == tight.status == "optimal"
    assert loose.bound <= tight.objective


@pytest.mark.parametrize(
    "terms", [{}, {"intercept": True, "differences": True}, {"covariance": np.eye(8) + 0.5}]
)
@pytest.mark.parametrize("lags", [[], [1, 3]])
def test_an_exact_structure_needs_one_product_and_no_design_matrix(
    panel, products, monkeypatch, terms, lags
):
    for operator in (AxisMatrix, Chain):
        monkeypatch.setattr(operator, "to_sparse", None)
    p = panel(nodes=8)
    gr.fit(p.x, p.y, p.adjacency, 1, 5, node_features=gr.lagged(p.y, lags), **terms)
    assert 1 <= len(products) <= 2  # The second one undoes the shift of a singular matrix.


@pytest.mark.parametrize("smooth", [1e-4, 1, 1e6])
def test_gaps_take_few_iterations_at_any_smoothing(panel, products, smooth):
    p = panel(steps=80, nodes=25, features=10)
    p.y[p.random.random(p.y.shape) < 0.3] = p.y[:70, :3] = np.nan
    gr.fit(p.x, p.y, p.adjacency, 1e-3, smooth, intercept=True)
    assert len(products) < 45


def test_a_poisson_sweep_reuses_its_blocks_and_still_finds_each_optimum(panel, monkeypatch):
    p, smooth = panel("poisson"), cp.Parameter(nonneg=True)
    problem = gr.build(p.x, p.y, p.adjacency, 1.0, smooth, family="poisson", node_features=p.z)
    formed, form = [], hessians._node_blocks
    monkeypatch.setattr(hessians, "_node_blocks", lambda *given: formed.append(1) or form(*given))
    counts = []
    for smooth.value in (0.1, 0.11, 100.0, 0.0):
        solution = tvopt.solve(problem)
        counts.append(len(formed))
        assert solution.status == "optimal"
        assert solution.objective == pytest.approx(optimum_of(problem), rel=1e-7)
    assert counts[0] == counts[1] < counts[2] < counts[3]


def test_a_sweep_keeps_its_eigenvectors_and_uses_the_new_values(panel, monkeypatch):
    p = panel()
    ridge, smooth = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(nonneg=True, value=1.0)
    problem = gr.build(p.x, p.y, p.adjacency, ridge, smooth, node_features=p.z, intercept=True)
    tvopt.solve(problem)
    expected = gr.fit(p.x, p.y, p.adjacency, 30, 0.01, node_features=p.z, intercept=True).coef
    monkeypatch.setattr(np.linalg, "eigh", None)
    ridge.value, smooth.value = 30.0, 0.01
    tvopt.solve(problem)
    np.testing.assert_allclose(problem.var_dict["coef"].value, expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_what_is_read_from_an_operator_is_the_operator(seed):
    random = np.random.default_rng(seed)
    coef = cp.Variable((4, 21))
    table = A @ coef[:, :20].T + cp.multiply(TABLE, coef[:, 20:].T)
    changes = [
        lambda t: cp.diff(t, axis=0),
        lambda t: t[::-2],
        lambda t: t[:, ::-1],
        lambda t: cp.multiply(random.normal(size=(t.shape[0], 1)), t),
        lambda t: cp.multiply(random.normal(size=(1, t.shape[1])), t),
        lambda t: cp.multiply(random.normal(size=t.shape), t),
        lambda t: t @ random.normal(size=(t.shape[1], 5)),
        lambda t: (t.T @ random.normal(size=(t.shape[0], 30))).T,
    ]
    changed = table
    for k in random.integers(len(changes), size=3):
        changed = changes[k](changed)
    problem = cp.Problem(cp.Minimize(squares(table - TABLE) + squares(changed)))
    operators = [term.operator for term in Objective(compile_problem(problem).composite).terms]
    found, x = find_panel(operators, 84, None), random.normal(size=84)
    for operator, design in zip(operators, found.designs):
        if design is not None:
            read = np.einsum("ntk,nk->tn", design.at_nodes(slice(None)), x[found.index])
            np.testing.assert_allclose(design.apply(x[found.index]).T, read, atol=1e-9)
            read = read if design.mix is None else read @ design.mix.T
            read = read.T if design.reading.time else read
            read = read if design.reading.tail is None else design.reading.tail.apply(read)
            np.testing.assert_allclose(read, operator.apply(x), atol=1e-9)
    assert tvopt.solve(problem).status == "optimal"


def test_fits_on_threads_give_the_serial_answer(panel):
    p = panel("poisson")

    def fit(smooth):
        return gr.fit(p.x, p.y, p.adjacency, 1, smooth, family="poisson").coef

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(list(pool.map(fit, range(8))), list(map(fit, range(8))))


@pytest.mark.filterwarnings("ignore::tvopt.errors.AccuracyWarning")
@pytest.mark.parametrize("distance", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_nearly_equal_features_never_give_a_false_bound(panel, distance):
    p = panel()
    twin = p.x[:, 0] + distance * p.random.normal(size=30)
    solution = gr.fit(np.c_[p.x, twin], p.y, p.adjacency, 0, 0).solution
    optimum = np.linalg.lstsq(np.c_[p.x, (twin - p.x[:, 0]) / distance], p.y)[1].sum()
    assert solution.status == "optimal" or (distance < 1e-6 and "ridge" in solution.message)
    assert solution.bound is None or solution.bound <= optimum * (1 + 1e-9)
