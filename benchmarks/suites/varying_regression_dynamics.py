"""Wytock's (2014) switching autoregression, covariates, and what limits a one-step forecast."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.registry import Context, study
from benchmarks.suites.varying_regression import fridges
from benchmarks.suites.varying_regression_paper import rmse
from tvopt.arrays import Array
from tvopt.problems import varying_regression as vr
from tvopt.problems.varying_regression import forecasters
from tvopt.problems.varying_regression.states import causal_states

ORDER, MARGIN = 4, 10
LAM, WINDOW = 0.3, 120  # The defaults of `forecast`.


def switching_autoregression(steps: int, seed: int) -> tuple[Array, Array]:
    """The series and its weights. The paper prints none, so each half has random stable poles."""
    random = np.random.default_rng(seed)
    poles = random.uniform(0.7, 0.98, (2, 2)) * np.exp(1j * random.uniform(0, np.pi, (2, 2)))
    systems = np.array([-np.poly([*pair, *pair.conj()])[1:].real for pair in poles])
    coef, y = systems[np.arange(steps) * 2 // steps], random.normal(0, 0.1, ORDER + steps)
    for t in range(steps):
        y[t + ORDER] += coef[t] @ y[t : t + ORDER][::-1]
    return y[ORDER:], coef


def _identified(steps: int, seed: int) -> list[dict[str, Any]]:
    (y, coef), half = switching_autoregression(steps, seed), steps // 2
    features = vr.autoregressive_features(y, ORDER, intercept=False)
    best = min(vr.path(features, y), key=lambda fit: rmse(fit.coef - coef))
    fits = {"best lam": best, "best lam, polished": vr.fit(features, y, best.lam, polish=True)}
    found = {name: (f.coef, f.change_points) for name, f in fits.items()}
    found["auto"] = (auto := vr.fit(features, y)).coef, auto.change_points
    halves = [np.linalg.lstsq(features[s], y[s])[0] for s in (np.s_[ORDER:half], np.s_[half:])]
    found["least squares, told the switch"] = np.repeat(halves, half, axis=0), np.array([half])
    return [
        {
            "fit": name,
            "changes": len(changes),
            "only the true one": len(changes) == 1 and abs(changes[0] - half) <= MARGIN,
            "RMSE of the weights": rmse(estimate - coef),
        }
        for name, (estimate, changes) in found.items()
    ]


@study("papers", "varying_regression: switching AR(4) (Figure 2)")
def switching(context: Context) -> pd.DataFrame:
    steps, count = context.size((1000, 100), quick=(200, 1))
    y, coef = switching_autoregression(steps, 0)
    panels = vr.fit(vr.autoregressive_features(y, ORDER, intercept=False), y).plot()
    for panel, truth in zip(panels[1:], coef.T):
        panel.plot(truth, "k:", label="truth")
    panels[1].legend()
    context.save(panels[0].figure, "varying_regression_figure_2")
    rows = chain(*context.replicate(_identified, [(steps, seed) for seed in range(count)]))
    return pd.DataFrame(rows).groupby("fit", sort=False).mean().reset_index()


def _clock(steps: int, period: int) -> Array:
    return vr.fourier_features(steps, [period])


def _with_covariates(context: Context) -> dict[str, tuple[Array, Array, list[int]]]:
    """By name: the series, its covariates and the horizons."""
    steps, random = context.size(4000, quick=300), np.random.default_rng(0)
    drive = np.convolve(random.normal(size=steps + 29), np.ones(20) / 20**0.5, "valid")
    heater = np.maximum(-drive[:steps], 0) + random.normal(0, 0.1, steps)
    cases = {"simulated heater, temperature 10 steps before": (heater, drive[10:], [1, 10])}
    if context.quick:
        return cases
    name, y = next(iter(fridges(context).items()))
    cases[f"fridge {name}, time of day"] = y, _clock(len(y), 1440), [1, 10, 60]
    if file := context.file("chicago_rideshare_hourly_2018-2024.csv.gz"):
        trips = pd.read_csv(file, index_col=0, parse_dates=True).loc["2023", "trips"].to_numpy()
        clocks = np.hstack([_clock(len(trips), 24), _clock(len(trips), 168)])
        cases["Chicago trips in 2023, time of day and week"] = trips, clocks, [1, 6, 24]
    return cases


@study("papers", "varying_regression: forecasts with covariates")
def covariates(context: Context) -> pd.DataFrame:
    """Each RMSE is over that of AR(1)."""
    rows = []
    for name, (y, known, horizons) in _with_covariates(context).items():
        made, plain = vr.forecast(y, horizons, covariates=known), vr.forecast(y, horizons)
        assert made.selection is not None
        errors = {"without": plain.rmse.loc["kernel"], "with": made.rmse.loc["kernel"]}
        table = pd.DataFrame({**errors, "regression": made.rmse.loc["regression"]})
        table = table.div(made.rmse.loc["AR(1)"], axis=0).reset_index()
        weights = made.selection.loc[made.selection.chosen, "covariates"].to_numpy()
        rows.append(table.assign(weight=weights, series=name))
    return pd.concat(rows).set_index("series").reset_index()


def _by_papers_state(series: Array, coef: Array, age: Array, origins: Array) -> Array:
    """The kernel on the coefficients and their age alone."""
    states, count, one = np.column_stack([coef, age]), origins[0] + 1, np.array([1])
    states = states / np.maximum(np.nanstd(states[:count], axis=0), 1e-6)
    widths = forecasters.choose_bandwidths(states[:count], series[:count], one)[0]
    return forecasters.by_kernel(states, series, origins, one, widths)[:, 0]


def _by_trees(series: Array, is_on: Array, origins: Array) -> Array:
    """A flexible learner that is told the compressor's state and the lengths of its last spells."""
    from sklearn.ensemble import ExtraTreesRegressor

    starts = np.append(0, np.flatnonzero(np.diff(is_on)) + 1)
    spell = np.searchsorted(starts, np.arange(len(series)), "right") - 1
    lengths = np.append([0, 0], np.diff(starts))
    age = np.arange(len(series)) - starts[spell]
    before = [lengths[spell + 1], lengths[spell], age - lengths[spell]]
    lags = np.nan_to_num(vr.autoregressive_features(series, 3, intercept=False))
    inputs, count = np.column_stack([series, lags, is_on, age, *before]), origins[0]
    trees = ExtraTreesRegressor(min_samples_leaf=5, random_state=0)
    trees.fit(inputs[:count], np.diff(series)[:count])
    return series[origins] + trees.predict(inputs[origins])


def _limits(y: Array) -> dict[str, float]:
    y = pd.Series(y).ffill().to_numpy()
    made = vr.forecast(y, 1)
    past, origins = y[: made.train], np.arange(made.train - 1, len(y) - 1)
    series, is_on = (y - past.mean()) / past.std(), y > np.quantile(past, 0.95) / 2
    features = vr.autoregressive_features(series)
    whole = vr.fit(features, series, LAM)
    ages = np.arange(len(y)) - np.append(0, whole.change_points)[whole.regimes]
    states = {
        "from the past": causal_states(features, series, LAM, WINDOW, {})[:2],
        "from one fit to the whole series": (whole.coef, ages),
    }
    forecasts = {"extra trees": _by_trees(series, is_on, origins)}
    for name, (coef, age) in states.items():
        forecasts[f"the paper's state, {name}"] = _by_papers_state(series, coef, age, origins)
        latest = coef[origins, 0] * series[origins] + coef[origins, 1]
        forecasts[f"latest coefficients, {name}"] = latest
    static = made.rmse.loc["AR(1)", 1]
    errors = {name: past.std() * rmse(f - series[origins + 1]) for name, f in forecasts.items()}
    return {
        name: e / static for name, e in {"forecast": made.rmse.loc["kernel", 1], **errors}.items()
    }


@study("papers", "varying_regression: what limits the one-step forecast")
def limits(context: Context) -> pd.DataFrame:
    table = pd.DataFrame({name: _limits(y) for name, y in fridges(context).items()})
    return table.reset_index(names="RMSE over AR(1)'s")
