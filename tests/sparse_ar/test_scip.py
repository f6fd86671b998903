"""The reference path's SCIP part: compression, units, a loose M, limits and endings."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.sparse_ar.oracle import complete_rows, enumerate_supports, fit_on, noisy_cycles
from tvopt.compiler.conic import ConicForm
from tvopt.problems import sparse_ar


@pytest.mark.parametrize("seed", range(12))
def test_scip_the_search_and_enumeration_agree(seed):
    x, count, nonnegative = noisy_cycles(seed), 1 + seed % 3, seed % 4 > 0
    model = {"segments": count, "nonnegative": nonnegative}
    scip, search = sparse_ar.fit(x, 7, 2, solver="SCIP", **model), sparse_ar.fit(x, 7, 2, **model)
    best = enumerate_supports(np.split(x, count), 7, 2, lower=0.0 if nonnegative else -np.inf)
    assert (scip.solution.status, scip.solution.method) == ("optimal", "reference")
    assert scip.solution.objective == pytest.approx(best, rel=1e-7)
    assert scip.solution.bound <= best * (1 + 1e-9)
    assert scip.lags.tolist() == search.lags.tolist()
    np.testing.assert_allclose(scip.coef, search.coef, atol=1e-6)


@pytest.mark.parametrize(("scale", "big_m"), [(1e-6, None), (1e9, None), (1, 1e7), (1e-6, 1e12)])
def test_units_and_a_loose_m_change_nothing(scale, big_m):
    x = noisy_cycles(5)
    problem = sparse_ar.build(scale * x, 8, 1, max_weight=big_m)
    solution = tvopt.solve(problem, solver="SCIP")
    assert solution.status == "optimal"
    assert solution.objective / scale**2 == pytest.approx(enumerate_supports([x], 8, 1), rel=1e-7)
    assert np.count_nonzero(problem.var_dict["coef"].value) == 1


def test_a_high_level_is_solved_again_in_finer_units(capfd):
    x = noisy_cycles(1) + 1e4
    solution = sparse_ar.fit(x, 8, 2, solver="SCIP").solution
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(enumerate_supports([x], 8, 2), rel=1e-7)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("big_m", [None, 1e7])
def test_an_explosive_series_keeps_its_weight(big_m):
    fit = sparse_ar.fit(1.05 ** np.arange(150), 5, 1, solver="SCIP", max_weight=big_m)
    assert fit.solution.status == "optimal"
    assert fit.coef == pytest.approx(1.05**fit.lags) and len(fit.lags) == 1


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
def test_unknowns_in_the_units_of_the_data(scale, loss):
    y = np.repeat([0.0, 3.0], [5, 7]) + np.random.default_rng(0).normal(0, 0.4, 12)
    level, jump = cp.Variable(12), cp.Variable(11, boolean=True)
    limits = [cp.abs(cp.diff(level)) <= 10 * scale * jump, cp.sum(jump) <= 1]
    solution = tvopt.solve(cp.Problem(cp.Minimize(loss(level - scale * y)), limits), "reference")
    centre, power = (np.mean, 2) if loss is cp.sum_squares else (np.median, 1)
    best = sum(np.sum(np.abs(part - centre(part)) ** power) for part in (y[:5], y[5:]))
    assert solution.status == "optimal"
    assert solution.objective / scale**power == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"time_limit": 0.3}, {"max_iter": 1}])
def test_a_limit_returns_no_worse_than_greedy_with_a_bound(limit):
    x = np.random.default_rng(0).standard_normal(400)
    order = 20 if "max_iter" in limit else 60
    with pytest.warns(tvopt.AccuracyWarning):
        cut = sparse_ar.fit(x, order, 4, solver="SCIP", nonnegative=False, **limit)
    greedy = sparse_ar.fit(x, order, 4, method="subspace_pursuit", nonnegative=False).solution
    best = sparse_ar.fit(x, order, 4, nonnegative=False).solution.objective
    assert cut.solution.status == ("time_limit" if "time_limit" in limit else "iteration_limit")
    assert cut.solution.bound <= best <= cut.solution.objective * (1 + 1e-12)
    assert cut.solution.objective <= greedy.objective * (1 + 1e-12)
    assert len(cut.lags) <= 4


def changing_series():
    lags = ({1: 0.4, 2: 0.5}, {1: 0.4, 3: 0.5}, {4: 0.4, 5: 0.5})
    return np.concatenate([sparse_ar.simulate(80, w, seed=k) for k, w in enumerate(lags)])


@pytest.mark.parametrize("changes", [2, 4])
def test_supports_that_may_change_agree_with_enumeration(changes):
    x = changing_series()
    samples = [complete_rows(piece, 5) for piece in np.split(x, 3)]
    supports = [set(lags) for lags in combinations(range(1, 6), 2)]
    costs = [[fit_on(rows, lags)[1] for lags in supports] for rows in samples]
    best = min(
        costs[0][a] + costs[1][b] + costs[2][c]
        for a, b, c in product(range(len(supports)), repeat=3)
        if max(len(supports[a] ^ supports[b]), len(supports[b] ^ supports[c])) <= changes
    )
    fit = sparse_ar.fit(x, 5, 2, segments=3, max_changes=changes)
    assert fit.solution.status == "optimal"
    assert fit.solution.objective == pytest.approx(best, rel=1e-7)
    assert len(fit.lags) > 2 and np.count_nonzero(fit.coef, axis=1).max() == 2


def test_changing_supports_fall_back_on_a_shared_one_at_a_limit():
    with pytest.warns(tvopt.AccuracyWarning):
        fit = sparse_ar.fit(changing_series(), 5, 2, segments=3, max_changes=2, time_limit=0)
    greedy = sparse_ar.fit(changing_series(), 5, 2, segments=3, method="subspace_pursuit")
    free = sum(fit_on(complete_rows(x, 5), range(1, 6))[1] for x in np.split(changing_series(), 3))
    assert (fit.solution.status, fit.solution.bound) == ("time_limit", pytest.approx(free))
    assert fit.solution.objective <= greedy.solution.objective * (1 + 1e-12)


RANDOM = np.random.default_rng(0)
A, Y, WEIGHTS = RANDOM.normal(size=(500, 4)), RANDOM.normal(size=500), RANDOM.random(500)
TALL = {
    "sum_squares": lambda w: (cp.sum_squares(A @ w - Y), []),
    "sum of squares": lambda w: (cp.sum(cp.square(Y - A @ w)) / 500, []),
    "weighted": lambda w: (WEIGHTS @ cp.square(A @ w - Y) + cp.norm1(w), []),
    "norm": lambda w: (cp.norm(A @ w - Y) + cp.sum(w) / 9, []),
    "constraint": lambda w: (cp.sum(w), [cp.sum_squares(A @ w - Y) <= 1.2 * Y @ Y]),
}


@pytest.mark.parametrize("spelling", TALL)
def test_least_squares_is_compressed_in_continuous_problems_too(spelling):
    objective, limits = TALL[spelling](cp.Variable(4))
    problem = cp.Problem(cp.Minimize(objective), limits)
    assert len(ConicForm(problem, "SCIP").data["b"]) < 20
    solution = tvopt.solve(problem, solver="SCIP")
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)


def test_a_knapsack_with_general_integers():
    count = cp.Variable(3, integer=True, nonneg=True)
    values, sizes = np.array([7, 10, 15]) * 1e-8, np.array([3, 4, 6.1])
    problem = cp.Problem(cp.Maximize(values @ count), [sizes @ count <= 19])
    solution = tvopt.solve(problem, "reference")
    best = max(values @ n for n in product(range(7), repeat=3) if sizes @ n <= 19)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(best, rel=1e-12, abs=0)


ENDINGS = {
    "an empty row": (lambda x, z: [0 * z >= 1, x >= 0], "infeasible"),
    "between integers": (lambda x, z: [z >= 0.2, z <= 0.8, x >= 0], "infeasible"),
    "open below yet infeasible": (lambda x, z: [2 * z == 1], "infeasible"),
    "crossed bounds": (lambda x, z: [x >= 2, x <= 1, z <= 1], "infeasible"),
    "open below": (lambda x, z: [x <= z], "unbounded"),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_infeasible_and_unbounded(name):
    limits, status = ENDINGS[name]
    x, z = cp.Variable(), cp.Variable(boolean=True)
    assert tvopt.solve(cp.Problem(cp.Minimize(x + z), limits(x, z)), "reference").status == status


def test_a_cone_that_scip_lacks_is_refused():
    z = cp.Variable(boolean=True)
    with pytest.raises(tvopt.InputError, match="SCIP cannot take"):
        tvopt.solve(cp.Problem(cp.Minimize(cp.exp(z))), "reference")
