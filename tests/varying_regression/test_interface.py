"""What goes in and comes out: containers, bad input, storage, plots and the command line."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import tvopt
from tvopt.problems import load
from tvopt.problems import varying_regression as vr

FEATURES, Y, _, CHANGES = vr.simulate(120, 2, 1, seed=3)
DAYS = pd.date_range("2024-01-01", periods=120, name="day")
FRAME, SERIES = pd.DataFrame(FEATURES, DAYS, ["sun", "wind"]), pd.Series(Y, DAYS, name="load")
PLAIN = vr.fit(FEATURES, Y)


def test_lists_and_small_integers_give_the_same_numbers():
    y = np.repeat([3, 200, 100], 10)
    expected = vr.fit(np.ones((30, 1)), y.astype(float), 5).coef
    for given in (y.tolist(), y.astype(np.uint8), y.astype(np.float32)):
        np.testing.assert_array_equal(vr.fit([1] * 30, given, 5).coef, expected)
    np.testing.assert_allclose(vr.fit([1] * 30, y[:, None], 5).coef[:, 0], expected)


def test_the_input_is_left_untouched():
    a, y = FEATURES.copy(), Y.copy()
    a[3, 0] = np.nan
    vr.fit(a, y)
    assert np.isnan(a[3, 0]) and np.array_equal(y, Y)


def test_pandas_in_and_out():
    fit = vr.fit(FRAME, SERIES)
    assert fit.coef.index.equals(DAYS) and list(fit.coef) == ["sun", "wind"]
    assert fit.fitted.name == "load" and fit.change_times.equals(DAYS[PLAIN.change_points])
    np.testing.assert_allclose(fit.coef, PLAIN.coef)
    pd.testing.assert_series_equal(fit.predict(FRAME[-5:]), fit.fitted[-5:])
    assert vr.fit(FRAME, Y).coef.index.equals(DAYS)


def test_rows_out_of_order_come_back_in_that_order():
    order = np.random.default_rng(0).permutation(120)
    fit = vr.fit(FRAME.iloc[order], SERIES.iloc[order])
    np.testing.assert_allclose(fit.coef, PLAIN.coef[order])
    np.testing.assert_array_equal(fit.regimes, PLAIN.regimes[order])
    np.testing.assert_allclose(fit.predict(FEATURES), PLAIN.predict(FEATURES))
    assert fit.change_times.equals(DAYS[PLAIN.change_points])


def test_xarray_with_time_last_and_two_outputs():
    xr = pytest.importorskip("xarray")
    a = xr.DataArray(FEATURES.T, {"input": ["sun", "wind"], "time": DAYS.values})
    y = xr.DataArray([Y, -Y], {"site": ["a", "b"], "time": DAYS.values})
    fit = vr.fit(a, y, polish=True)
    assert fit.coef.dims == ("site", "time", "input") and fit.fitted.dims == y.dims
    np.testing.assert_allclose(fit.coef.sel(site="b"), -vr.fit(FEATURES, Y, polish=True).coef)
    np.testing.assert_allclose(fit.predict(a).isel(time=-1), fit.fitted.isel(time=-1))
    assert fit.plot()[4].get_ylabel() == "coefficient of\nb: wind"
    assert vr.fit(a, Y).coef.dims == ("time", "input")


def test_autoregressive_features_line_up_with_y():
    expected = [[np.nan, np.nan, 1], [1, np.nan, 1], [2, 1, 1], [4, 2, 1]]
    np.testing.assert_array_equal(vr.autoregressive_features([1, 2, 4, 8], 2), expected)
    lags = vr.autoregressive_features(FRAME, 2, intercept=False)
    pd.testing.assert_series_equal(lags["wind lag 2"], FRAME["wind"].shift(2), check_names=False)
    months = pd.Series(Y, pd.date_range("2000", periods=120, freq="MS"))
    assert list(vr.autoregressive_features(months)) == ["lag 1", "intercept"]


def test_fourier_features():
    expected = [[1, 0, 1, 0], [0, 1, -1, 0], [-1, 0, 1, 0]]
    np.testing.assert_allclose(vr.fourier_features(3, [4, 2]), expected, atol=1e-15)
    np.testing.assert_allclose(vr.fourier_features(2, 4, phases=np.pi), [[-1], [0]], atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vr.fit(FEATURES[1:], Y), r"shape \(T, n\)"),
        (lambda: vr.fit(FEATURES[:, :0], Y), r"shape \(T, n\)"),
        (lambda: vr.fit(FEATURES[:0], Y[:0]), "at least 2"),
        (lambda: vr.fit(FEATURES[:1], Y[:1]), "at least 2"),
        (lambda: vr.fit(FEATURES, Y * np.nan), "`y` has no values"),
        (lambda: vr.fit(FEATURES * [1, np.nan], Y), "No step has both"),
        (lambda: vr.fit(FEATURES * np.inf, Y), "`features` is infinite"),
        (lambda: vr.fit(FRAME, SERIES[::-1]), "different indexes"),
        (lambda: vr.fit(FEATURES, Y, -1), "`lam`"),
        (lambda: vr.fit(FEATURES, Y, np.ones(120)), r"`lam`.*\(119,\)"),
        (lambda: vr.fit(FEATURES, Y, ridge=np.nan), "`ridge`"),
        (lambda: vr.fit(FEATURES, Y, reweight=2), "`reweight` needs"),
        (lambda: vr.fit(FEATURES, Y, 1, min_length=4), "`min_length` needs"),
        (lambda: vr.fit(FEATURES, Y, n_changes=120), "`n_changes`"),
        (lambda: vr.fit(FEATURES, Y, n_changes=60), "`min_length` = 5"),
        (lambda: vr.fit(FEATURES, Y, 1e9, n_changes=1), "`lam` = 1e"),
        (lambda: vr.fit(np.ones(9), np.ones(9), n_changes=1), "fit exactly"),
        (lambda: vr.build(FEATURES, Y, "auto"), "belongs to `fit`"),
        (lambda: vr.path(FEATURES, Y, 3), "`lams`"),
        (lambda: PLAIN.predict(np.ones((4, 3))), r"\(m, 2\)"),
        (lambda: vr.fit(FRAME, SERIES, 5).predict(FRAME[["wind", "sun"]]), "columns"),
        (lambda: vr.autoregressive_features(Y[:20], 24), "at least 25"),
        (lambda: vr.autoregressive_features(SERIES.drop(DAYS[5])), "evenly spaced"),
        (lambda: vr.autoregressive_features(SERIES[::-1]), "oldest first"),
        (lambda: vr.fourier_features(9, [0]), "`periods`"),
        (lambda: vr.forecast(Y, 0), "`horizon`"),
        (lambda: vr.forecast(Y, 50), "at least 122 observed"),
        (lambda: vr.forecast(Y, bandwidth=0), "`bandwidth`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tvopt.InputError, match=message):
        call()


def test_save_and_load(tmp_path):
    fit, ahead = vr.fit(FRAME, SERIES), vr.forecast(SERIES, [1, 3], window=10)
    for result in (fit, ahead):
        result.save(tmp_path / type(result).__name__)
        assert load(tmp_path / type(result).__name__).summary() == result.summary()
    loaded = load(tmp_path / "VaryingRegressionFit")
    pd.testing.assert_series_equal(loaded.predict(FRAME), fit.predict(FRAME))


def test_plots_are_labelled():
    top, middle, bottom = vr.fit(FRAME, SERIES).plot()
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("load", "day")
    assert "sun" in middle.get_ylabel() and "wind" in bottom.get_ylabel()
    assert PLAIN.plot(top) is top
    assert len(PLAIN.plot(plt.subplots(2)[1])[1].get_legend().get_texts()) == 2
    assert len(vr.forecast(Y, [1, 2], window=10).plot().lines) == 6


def test_command_line_regression_on_a_file_with_the_newest_row_first(cli):
    FRAME.assign(load=Y)[::-1].to_csv("in.csv")
    options = "-c load --features sun,wind --no-intercept -o out.csv --plot p.png --verify --json"
    result = cli("varying-regression", "in.csv", *options.split())
    summary, table = json.loads(result.stdout), pd.read_csv("out.csv")
    assert result.exit_code == 0 and summary["verify"]["agrees"]
    assert summary["change_times"] == [DAYS[PLAIN.change_points[0]].isoformat()]
    np.testing.assert_allclose(table[["coef sun", "coef wind"]], PLAIN.coef[::-1])
    np.testing.assert_array_equal(table["regime"], PLAIN.regimes[::-1])


def test_command_line_lags_and_forecast(cli):
    y = vr.simulate_appliance(400, seed=0)
    pd.DataFrame({"watts": y}).to_csv("in.csv", index=False)
    options = "--lags 1 --periods 60 --changes 4 --forecast 1,10 -o out.csv --json"
    summary = json.loads(cli("varying-regression", "in.csv", *options.split()).stdout)
    assert summary["features"] == ["lag 1", "cos 60", "sin 60", "intercept"]
    assert summary["changes"] == 4
    assert summary["forecast"]["+10"] == pytest.approx(vr.forecast(y, 10).future[10])
    assert pd.read_csv("out.csv")["forecast +10"].iloc[-1] == pytest.approx(
        summary["forecast"]["+10"]
    )


@pytest.mark.parametrize("options", ["--no-intercept", "--features load", "--lam big", "--lags -1"])
def test_command_line_refuses_bad_options(cli, options):
    SERIES.to_csv("in.csv")
    result = cli("varying-regression", "in.csv", *options.split())
    assert result.exit_code == 2 and options.split()[0] in result.stderr
