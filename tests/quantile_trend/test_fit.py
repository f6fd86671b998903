"""The quantile trend filter's answers: known values, other solvers, and awkward data."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tvopt.problems import load, quantile_trend

LOW = [0.01, 0.05, 0.1]
Y = quantile_trend.simulate(400, seed=0).y


def test_the_authors_saved_fit(data_file):
    saved = pd.read_csv(data_file("peaks_authors_fit.csv"))
    lam = 1000 ** np.array([0.8, 1, 1.1])
    fit = quantile_trend.fit(saved["y"], LOW, lam)
    assert fit.solution.objective == pytest.approx(94.2003958, rel=1e-7)
    tight = quantile_trend.fit(saved["y"], LOW, lam, tol=1e-9)  # A gap bounds only the objective.
    np.testing.assert_allclose(tight.trend, saved.filter(like="authors_trend"), atol=1e-6, rtol=0)


def test_the_sensor_day(data_file):
    day = pd.read_csv(data_file("spod_2017-04-13_1hz.csv.gz"))
    fits = {name: quantile_trend.fit(day[name], LOW, np.exp(10)) for name in "abc"}
    objectives = [fit.solution.objective for fit in fits.values()]
    assert objectives == pytest.approx([228.268688, 258.433244, 266.415664], rel=1e-6)
    ranks = pd.DataFrame({name: fit.detrended(0.05) for name, fit in fits.items()}).corr("spearman")
    assert [ranks.a.b, ranks.a.c, ranks.b.c] == pytest.approx([0.36, 0.72, 0.46], abs=0.01)


@pytest.mark.parametrize("degree", range(4))
def test_agrees_with_the_model_written_out_for_the_simplex_method(degree):
    rng = np.random.default_rng(degree)
    weights, y = rng.uniform(0.2, 3, 150), np.where(rng.random(150) < 0.1, np.nan, Y[:150])
    tau, lam, seen = [0.3, 0.05, 0.25], [3.0, 40.0, 300.0], ~np.isnan(y)
    fit = quantile_trend.fit(y, tau, lam, degree=degree, weights=weights)

    columns, objective = [cp.Variable(150) for _ in tau], 0
    for x, level, weight in zip(columns, tau, lam):
        r = y[seen] - x[seen]
        objective += weights[seen] @ (level * cp.pos(r) + (1 - level) * cp.neg(r))
        objective += weight * cp.norm1(cp.diff(x, degree + 1))
    ordered = [columns[1] <= columns[2], columns[2] <= columns[0]]
    expected = cp.Problem(cp.Minimize(objective), ordered).solve(solver="SCIPY")
    assert (fit.solution.method, fit.solution.status) == ("interior_point", "optimal")
    assert fit.solution.objective == pytest.approx(expected, rel=1e-6)
    assert np.diff(fit.trend[:, [1, 2, 0]]).min() > -1e-8


@pytest.mark.parametrize("seed", range(12))
def test_quantiles_do_not_cross_even_within_the_tolerance(seed):
    y = quantile_trend.simulate(1000, "sensor", seed=seed).y
    assert np.diff(quantile_trend.fit(y, LOW, 1000).trend).min() >= 0


def test_both_paths_agree_on_uneven_and_repeated_times():
    times = np.random.default_rng(1).integers(0, 600, 400)
    assert tvopt.verify(quantile_trend.build(Y, LOW, 100, times=times)).agrees
    fit = quantile_trend.fit(Y, LOW, 100, times=times)
    assert pd.DataFrame(fit.trend).groupby(times).nunique().max(axis=None) == 1
    assert quantile_trend.fit(Y, LOW, 100, times=times, method="reference").df is None


def test_a_flat_trend_is_the_sample_quantile():
    fit = quantile_trend.fit(Y[:399], [0.9, 0.1], 1e4, degree=0)
    expected = np.quantile(Y[:399], [0.9, 0.1], method="inverted_cdf")
    np.testing.assert_allclose(fit.trend, np.tile(expected, (399, 1)), atol=1e-5)
    assert fit.df.tolist() == [0, 0]


def test_an_added_constraint_is_kept_on_the_fast_path():
    problem = quantile_trend.build(Y, LOW, 100)
    theta = problem.var_dict["trend"]
    edited = cp.Problem(problem.objective, [*problem.constraints, theta >= 0])
    assert tvopt.solve(edited).method == "interior_point"
    assert -1e-8 < theta.value.min() < 1e-5


def test_parameters_take_their_new_values():
    y, lam = cp.Parameter(400), cp.Parameter(3, nonneg=True)
    problem = quantile_trend.build(y, LOW, lam)
    for y.value, lam.value in ((Y, [1, 1, 1]), (Y[::-1] ** 2, [10, 100, 50])):
        expected = quantile_trend.fit(y.value, LOW, lam.value).solution.objective
        assert tvopt.solve(problem).objective == pytest.approx(expected, rel=2e-7)


@pytest.mark.parametrize("method", ["auto", "reference"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_lam_has_no_unit(method, unit):
    scaled = quantile_trend.fit(unit * Y, LOW, 100, method=method)
    np.testing.assert_allclose(
        scaled.trend / unit, quantile_trend.fit(Y, LOW, 100).trend, atol=1e-3
    )


def test_memory_is_linear_in_the_length():
    def bytes_a_point(n):
        y = quantile_trend.simulate(n, seed=0).y
        tracemalloc.start()
        with pytest.warns(tvopt.AccuracyWarning):
            quantile_trend.fit(y, LOW, 1000, max_iter=2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / n

    quantile_trend.fit(Y, LOW, 1000)  # Loads the kernels.
    assert bytes_a_point(50_000) < min(1.2 * bytes_a_point(5000), 4e9 / 604_800)


def test_outliers_at_the_ends_do_not_lift_the_trend():
    y = 0.1 * np.random.default_rng(2).standard_normal(2000)
    y[[0, -1]] = 50
    assert np.abs(quantile_trend.fit(y, 0.1, 1e4).trend + 0.128).max() < 0.06


@pytest.mark.parametrize("lam", ["auto", 0, 5])
def test_a_constant_with_gaps_comes_back(lam):
    y = np.where(np.arange(100) % 7 == 0, np.nan, 3.7)
    fit = quantile_trend.fit(y, LOW, lam)
    assert fit.solution.status == "optimal"
    np.testing.assert_allclose(fit.trend, 3.7, rtol=1e-7)


@pytest.mark.parametrize("lam", ["auto", 5])
@pytest.mark.parametrize("y", [[2.0], [2.0, -1.0]])
def test_one_or_two_points_come_back_as_they_are(y, lam):
    np.testing.assert_allclose(quantile_trend.fit(y, LOW, lam).trend.T, [y] * 3, rtol=1e-7)


def test_pandas_comes_back_and_survives_saving(tmp_path):
    y = pd.Series(Y, pd.date_range("2024", periods=400, freq="s", tz="UTC"), name="ppb")
    y.iloc[[0, 1, 200, 399]] = np.nan
    quantile_trend.fit(y, [0.1, 0.05]).save(tmp_path / "fit.npz")
    fit = load(tmp_path / "fit.npz")
    assert fit.trend.index.equals(y.index) and list(fit.trend) == [0.1, 0.05]
    assert fit.trend.notna().all(axis=None) and fit.selection.criterion == "steadiness"
    pd.testing.assert_series_equal(fit.detrended(0.1), (y - fit.trend[0.1]).rename("ppb"))
    ax = fit.plot()
    assert ax.get_ylabel() == "ppb" and len(ax.lines) == 3


def test_xarray_comes_back_with_a_quantile_dimension():
    xr = pytest.importorskip("xarray")
    fit = quantile_trend.fit(xr.DataArray(Y, {"time": pd.date_range("2024", periods=400)}), LOW, 99)
    assert fit.trend.dims == ("time", "quantile") and fit.classify().dims == ("time",)
    expected = quantile_trend.fit(Y, LOW, 99).trend[:, 1]
    np.testing.assert_array_equal(fit.trend.sel(quantile=0.05), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "`y`.*at least 1"),
        ({"y": np.ones((1, 9))}, "transpose it"),
        ({"y": np.full(9, np.nan)}, "`y` has no values"),
        ({"y": [1, 3, 2, 5], "criterion": "validation"}, "needs 5 values"),
        ({"quantiles": []}, "`quantiles`"),
        ({"quantiles": [5, 10]}, "`quantiles`.*0.05 for the 5th"),
        ({"quantiles": 0}, "`quantiles`"),
        ({"quantiles": [0.1, 0.1]}, "`quantiles` repeats"),
        ({"lam": [1, 2]}, r"`lam`.*\(3,\)"),
        ({"lam": -1}, "`lam`"),
        ({"weights": -1}, "`weights`"),
        ({"criterion": "eBIC"}, "Did you mean 'ebic'"),
        ({"scale": 0}, "`scale`"),
        ({"grid": [-1]}, "`grid`"),
        ({"solver": "SCS", "method": "admm"}, "`solver`"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(tvopt.InputError, match=message):
        quantile_trend.fit(**{"y": Y, "quantiles": LOW, **arguments})
