"""Draw each model's picture from simulated data: python docs/pictures/draw.py [MODEL ...]."""

import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

from tvopt import problems

DATA, FIT, SECOND = "0.7", "#1565c0", "#e65100"
TRUTH = {"color": "black", "ls": "--", "lw": 1, "label": "truth"}
STYLE = {
    "figure.figsize": (9, 3.4),
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "date.converter": "concise",
}


def legend_above(ax):
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, borderaxespad=0.2)


def trend():
    day = np.arange(365)
    truth = np.interp(day, [0, 90, 170, 260, 364], [20, 34, 31, 18, 30])
    y = truth + np.random.default_rng(0).normal(0, 3, len(day))
    y[205:230] = np.nan
    fit, ahead = problems.trend.fit(y), np.arange(365, 410)

    _, ax = plt.subplots()
    ax.plot(day, y, ".", color=DATA, ms=4, label="data, with a gap")
    ax.plot(day, fit.trend, color=FIT, lw=2, label="trend")
    ax.fill_between(day, *fit.band(0.95), color=FIT, alpha=0.2, lw=0, label="95% band")
    ax.plot(ahead, fit.predict(ahead), color=SECOND, lw=2, label="prediction")
    ax.plot(day, truth, **TRUTH)
    ax.set(xlabel="day", ylabel="value")
    legend_above(ax)


def quantile_trend():
    y = problems.quantile_trend.simulate(10_800, "sensor", seed=4).y
    fit, minute = problems.quantile_trend.fit(y, [0.05]), np.arange(len(y)) / 60

    _, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.2), height_ratios=(3, 2))
    top.plot(minute, y, color=DATA, lw=0.6, label="a drifting sensor")
    top.plot(minute, fit.trend[:, 0], color=FIT, lw=2, label="its baseline: the 5% quantile")
    top.set(ylabel="reading")
    legend_above(top)
    bottom.plot(minute, fit.detrended(), color=SECOND, lw=0.6, label="the peaks that remain")
    bottom.set(xlabel="minute", ylabel="above the baseline")
    legend_above(bottom)


def volatility():
    y, truth = problems.volatility.simulate((260, 5, 7))
    fit, year = problems.volatility.fit(y), np.arange(len(y)) / 52
    row, column = 1, 1

    figure, (left, right) = plt.subplots(1, 2, width_ratios=(2, 1))
    left.plot(year, np.abs(y[:, row, column]), ".", color=DATA, ms=4, label="absolute values")
    left.plot(year, fit.sd[:, row, column], color=FIT, lw=2, label="fitted standard deviation")
    left.plot(year, truth[:, row, column], **TRUTH)
    left.set(xlabel="year", ylabel="size, at the place marked on the map")
    legend_above(left)
    image = right.imshow(fit.sd.mean(axis=0), cmap="Blues", origin="lower", aspect="auto")
    right.plot(column, row, "o", color=SECOND, mec="white", ms=9)
    right.set(title="Map of the mean over time", xlabel="column", ylabel="row")
    figure.colorbar(image, label="fitted standard deviation")


def sparse_ar():
    hours = pd.date_range("2023-01-02", periods=26 * 168, freq="h")
    x = problems.sparse_ar.simulate(len(hours), {1: 0.25, 24: 0.3, 168: 0.42}, seed=0)
    fit = problems.sparse_ar.fit(pd.Series(x, hours), order=168, sparsity=3)
    lags = np.arange(1, 169)
    every_lag = np.linalg.lstsq(np.column_stack([x[168 - k : -k] for k in lags]), x[168:])[0]

    _, (top, ax) = plt.subplots(2, figsize=(9, 4.4), height_ratios=(1, 2))
    top.plot(np.arange(504) / 24, x[-504:], color="0.5", lw=0.8, label="three weeks of the series")
    top.set(xlabel="day", ylabel="value", xticks=range(0, 22, 7))
    legend_above(top)
    ax.bar(lags, every_lag, color=DATA, label="least squares on all 168 lags")
    ax.plot(fit.lags, fit.coef, "o", color=FIT, ms=8, label="the best three lags")
    for lag, weight, name in zip(fit.lags, fit.coef, fit.durations):
        ax.annotate(name, (lag, weight), (0, 8), textcoords="offset points", ha="center")
    ax.set(xlabel="lag in hours", ylabel="weight", xticks=range(0, 169, 24), ylim=(None, 0.52))
    legend_above(ax)


def varying_regression():
    features, y, truth, _ = problems.varying_regression.simulate(600, 2, 3, noise=0.7, seed=3)
    fit = problems.varying_regression.fit(features, y)

    _, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.2), height_ratios=(2, 3))
    top.plot(y, color=DATA, lw=0.8, label="response")
    top.vlines(fit.change_points, y.min(), y.max(), "black", ":", label="change points found")
    top.set(ylabel="value")
    legend_above(top)
    for k, colour in enumerate((FIT, SECOND)):
        bottom.plot(fit.coef[:, k], color=colour, lw=2, label=f"effect of feature {k + 1}")
    bottom.plot(truth, **TRUTH | {"label": ["truth", "_truth"]})
    bottom.set(xlabel="step", ylabel="coefficient")
    legend_above(bottom)


def graph_regression():
    model = problems.graph_regression
    data = model.simulate(steps=100, nodes=60, features=10, noise=2, seed=1)
    graph, feature = model.nearest_graph(data.coordinates, k=4), data.coef.std().idxmax()
    maps = {
        "Each place fitted alone": model.fit(data.features, data.y, graph, 0, 0).coef,
        "With its neighbours": model.fit(data.features, data.y, graph).coef,
        "Truth": data.coef,
    }
    lon, lat = data.coordinates.lon.to_numpy(), data.coordinates.lat.to_numpy()
    limit = 1.2 * data.coef[feature].abs().max()

    figure, panels = plt.subplots(1, 3)
    for ax, (title, coef) in zip(panels, maps.items()):
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "0.4"}
        dots = ax.scatter(lon, lat, 70, coef[feature], linewidths=0.5, **colours)
        ax.set_title(title, loc="center")
        ax.set(xticks=[], yticks=[])
        ax.spines[:].set(visible=True, color="0.8")
    panels[1].plot(lon[graph.ends.T], lat[graph.ends.T], color="0.7", lw=0.8, zorder=0)
    figure.colorbar(dots, ax=panels, label="one feature's coefficient", extend="both")


def save(path):
    """Write the current figure in 256 colours, which keeps the file small."""
    full = io.BytesIO()
    plt.savefig(full, dpi=130)
    plt.close()
    image = Image.open(full).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


if __name__ == "__main__":
    plt.rcParams.update(STYLE)
    for name in sys.argv[1:] or problems.MODELS:
        globals()[name]()
        save(Path(__file__).parent / f"{name}.png")
