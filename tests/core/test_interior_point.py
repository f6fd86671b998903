"""The interior point method and its banded solver."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

import tvopt
from benchmarks.gallery import GALLERY, bends, minimise, series
from tests.oracle import optimum_of
from tvopt.solvers.interior_point import band, ordering


@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_agrees_with_clarabel(name):
    problem = GALLERY[name](300)()
    solution = tvopt.solve(problem)
    assert solution.status == "optimal" and solution.method != "reference"
    assert solution.objective == pytest.approx(optimum_of(problem), rel=1e-6)


@pytest.mark.parametrize("name", GALLERY)
def test_two_lanes_give_the_answer_of_one(name, monkeypatch):
    problem = GALLERY[name](1000)()
    monkeypatch.setattr(band, "LEAST_TO_SPLIT", np.inf)
    one = tvopt.solve(problem, "interior_point", tol=1e-8)
    monkeypatch.setattr(band, "LEAST_TO_SPLIT", 0)
    monkeypatch.setattr(band, "LEAST_TO_SPREAD", 0)
    assert tvopt.solve(problem, "interior_point", tol=1e-8).objective == pytest.approx(
        one.objective, rel=1e-8
    )


@pytest.mark.parametrize("lanes", [1, 2])
@pytest.mark.parametrize(
    ("width", "dense"), [*((w, 0) for w in (1, 2, 3, 5, 6, 9, 10, 17, 20)), (4, 2)]
)
def test_the_newton_system_against_a_dense_solve(lanes, width, dense, monkeypatch):
    monkeypatch.setattr(band, "LEAST_TO_SPLIT", 0 if lanes == 2 else np.inf)
    random, n = np.random.default_rng(width), 200
    steps = sp.diags_array(
        random.normal(size=width), offsets=range(width), shape=(n - width + 1, n)
    )
    rows = sp.vstack([sp.eye_array(n), steps])
    matrix = sp.hstack([rows, random.normal(size=(rows.shape[0], dense))], "csr")
    order = ordering.Ordering.of(matrix, np.arange(n), n + np.arange(dense), np.zeros(0, int))
    layouts, none = band.lay_out(order), np.zeros(0, int)
    system = band.NewtonSystem(layouts, matrix.shape[0], np.full(n + dense, 1e14), (none, none))
    system.theta[:] = np.exp(random.normal(0, 2, matrix.shape[0]))
    system.pull[:] = random.normal(size=n + dense)
    system.factor()
    system.g[:] = random.normal(size=matrix.shape[0])
    system.load()
    system.find_dv()
    system.find_dx()

    whole = sp.block_array([[matrix, -sp.diags_array(system.theta)], [None, matrix.T]]).toarray()
    expected = np.linalg.solve(whole, np.concatenate([system.g, system.pull]))
    assert len(layouts) == lanes
    assert np.concatenate([system.dx, system.dv]) == pytest.approx(expected, abs=1e-8)


def test_dense_rows_and_columns_leave_the_band_narrow():
    n = 5000
    _, y, x, random = series(n)
    effects, shuffled = cp.Variable(2), random.permutation(n)
    loss = cp.sum_squares(y - x - random.normal(size=(n, 2)) @ effects - cp.Variable())
    problem = minimise(
        loss + 50 * bends(x[shuffled]), cp.sum(x) == 0, x[shuffled[0]] == x[shuffled[-1]]
    )
    reason = tvopt.explain(problem).reason
    assert "3 dense columns" in reason and "1 dense row" in reason
    assert int(reason.split("width ")[1].split(",")[0]) <= 20
    assert tvopt.solve(problem).status == "optimal" and abs(x.value.sum()) < 1e-8


def test_isotonic_regression_is_the_pooled_means():
    _, y, x, _ = series(20_000)
    solution = tvopt.solve(minimise(cp.sum_squares(y - x), cp.diff(x) >= 0))
    best = np.sum((y - isotonic_regression(y).x) ** 2)
    assert solution.bound <= best * (1 + 1e-12) and solution.objective == pytest.approx(
        best, rel=1e-7
    )


def test_convex_regression_starts_near_its_multipliers():
    assert tvopt.solve(GALLERY["convex regression"](12_000)()).iterations < 40


def test_kinks_are_the_support_of_the_soft_threshold():
    _, y, x, _ = series(500)
    problem = minimise(cp.sum_squares(y - x) / 2 + (0.7 * cp.norm1(x)).set_label("size"))
    state = tvopt.solve(problem, "interior_point", tol=1e-9).terms["size"]
    assert np.array_equal(state.off_kink, np.abs(y) > 0.7)
    assert state.dual == pytest.approx(np.clip(y, -0.7, 0.7), abs=1e-3)


def test_snapping_passes_the_floor_that_rounding_each_entry_sets():
    _, y, x, _ = series(5000)
    lam = 1e12  # Rounding each entry alone would add lam * eps * n, about 1, to the objective.
    solution = tvopt.solve(minimise(cp.sum_squares(y - x) + lam * cp.norm1(cp.diff(x, 3))))
    t = np.linspace(0, 1, 5000)
    parabola = np.polyval(np.polyfit(t, y, 2), t)
    assert solution.objective == pytest.approx(np.sum((y - parabola) ** 2), rel=1e-7)


def test_a_floor_of_rounding_is_reported():
    _, y, x, random = series(500)
    times = np.cumsum(random.uniform(0.5, 1.5, 500))
    slopes = cp.multiply(1 / np.diff(times), cp.diff(x))
    with pytest.warns(tvopt.AccuracyWarning, match="Rounding"):
        solution = tvopt.solve(minimise(cp.sum_squares(y + 1e6 - x) + 1e8 * cp.tv(slopes)))
    line = np.sum((y - np.polyval(np.polyfit(times, y, 1), times)) ** 2)
    assert solution.status == "inaccurate" and solution.objective >= line
    assert solution.bound <= line * (1 + 1e-7)


def test_a_steep_clean_trend_does_not_loosen_the_gap():
    _, y, x, _ = series(2000)
    flat = tvopt.solve(minimise(cp.sum_squares(y - x) + 5 * bends(x))).objective
    steep = tvopt.solve(minimise(cp.sum_squares(y + 100 * np.arange(2000) - x) + 5 * bends(x)))
    assert steep.objective == pytest.approx(flat, rel=2e-7)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_variable_may_have_units_of_its_own(unit):
    _, y, x, random = series(300)
    covariates, effects = random.normal(size=(300, 2)), cp.Variable(2)

    def solved(units):
        loss = cp.norm1(y + covariates.sum(axis=1) - x - (covariates * units) @ effects)
        return tvopt.solve(minimise(loss + 5 * bends(x))).objective

    assert solved([unit, 1]) == pytest.approx(solved([1, 1]), rel=1e-7)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_likelihoods_in_any_units(unit):
    random, x = np.random.default_rng(0), cp.Variable(200)
    data = unit * random.gamma(2, size=200)
    for loss, level in [
        (x + cp.multiply(data, cp.exp(-x)), np.log(data.mean())),
        (x - cp.multiply(data, cp.log(x)), data.mean()),
    ]:
        tvopt.solve(minimise(cp.sum(loss) + 1e3 * cp.tv(x)), tol=1e-9)
        assert x.value == pytest.approx(level, rel=1e-3)


@pytest.mark.parametrize("lam", [1, 100])
def test_nearly_collinear_features_do_not_stop_it_early(lam):
    y = 1000 + np.cumsum(np.random.default_rng(0).normal(0, 0.1, 600))
    features, coef = np.column_stack([y[1:-1], y[:-2], np.ones(598)]), cp.Variable((598, 3))
    loss = cp.sum_squares(cp.sum(cp.multiply(features, coef), axis=1) - y[2:])
    problem = minimise(loss + lam * cp.sum(cp.norm(cp.diff(coef, axis=0), 2, axis=1)))
    best = tvopt.solve(problem, "active_set").objective
    solution = tvopt.solve(problem, "interior_point", tol=1e-6)
    assert solution.objective == pytest.approx(best, rel=1e-6) and solution.bound <= best * (
        1 + 1e-9
    )


def test_a_direction_that_nothing_determines_does_not_drift():
    _, y, x, _ = series(3000)
    level = cp.Variable()
    plain = tvopt.solve(minimise(cp.norm1(y - x) + 1e6 * bends(x))).objective
    solution = tvopt.solve(minimise(cp.norm1(y - x - level) + 1e6 * bends(x)))
    assert solution.objective == pytest.approx(plain, rel=2e-7) and abs(level.value) < 100
