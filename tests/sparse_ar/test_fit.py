"""The everyday call: hard series, heuristics, segments, paths, forecasts, labels and bad input."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tests.sparse_ar.oracle import complete_rows, enumerate_supports, fit_on, noisy_cycles
from tvopt.problems import load, sparse_ar
from tvopt.problems.sparse_ar import builder

X = sparse_ar.simulate(24 * 70, {1: 0.3, 24: 0.6}, seed=0)
HOURLY = pd.Series(X, pd.date_range("2023-01-01", periods=len(X), freq="h", name="time"), name="n")


@pytest.mark.parametrize("kind", [list, pd.Series, np.uint8, np.int64, np.float32, np.vstack])
def test_any_container_gives_the_same_numbers(kind):
    x = np.rint(10 * noisy_cycles(0) + 100)
    given = kind(x)
    fit, plain = sparse_ar.fit(given, 8, 3), sparse_ar.fit(x, 8, 3)
    np.testing.assert_array_equal(fit.coef, plain.coef)
    np.testing.assert_array_equal(np.ravel(given), x)


@pytest.mark.parametrize("scale", [1e-90, 1e-6, 1e9, 1e70, -1])
def test_units_do_not_matter(scale):
    fit, plain = sparse_ar.fit(scale * X, 30, 3), sparse_ar.fit(X, 30, 3)
    assert (fit.solution.status, fit.lags.tolist()) == ("optimal", plain.lags.tolist())
    np.testing.assert_allclose(fit.coef, plain.coef, rtol=1e-10)


TIES = {
    "pattern": (np.tile(np.random.default_rng(0).random(12), 10), 12, 1),
    "sinusoid": (np.sin(np.arange(600) * np.pi / 6), 12, 1),
    "sinusoid about a level": (5 + np.cos(np.arange(120) * np.pi / 6), 12, 1),
    "constant": (np.full(100, 7.3), 1, 1),
    "explosive": (1.05 ** np.arange(200), 1, 1.05),
    "very explosive": (3.0 ** np.arange(150), 1, 3),
}


@pytest.mark.parametrize("name", TIES)
def test_a_tie_goes_to_the_fewest_lags_and_then_the_shortest(name):
    x, lag, weight = TIES[name]
    path = sparse_ar.fit_path(x, 24, [1, 2, 3])
    for fit in (sparse_ar.fit(x, 24, 2), sparse_ar.fit(x, 24, 2, segments=2), *path.fits):
        assert (fit.solution.status, fit.lags.tolist()) == ("optimal", [lag])
        np.testing.assert_allclose(fit.coef, weight, rtol=1e-9)
    assert path.best.sparsity == 1


def test_a_series_of_zeros_has_no_lags():
    fit = sparse_ar.fit(np.zeros(50), 5, 2)
    assert (fit.solution.status, fit.solution.objective, fit.lags.size) == ("optimal", 0, 0)
    assert fit.forecast(2).tolist() == [0, 0]
    assert "none" in fit.summary() and fit.plot().get_ylabel() == "weight"


def test_the_derived_limit_allows_large_weights_that_cancel():
    smooth = np.sin(np.arange(200) / 20) + np.cos(np.arange(200) / 7)
    x = smooth + 1e-7 * noisy_cycles(0, 200)
    fit = sparse_ar.fit(x, 4, 4, nonnegative=False)
    np.testing.assert_allclose(fit.coef, [4, -6, 4, -1], atol=0.06)


def test_missing_values_leave_out_the_rows_that_hold_them():
    x = noisy_cycles(0, 300)
    x[[0, 1, 90, 91, 150, 299]] = np.nan
    fit = sparse_ar.fit(x, 8, 2, segments=2)
    assert fit.rows == sum(len(complete_rows(half, 8)) for half in np.split(x, 2))
    assert fit.solution.objective == pytest.approx(enumerate_supports(np.split(x, 2), 8, 2))


def test_heuristics_say_so_and_prove_nothing():
    x = np.random.default_rng(2).standard_normal(400)
    best = sparse_ar.fit(x, 20, 3, segments=2).solution.objective
    greedy = sparse_ar.fit(x, 20, 3, segments=2, method="subspace_pursuit")
    pruned = sparse_ar.fit(x, 20, 3, segments=2, prune=4)
    scip = sparse_ar.fit(x, 20, 3, segments=2, prune=4, solver="SCIP")
    for solution in (greedy.solution, pruned.solution, scip.solution):
        assert (solution.status, solution.bound, solution.gap) == ("feasible", None, None)
        assert "heuristic" in solution.message and solution.objective >= best * (1 - 1e-12)
    halves = np.split(x, 2)
    kept = {lag for h in halves for lag in sparse_ar.fit(h, 20, 4, method="subspace_pursuit").lags}
    reduced = enumerate_supports(halves, 20, 3, exclude=set(range(1, 21)) - kept)
    assert [pruned.solution.objective, scip.solution.objective] == pytest.approx([reduced] * 2)


def test_pursuit_finds_planted_lags_and_keeps_to_the_rules():
    assert sparse_ar.fit(X, 30, 2, method="subspace_pursuit").lags.tolist() == [1, 24]
    forced = sparse_ar.fit(X, 30, 2, method="subspace_pursuit", include=[5], exclude=[1])
    assert forced.lags.tolist() == [5, 24]


def test_editing_the_builder_changes_every_path(monkeypatch):
    original = builder.formulate

    def without_lag_24(*arguments):
        problem = original(*arguments)
        banned = problem.var_dict["support"][23] == 0
        return cp.Problem(problem.objective, [*problem.constraints, banned])

    monkeypatch.setattr(builder, "formulate", without_lag_24)
    assert 24 not in sparse_ar.fit(X, 30, 2).lags
    assert 24 not in sparse_ar.fit(X, 30, 2, prune=5).lags
    assert 24 not in sparse_ar.fit_panel(X.reshape(2, -1).T, 30, 2).lags


def test_every_way_to_give_segments_agrees():
    months = sparse_ar.fit(HOURLY, 30, 2, segments="month")
    assert months.coef.index.strftime("%b %d").tolist() == ["Jan 01", "Feb 01", "Mar 01"]
    assert months.coef.columns.tolist() == [1, 24]
    for segments in ([744, 1416], [0, 744, 1416, len(X)], HOURLY.index.month_name()):
        np.testing.assert_array_equal(sparse_ar.fit(X, 30, 2, segments=segments).coef, months.coef)
    february = fit_on(complete_rows(X[744:1416], 30), [1, 24])[0]
    np.testing.assert_allclose(months.coef.iloc[1], february)


@pytest.mark.parametrize(
    ("period", "freq", "starts"),
    [
        ("day", "h", [0, 24, 48]),
        ("week", "6h", [0, 28, 56]),
        ("quarter", "W-MON", [0, 13, 26]),
        ("year", "ME", [0, 12, 24]),
        ("decade", "QS", [0, 24, 64]),
    ],
)
def test_calendar_segments(period, freq, starts):
    index = pd.date_range("2024-01-01", periods=96, freq=freq, tz="Europe/Paris")
    fit = sparse_ar.fit(pd.Series(X[:96], index), 2, 1, segments=period)
    assert fit.starts[:3].tolist() == starts


def test_a_stub_of_a_month_is_left_out_with_a_warning():
    with pytest.warns(tvopt.TvoptWarning, match="1 of 3 segments, the first at 2023-03-01"):
        fit = sparse_ar.fit(HOURLY[:"2023-03-01"], 30, 2, segments="month")
    assert fit.coef.isna().all(axis=1).tolist() == [False, False, True]
    assert fit.forecast(1).iloc[0] == pytest.approx(fit.coef.iloc[1] @ fit.values[[-1, -24]])


@pytest.mark.parametrize(
    ("freq", "lag", "duration"),
    [
        ("h", 168, "7 days"),
        ("h", 19, "19 hours"),
        ("15min", 4, "1 hour"),
        ("100ms", 5, "0.5 seconds"),
        ("D", 7, "7 days"),
        ("W", 52, "52 weeks"),
        ("B", 5, "5 business days"),
        ("ME", 12, "1 year"),
        ("QS", 3, "9 months"),
    ],
)
def test_durations_and_the_dates_of_a_forecast(freq, lag, duration):
    index = pd.date_range("2001-01-01", periods=402, freq=freq, tz="America/Chicago")
    fit = sparse_ar.fit(pd.Series(X[:400], index[:400]), lag, 1, include=[lag])
    assert fit.durations == [duration] and f"{lag} = {duration}" in fit.summary()
    assert fit.forecast(2).index.tolist() == index[400:].tolist()


@pytest.mark.parametrize("criterion", ["bic", "validation"])
def test_a_path_finds_the_planted_lags(criterion):
    path = sparse_ar.fit_path(X, 30, range(1, 5), criterion=criterion)
    assert path.best.lags.tolist() == [1, 24]
    assert path.table.objective.is_monotonic_decreasing
    assert sparse_ar.fit(X, 30, "auto", criterion=criterion).lags.tolist() == [1, 24]
    rows = complete_rows(X, 30)
    count, (training, held) = len(rows), np.split(rows, [len(rows) - len(rows) // 5])
    expected = {
        "bic": count * np.log(fit_on(rows, [1, 24])[1] / count) + 2 * np.log(count),
        "validation": np.mean((held[:, 0] - held[:, [1, 24]] @ fit_on(training, [1, 24])[0]) ** 2),
    }
    assert path.scores[1] == pytest.approx(expected[criterion])


def test_a_choice_at_the_end_of_the_range_warns():
    x = sparse_ar.simulate(3000, {1: 0.3, 5: 0.3, 9: 0.3}, seed=0)
    with pytest.warns(tvopt.TvoptWarning, match="largest tried"):
        assert sparse_ar.fit(x, 12, "auto", prune=2).sparsity == 2


def test_predictions_and_forecasts():
    fit = sparse_ar.fit(X, 24, 2)
    a, b = fit.coef
    np.testing.assert_allclose(fit.predict(X)[24:], a * X[23:-1] + b * X[:-24])
    assert np.isnan(fit.fitted[:24]).all()
    assert np.nansum((X - fit.fitted) ** 2) == pytest.approx(fit.solution.objective)
    first = a * X[-1] + b * X[-24]
    np.testing.assert_allclose(fit.forecast(2), [first, a * first + b * X[-23]])
    assert fit.forecast(1, history=np.append(X, np.nan))[0] == pytest.approx(fit.forecast(2)[1])
    with pytest.raises(tvopt.InputError, match="last 24 values"):
        fit.forecast(1, history=X[:10])


def test_xarray_in_and_out():
    pytest.importorskip("xarray")
    array = HOURLY.to_xarray()
    fit = sparse_ar.fit(array, 30, 2, segments="month")
    assert fit.coef.dims == ("segment", "lag") and fit.fitted.time.equals(array.time)
    assert fit.forecast(1).time.values[0] == array.time.values[-1] + np.timedelta64(1, "h")


def test_save_load_and_plot(tmp_path):
    fit = sparse_ar.fit(HOURLY, 30, 2, segments="month")
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    pd.testing.assert_frame_equal(again.coef, fit.coef)
    pd.testing.assert_series_equal(again.forecast(3), fit.forecast(3))
    assert again.summary() == fit.summary()
    assert again.plot().get_legend_handles_labels()[1] == ["1 = 1 hour", "24 = 1 day"]
    sparse_ar.fit_path(X, 30, [1, 2]).save(tmp_path / "path")
    path = load(tmp_path / "path")
    assert path.best.lags.tolist() == [1, 24] and path.plot().get_ylabel() == "BIC"


def test_fits_on_eight_threads():
    def objective(seed):
        return sparse_ar.fit(noisy_cycles(seed), 10, 3).solution.objective

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(objective, range(16))) == list(map(objective, range(16)))


def test_fewer_rows_than_lags_warns():
    with pytest.warns(tvopt.TvoptWarning, match="only 1 complete row"):
        sparse_ar.fit(np.abs(X[:25]), 24, 2)


BAD = [
    ({"x": X[:20], "order": 24}, "needs at least 25"),
    ({"x": []}, "needs at least 6"),
    ({"x": np.full(50, np.nan)}, "every entry is NaN"),
    ({"x": np.append(X, np.inf)}, "infinite"),
    ({"x": 1e200 * X}, "Divide it"),
    ({"x": X.reshape(-1, 2)}, "`x` must have 1 axis"),
    ({"x": np.where(np.arange(len(X)) % 4, X, np.nan)}, "6 values in a row"),
    ({"x": HOURLY.drop(HOURLY.index[9])}, "evenly spaced.*resample"),
    ({"x": HOURLY[::-1]}, "sort_index"),
    ({"order": 0}, "`order`"),
    ({"order": 10_001}, "`order` must be a whole number from 1 to 10,000"),
    ({"x": np.ones(10**7), "order": 10_000}, "Lower `order`"),
    ({"sparsity": 0}, "`sparsity`"),
    ({"sparsity": 1.5}, "`sparsity`"),
    ({"prune": 1}, "`prune`"),
    ({"include": [1, 2, 3]}, "already has 3"),
    ({"include": [6]}, "`include`"),
    ({"include": [2], "exclude": [2]}, "both"),
    ({"exclude": range(1, 6)}, "every lag"),
    ({"max_weight": 0}, "`max_weight`"),
    ({"max_changes": -1}, "`max_changes`"),
    ({"nonnegative": "no"}, "`nonnegative`"),
    ({"criterion": "aic"}, "`criterion`"),
    ({"time_limit": -1}, "`time_limit`"),
    ({"time_limit": "1"}, "`time_limit`"),
    ({"segments": "month"}, "needs dates"),
    ({"x": HOURLY, "segments": "moth"}, "Did you mean 'month'"),
    ({"x": HOURLY, "segments": "day", "order": 24}, "at least 25 in each"),
    ({"segments": [500, 503]}, "at least 6 in each"),
    ({"segments": [500, 100]}, "rising positions"),
    ({"segments": [(0, 5), (9,)]}, "rising positions"),
    ({"segments": 2.5}, "rising positions"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(arguments, message):
    with pytest.raises(tvopt.InputError, match=message):
        sparse_ar.fit(**{"x": X, "order": 5, "sparsity": 2, **arguments})
