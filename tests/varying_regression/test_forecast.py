import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from tvopt.errors import InputError
from tvopt.problems import load
from tvopt.problems import varying_regression as vr
from tvopt.problems.varying_regression import forecasters
from tvopt.problems.varying_regression.states import causal_states

Y = vr.simulate_appliance(900, seed=0)
HORIZONS = [1, 10, 30]


@pytest.fixture(scope="module")
def made():
    return vr.forecast(Y, HORIZONS, window=60)


@pytest.mark.parametrize("cut", [450, 700])
def test_changing_the_future_moves_no_earlier_forecast(made, cut):
    y = Y.copy()
    y[cut:] = np.random.default_rng(0).normal(5000, 3000, 900 - cut)
    other = vr.forecast(y, HORIZONS, window=60)
    for method, table in made.predictions.items():
        assert np.isfinite(table[449:cut]).all()
        np.testing.assert_array_equal(other.predictions[method][:cut], table[:cut])
    assert not np.allclose(other.predictions["kernel"][cut:], made.predictions["kernel"][cut:])


def test_a_state_is_the_end_of_a_fit_to_its_window():
    y = Y[:300] / 50
    features = vr.autoregressive_features(y)
    coef, age, _ = causal_states(features, y, 0.3, 80, {})
    for t in (50, 110, 299):
        rows = slice(max(t - 79, 0), t + 1)
        fit = vr.fit(features[rows], y[rows], 0.3)
        np.testing.assert_allclose(coef[t], fit.coef[-1], atol=1e-6)
        assert age[t] == t - rows.start - fit.change_points[-1]


def test_age_outlasts_the_window():
    y = np.repeat([0.0, 5.0], [20, 80])
    np.testing.assert_array_equal(causal_states(np.ones(100), y, 0.1, 10, {})[1], np.r_[:20, :80])


@pytest.mark.parametrize("spread", [1, 100])
def test_the_kernel_matches_its_formula(spread, monkeypatch):
    random = np.random.default_rng(0)
    states, y = spread * random.standard_normal((80, 2)), random.standard_normal(80)
    y[[20, 55]] = np.nan
    states[12, 0] = np.nan
    origins, horizons = np.arange(30, 80), np.array([1, 4, 9])
    monkeypatch.setattr(forecasters, "HISTORY", 40)
    out = forecasters.by_kernel(states, y, origins, horizons, np.ones(3))
    for row, t in zip(out, origins):
        for value, h in zip(row, horizons):
            s = np.arange(max(t - 39, 0), t - h + 1)
            s = s[np.isfinite(y[s + h] + states[s, 0])]
            distances = np.sum((states[s] - states[t]) ** 2, axis=1) / 2
            weights = np.exp(distances.min() - distances)
            assert value == pytest.approx(np.average(y[s + h], weights=weights), abs=1e-9)


def test_baselines_match_their_formulas(made):
    slope, intercept = np.polyfit(Y[:449], Y[1:450], 1)
    resting = intercept / (1 - slope)
    expected = {
        "mean": Y[:450].mean(),
        "last value": Y[600],
        "AR(1)": resting + slope ** np.array(HORIZONS) * (Y[600] - resting),
    }
    for method, values in expected.items():
        np.testing.assert_allclose(made.predictions[method][600], values)
    assert made.rmse.loc["last value", 10] == pytest.approx(
        np.sqrt(np.mean((Y[459:] - Y[449:-10]) ** 2))
    )


def test_the_kernel_beats_every_baseline_on_a_cycle(made):
    assert made.rmse.loc["kernel", 10] < 0.7 * made.rmse.drop("kernel")[10].min()


def test_the_last_value_joins_the_state_where_the_coefficients_say_nothing():
    y = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=1200))
    made = vr.forecast(y, 1, window=60, lam=100, baselines=False)
    # The best forecast of this process has the error 1, and its mean has 1.67.
    assert made.rmse.loc["kernel", 1] < 1.15


def test_forecasts_follow_the_units_and_keep_the_index(made):
    index = pd.date_range("2024-01-01", periods=900, freq="min")
    other = vr.forecast(pd.Series(Y / 1000 + 7, index), HORIZONS, window=60, baselines=False)
    table = other.predictions["kernel"]
    assert table.index.equals(index) and list(table) == HORIZONS
    np.testing.assert_allclose((table - 7) * 1000, made.predictions["kernel"], atol=1e-2)


def test_gaps_and_a_constant_series():
    y = Y[:400].copy()
    y[np.r_[:4, 100:130, 300:320, 397:400]] = np.nan
    assert np.isfinite(vr.forecast(y, 5, window=20, order=2).predictions["kernel"][199:]).all()
    assert vr.forecast(np.full(100, 3.0), 5, window=10).future[5] == pytest.approx(3)


LEAD = np.random.default_rng(0).normal(size=600)
FOLLOWER = np.roll(np.abs(LEAD), 2) + np.random.default_rng(1).normal(0, 0.1, 600)


def test_a_covariate_is_used_at_the_horizon_at_which_it_leads():
    made = vr.forecast(FOLLOWER, [1, 2], covariates=LEAD, window=10)
    # A median, since a record change gives way to the last value. The noise has the sd 0.1.
    assert np.median(np.abs(made.predictions["kernel"][299:-2, 1] - FOLLOWER[301:])) < 0.1
    assert made.rmse.loc["kernel", 1] == pytest.approx(FOLLOWER.std(), rel=0.1)
    assert made.future[2] == pytest.approx(abs(LEAD[-1]), abs=0.2)
    design = np.column_stack([FOLLOWER, LEAD, np.ones(600)])
    expected = design[299:] @ np.linalg.lstsq(design[:298], FOLLOWER[2:300])[0]
    np.testing.assert_allclose(made.predictions["regression"][299:, 1], expected)


@pytest.mark.parametrize("bandwidth", ["auto", 0.5])
def test_later_covariates_and_their_units_move_no_forecast(bandwidth):
    known = np.column_stack([LEAD, np.ones(600)])
    known[[0, 1, 200, 350], 0] = np.nan
    other = 1e3 * known + 5
    other[400:] = -7
    first, second = (
        vr.forecast(FOLLOWER, 2, covariates=c, window=10, bandwidth=bandwidth).predictions
        for c in (known, other)
    )
    for method in ("kernel", "regression"):
        assert np.isfinite(first[method][299:]).all()
        np.testing.assert_allclose(second[method][:400], first[method][:400], atol=1e-9)
        assert not np.allclose(second[method][400:], first[method][400:])


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (LEAD[1:], "a row for each"),
        (np.empty((600, 0)), "one or more"),
        (np.where(np.arange(600) < 300, np.nan, LEAD), "no value in the 300 steps"),
        (pd.Series(LEAD, np.arange(600) + 1), "different indexes"),
    ],
)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises(InputError, match=message):
        vr.forecast(pd.Series(FOLLOWER), covariates=covariates)


def test_covariates_on_the_command_line_and_in_a_saved_forecast(cli, tmp_path):
    days = pd.date_range("2024-01-01", periods=300, name="day")
    table = pd.DataFrame({"y": FOLLOWER[:300], "lead": LEAD[:300]}, days).drop(days[40])
    table.to_csv(tmp_path / "in.csv")
    command = "varying-regression", "in.csv", "-c", "y", "--covariates", "lead"
    assert cli(*command).exit_code == 2
    result = cli(*command, "--forecast", 2, "--json")
    assert result.exit_code == 0, result.output
    table = table.reindex(days)
    vr.forecast(table["y"], 2, covariates=table[["lead"]]).save(tmp_path / "ahead.fit")
    saved = load(tmp_path / "ahead.fit")
    assert json.loads(result.stdout)["forecast"]["+2"] == pytest.approx(saved.future[2])
    assert saved.selection.loc[saved.selection.chosen[0], "covariates"] > 0


def test_memory_is_far_below_a_square_array():
    y = vr.simulate_appliance(6000, seed=1)
    vr.forecast(y[:100], window=5)
    tracemalloc.start()
    vr.forecast(y, window=5, bandwidth=0.1, baselines=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * len(y) ** 2
