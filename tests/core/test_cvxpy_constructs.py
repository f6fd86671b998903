"""Parts of cvxpy that hide constraints, integers or shared memory from a plain reading."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import tvopt

pytestmark = pytest.mark.filterwarnings("ignore::tvopt.FallbackWarning")

Y = np.random.default_rng(3).normal(size=12)


@pytest.mark.parametrize("method", ["auto", "interior_point", "admm", "newton"])
@pytest.mark.parametrize("spelling", ["entries", "matrix", "transposed"])
def test_a_parameter_overwritten_in_place_is_read_again(method, spelling):
    buffer = np.linspace(1, 2, 12) if spelling == "entries" else np.eye(12) + np.tri(12) / 9
    gains, x = cp.Parameter(buffer.shape), cp.Variable(12)
    mapped = {
        "entries": lambda: cp.multiply(gains, x),
        "matrix": lambda: gains @ x,
        "transposed": lambda: x @ gains.T,
    }[spelling]()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(mapped - Y) + cp.sum_squares(x)))
    for _ in range(2):
        gains.value = buffer
        a = sp.diags_array(buffer).toarray() if buffer.ndim == 1 else buffer
        best = Y @ np.linalg.solve(np.eye(12) + a @ a.T, Y)
        solution = tvopt.solve(problem, method, tol=1e-7)
        assert solution.status == "optimal" and solution.objective == pytest.approx(best, rel=1e-6)
        buffer *= 3


@pytest.mark.parametrize("wrap", [lambda rule: (0, [rule]), lambda rule: (indicator([rule]), [])])
def test_a_finite_set_takes_the_nearest_value(wrap):
    x, levels = cp.Variable((3, 2)), np.array([-1.5, 0.25, 0.5])
    target = Y[:6].reshape(3, 2)
    extra, rules = wrap(cp.FiniteSet(x, levels))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + extra), rules)
    assert tvopt.solve(problem).status == problem.status == "optimal"
    assert x.value == pytest.approx(levels[np.abs(target[..., None] - levels).argmin(axis=-1)])


def test_boolean_and_integer_entries_of_one_matrix():
    x = cp.Variable((2, 2), boolean=((0,), (1,)), integer=((1,), (0,)))  # Rows, then columns.
    target = np.array([[0.4, 2.6], [2.6, 0.4]])
    assert tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target)))).status == "optimal"
    assert x.value == pytest.approx(np.array([[0.4, 1], [3, 0.4]]), abs=1e-4)


def test_a_list_of_integer_entries_means_what_it_does_to_cvxpy():
    """1.9 reads rows and columns, and 1.10 reads pairs."""
    x, target = cp.Variable((2, 3), integer=[(0, 1), (0, 2)]), 3 * Y[:6].reshape(2, 3)
    problem = cp.Problem(cp.Minimize(cp.norm1(cp.vec(x - target, "C"))))
    solution = tvopt.solve(problem)
    assert solution.status == "optimal" and np.sum(x.value == np.rint(x.value)) == 2
    assert solution.objective == pytest.approx(problem.solve("SCIP"))


@pytest.mark.parametrize("method", ["auto", "reference"])
@pytest.mark.parametrize(
    "shape, mapped",
    [
        ((3, 3), lambda x: cp.multiply(cp.diag(x), Y[:3, None])),
        ((3, 3), lambda x: cp.diag(x, 1) @ Y[:4].reshape(2, 2)),
        ((), lambda x: cp.hstack([cp.transpose(x, []), 2 * x])),
    ],
)
def test_ridge_regression_through_an_odd_map(shape, mapped, method):
    x = cp.Variable(shape)
    units = np.eye(x.size).reshape(-1, *shape)
    a = np.column_stack([np.ravel(mapped(cp.Constant(unit)).value) for unit in units])
    best = np.linalg.inv(np.eye(len(a)) + a @ a.T).sum()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(mapped(x) - 1) + cp.sum_squares(x)))
    solution = tvopt.solve(problem, method)
    assert solution.status == "optimal" and solution.objective == pytest.approx(best)


def test_a_symmetric_matrix_with_a_sign():
    x, target = cp.Variable((3, 3), symmetric=True, nonneg=True), Y[:9].reshape(3, 3)
    assert tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target)))).status == "optimal"
    assert x.value == pytest.approx(np.maximum(target + target.T, 0) / 2, abs=1e-4)


def test_the_support_function_of_a_ball_shrinks_as_a_norm_does():
    x, inside = cp.Variable(12), cp.Variable(12)
    support = cp.suppfunc(inside, [cp.norm(inside) <= 1])
    solution = tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - Y) / 2 + support(x))))
    assert solution.objective == pytest.approx(np.linalg.norm(Y) - 0.5, rel=1e-6)


def test_an_indicator_is_a_constraint_on_the_fast_path():
    x = cp.Variable(12)
    rule = x <= 0.2
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - Y) - 2 * indicator([rule])))
    assert tvopt.solve(problem).method != "reference"
    assert problem.value == pytest.approx(-np.sum(np.maximum(Y - 0.2, 0) ** 2), rel=1e-6)
    assert rule.dual_value == pytest.approx(2 * np.maximum(Y - 0.2, 0), abs=1e-3)


def test_a_partial_optimum_inside_another():
    x, z, w = (cp.Variable(12) for _ in range(3))
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.sum(w)), [w >= z, w >= -z]), [w])
    envelope = cp.Problem(cp.Minimize(2 * inner + cp.sum_squares(x - z)))
    huber = partial_optimize(envelope, dont_opt_vars=[x])
    problem = cp.Problem(cp.Minimize(huber), [x == 2 * Y])
    assert tvopt.solve(problem).objective == pytest.approx(cp.sum(cp.huber(2 * Y)).value, rel=1e-6)


def test_a_concave_use_of_a_partial_minimum_is_refused():
    x, z = cp.Variable(), cp.Variable()
    size = partial_optimize(cp.Problem(cp.Minimize(z), [z >= x, z >= -x]), [z])
    with pytest.raises(tvopt.InputError, match="not convex"):
        tvopt.solve(cp.Problem(cp.Maximize(size), [x <= 1, x >= 0]))
