"""The trend filter's answers: known values, the reference path, and awkward data."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tvopt.problems import trend

T = np.arange(200)
V = np.abs(T - 80) / 40 + 0.1 * np.random.default_rng(0).standard_normal(200)


def divided_differences(t, order):
    """Tibshirani's (2014) operator as a dense matrix, on times in median steps."""
    t = t / np.median(np.diff(t))
    d = np.diff(np.eye(len(t)), axis=0)
    for k in range(1, order):
        d = np.diff((k / (t[k:] - t[:-k]))[:, None] * d, axis=0)
    return d


def test_the_published_sp500_example(data_file):
    y = pd.read_csv(data_file("sp500_1999-2007.csv"))["log_cvxpy"].to_numpy()[-1999:]
    solution = trend.fit(y, 50).solution
    assert (solution.status, solution.method) == ("optimal", "knots")
    assert solution.objective == pytest.approx(1.401430, rel=1e-6)


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("uneven", [False, True])
def test_agrees_with_the_model_written_out_for_clarabel(degree, uneven):
    rng = np.random.default_rng(degree)
    t = 7.3 * (np.cumsum(rng.uniform(0.3, 2, 200)) if uneven else T)
    weights, y = rng.uniform(0.2, 3, 200), np.where(rng.random(200) < 0.1, np.nan, V)
    fit = trend.fit(y, 2.0, degree=degree, times=t, weights=weights)

    x, seen, d = cp.Variable(200), ~np.isnan(y), divided_differences(t, degree + 1)
    objective = weights[seen] @ cp.square(x[seen] - y[seen]) / 2 + 2 * cp.norm1(d @ x)
    expected = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert fit.solution.method == ("knots" if degree else "dynamic_programming")
    assert fit.solution.objective == pytest.approx(expected, rel=1e-6)
    assert fit.solution.bound <= expected * (1 + 1e-8)
    np.testing.assert_allclose(fit.trend[seen], x.value[seen], atol=2e-4)
    assert tvopt.verify(trend.build(y, 2.0, degree=degree, times=t, weights=weights)).agrees


@pytest.mark.parametrize(("degree", "y"), [(0, 1.0 * (T[:161] >= 80)), (1, np.abs(T[:161] - 80))])
def test_a_knot_is_the_row_at_which_a_piece_begins(degree, y):
    assert trend.fit(y, 10, degree=degree).knots.tolist() == [80]
    rotated = trend.fit(np.roll(y, 5), 10, degree=degree, times=np.roll(T[:161], 5))
    assert rotated.knots.tolist() == [85]


def test_the_reference_path_counts_no_knots():
    fit = trend.fit(V, 5, method="reference")
    assert fit.knots is None and "knots" not in fit.facts()
    np.testing.assert_allclose(fit.trend, trend.fit(V, 5).trend, atol=1e-4)


@pytest.mark.parametrize("form", [list, lambda v: v[:, None], pd.Series, pd.DataFrame])
def test_every_container_gives_the_same_numbers(form):
    given = V.copy()
    np.testing.assert_array_equal(trend.fit(form(given), 5).trend, trend.fit(V, 5).trend)
    np.testing.assert_array_equal(given, V)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
def test_every_dtype_gives_the_same_numbers(dtype):
    y = np.rint(50 * V + 20)
    np.testing.assert_array_equal(trend.fit(y.astype(dtype), 250).trend, trend.fit(y, 250).trend)


@pytest.mark.parametrize("method", ["auto", "reference"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_do_not_matter(method, unit):
    scaled = trend.fit(unit * V, 5 * unit, method=method)
    assert scaled.solution.status == "optimal"
    np.testing.assert_allclose(scaled.trend / unit, trend.fit(V, 5).trend, atol=1e-4)


def test_doubled_weights_halve_lam():
    doubled = trend.fit(V, 10, weights=np.full(200, 2))
    np.testing.assert_allclose(doubled.trend, trend.fit(V, 5).trend, atol=1e-6)


def test_a_huge_lam_gives_the_least_squares_cubic():
    fit = trend.fit(V, 1e10, degree=3)
    np.testing.assert_allclose(fit.trend, np.polynomial.Polynomial.fit(T, V, 3)(T), atol=1e-6)
    assert len(fit.knots) == 0


@pytest.mark.filterwarnings("ignore::tvopt.AccuracyWarning")
def test_a_long_cubic_on_either_side_of_the_largest_lam():
    t = np.linspace(-1, 1, 20_000)
    y = t**3 - t + 0.1 * np.random.default_rng(1).standard_normal(len(t))
    cubic = np.polynomial.Polynomial.fit(t, y, 3)(t)
    largest, of_cubic = trend.largest_lam(y, degree=3), np.sum((y - cubic) ** 2) / 2
    above, below = (trend.fit(y, factor * largest, degree=3) for factor in (2, 0.5))
    np.testing.assert_allclose(above.trend, cubic, atol=1e-4)
    assert above.solution.bound == pytest.approx(of_cubic, rel=1e-6)
    assert below.solution.bound < of_cubic
    for solution in (above.solution, below.solution):
        assert (solution.status == "optimal") == (solution.gap <= 1e-7)


@pytest.mark.parametrize("degree", range(4))
def test_the_largest_lam_is_where_the_last_knot_goes(degree):
    rng = np.random.default_rng(2)
    t, weights = np.cumsum(rng.uniform(0.5, 2, 60)), rng.uniform(0.5, 2, 60)
    y, settings = V[50:110], {"degree": degree, "times": t, "weights": weights}
    residual = y - np.polynomial.Polynomial.fit(t, y, degree, w=weights**0.5)(t)
    dual = np.linalg.lstsq(divided_differences(t, degree + 1).T, weights * residual)[0]
    largest = trend.largest_lam(y, **settings)
    assert largest == pytest.approx(np.abs(dual).max(), rel=1e-7)
    above, below = trend.path(y, [1.05 * largest, 0.9 * largest], **settings)
    assert len(above.knots) == 0 < len(below.knots)


def test_a_path_is_the_separate_fits():
    fits = trend.path(V)
    assert len(fits) == 15 and len(fits[0].knots) == 0 < len(fits[1].knots)
    for fit in fits[1::6]:
        np.testing.assert_allclose(fit.trend, trend.fit(V, fit.lam).trend, atol=1e-6)


def test_nan_under_a_zero_weight_is_missing():
    y, weights = V.copy(), np.ones(200)
    y[50], weights[50] = np.nan, 0
    fit = trend.fit(y, 5, weights=weights)
    assert np.isfinite(fit.solution.objective)
    np.testing.assert_allclose(fit.trend, trend.fit(V, 5, weights=weights).trend, atol=1e-9)


@pytest.mark.parametrize("lam", ["auto", 0, 5])
@pytest.mark.parametrize("degree", range(4))
def test_a_constant_with_gaps_comes_back(degree, lam):
    y = np.where(T % 7 == 0, np.nan, 3.7)
    fit = trend.fit(y, lam, degree=degree)
    assert fit.solution.status == "optimal" and (lam == 0 or not len(fit.knots))
    np.testing.assert_allclose(fit.trend, 3.7, rtol=1e-9)


def test_an_exact_line_is_extended_through_its_gaps():
    line = 0.1 * T - 3
    fit = trend.fit(np.where((T < 5) | (T % 7 == 0), np.nan, line))
    np.testing.assert_allclose(fit.trend, line, atol=1e-8)


@pytest.mark.parametrize("lam", ["auto", 5])
@pytest.mark.parametrize("y", [[2.0], [2.0, -1.0]])
def test_one_or_two_points_come_back_as_they_are(y, lam):
    np.testing.assert_allclose(trend.fit(y, lam).trend, y, rtol=1e-12)


def test_too_few_values_for_the_degree_give_the_lowest_that_fits():
    y = [np.nan, 1, np.nan, 3, np.nan, np.nan]
    np.testing.assert_allclose(trend.fit(y, 1, degree=3).trend, np.arange(6), atol=1e-9)


def test_a_lam_of_zero_frees_one_step():
    y, lam = V + 5 * (T >= 120), np.where(T[1:] == 120, 0, 1e4)
    expected = np.where(T < 120, y[:120].mean(), y[120:].mean())
    np.testing.assert_allclose(trend.fit(y, lam, degree=0).trend, expected, rtol=1e-12)


def test_parameters_take_their_new_values_at_full_size():
    n, rng = 100_000, np.random.default_rng(3)
    y, lam = cp.Parameter(n), cp.Parameter(nonneg=True)
    problem = trend.build(y, lam)
    for value in (10.0, 300.0):
        y.value, lam.value = rng.standard_normal(n).cumsum(), value
        solution = tvopt.solve(problem)
    x = problem.var_dict["trend"].value
    objective = np.sum((y.value - x) ** 2) / 2 + 300 * np.abs(np.diff(x, 2)).sum()
    assert solution.status == "optimal" and solution.bound == pytest.approx(objective, rel=2e-7)


def test_many_series_are_the_separate_fits():
    y = V[:, None, None] * np.array([[1, 1e-6], [1e6, np.nan]])
    y[:30, 0, 0] = np.nan
    lam = 5 * np.array([[1, 1e-6], [1e6, 1]])
    fit = trend.fit(y, lam)
    assert np.isnan(fit.trend[:, 1, 1]).all() and fit.solution.status == "optimal"
    for k, at in enumerate([(0, 0), (0, 1), (1, 0)]):
        alone = trend.fit(y[:, *at], lam[at])
        np.testing.assert_allclose(fit.trend[:, *at], alone.trend, rtol=1e-9)
        np.testing.assert_array_equal(fit.knots[k], alone.knots)


def test_the_builder_takes_many_series_as_one_problem():
    y = np.column_stack([V, V[::-1] ** 2])
    together = tvopt.solve(trend.build(y, [5, 1]))
    assert together.objective == pytest.approx(trend.fit(y, [5, 1]).solution.objective, rel=2e-7)
