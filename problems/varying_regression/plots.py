"""Pictures of a fit and of forecasts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.plots import axes, draw_data, legend, time_axis

if TYPE_CHECKING:
    from tvopt.problems.varying_regression.forecasting import Forecast
    from tvopt.problems.varying_regression.result import VaryingRegressionFit

MOST_LINES = 40  # More change points than this become ticks, so as not to hide the data.
MOST_NAMED = 12


def plot_fit(fit: "VaryingRegressionFit", ax: Any) -> Any:
    panels = axes(ax, rows=2, sharex=True)
    top, *rest = np.ravel(panels)
    labels, rows = fit.labels, fit.rows
    y, fitted = (labels.unwrap(v).reshape(len(rows), -1) for v in (fit.y, fit.fitted))
    outputs = _names(labels.index(1), y.shape[1], "output")

    x = time_axis(top, labels, len(rows))
    for k, name in enumerate(outputs):
        draw_data(top, x, y[:, k], "data" if k == 0 else "_")
        label = "fit" if len(outputs) == 1 else name if k < MOST_NAMED else "_"
        top.plot(x[rows], fitted[rows, k], lw=0.8, label=label)
    top.set_ylabel(labels.name or "y")
    _mark(top, x[fit.change_points], "change point")
    legend(top)

    for bottom in rest[:1]:
        coef = labels.unwrap(fit.coef)
        names = _names(fit.feature_names, coef.shape[-1], "feature")
        if len(outputs) > 1:
            names = [f"{output}: {name}" for output in outputs for name in names]
        lines = bottom.plot(x[rows], coef[rows].reshape(len(rows), -1), lw=1, ds="steps-post")
        top.set_xlabel("")
        time_axis(bottom, labels, len(rows))
        bottom.set_ylabel("coefficient")
        bottom.margins(x=0.01)
        _mark(bottom, x[fit.change_points], "_")
        if len(names) <= MOST_NAMED:
            for line, name in zip(lines, names):
                line.set_label(name)
            legend(bottom)
    return panels


def plot_errors(forecast: "Forecast", ax: Any) -> Any:
    ax, rmse = axes(ax), forecast.rmse
    for method, errors in rmse.iterrows():
        ax.plot(rmse.columns, errors, marker=".", lw=2.2 if method == "kernel" else 1, label=method)
    # Iterating the latest coefficients can explode, which would flatten every other line.
    tame = rmse.drop("latest coefficients", errors="ignore").to_numpy()
    if np.any(tame > 0):
        ax.set_ylim(0, 1.15 * np.nanmax(tame))
    ax.set(xlabel="horizon (steps)", ylabel="root mean squared error")
    legend(ax)
    return ax


def _mark(ax: Any, x: Array, label: str) -> None:
    if len(x):
        style = {"ymax": 1, "ls": "--"} if len(x) <= MOST_LINES else {"ymax": 0.025}
        ax.vlines(
            x, 0, transform=ax.get_xaxis_transform(), colors="k", lw=0.6, label=label, **style
        )


def _names(index: Any, count: int, kind: str) -> list[str]:
    return [
        name if isinstance(name, str) else f"{kind} {name}"
        for name in (range(count) if index is None else index)
    ]
