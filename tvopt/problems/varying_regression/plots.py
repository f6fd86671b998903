"""Pictures of a fit and of forecasts."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.problems.common.plots import axes, draw_data, legend, time_axis

MOST_LINES = 40  # More change points than this become ticks, so as not to hide the data.
MOST_PANELS, MOST_NAMED = 4, 12


def plot_fit(fit: Any, ax: Any) -> Any:
    """The fit on the first axes, and the coefficients shared out among the others."""
    labels, rows = fit.labels, fit.rows
    y, fitted, coef = (
        labels.unwrap(v).reshape(len(rows), -1) for v in (fit.y, fit.fitted, fit.coef)
    )
    outputs, names = _names(labels.index(1), y.shape[1], "output"), _coefficient_names(fit)
    # Coefficients differ in their units, so a few get a panel each.
    count = len(names) if len(names) <= MOST_PANELS else 1
    heights = [3, *[max(3 / count, 1.3)] * count]
    size = (11, 1 + sum(heights))
    panels = axes(ax, rows=1 + count, sharex=True, height_ratios=heights, figsize=size)
    top, *rest = used = np.ravel(panels)[: 1 + len(names)]

    for panel in used:
        x = time_axis(panel, labels, len(rows))
        _mark(panel, x[fit.change_points], "change point" if panel is top else "_")
        panel.margins(x=0.01)
        if panel is not used[-1]:
            panel.set_xlabel("")
    for k, name in enumerate(outputs):
        draw_data(top, x, y[:, k], "data" if k == 0 else "_")
        label = "fit" if len(outputs) == 1 else name if k < MOST_NAMED else "_"
        top.plot(x[rows], fitted[rows, k], lw=1 if len(x) < 2000 else 0.5, label=label)
    top.set_ylabel(labels.name or "y")
    legend(top)
    for panel, shown in zip(rest, np.array_split(np.arange(len(names)), max(len(rest), 1))):
        _draw_coefficients(panel, x[rows], coef[rows][:, shown], [names[k] for k in shown])
    return panels


def _draw_coefficients(ax: Any, x: Array, coef: Array, names: list[str]) -> None:
    for values, name in zip(coef.T, names):
        ax.plot(x, values, lw=1.2, ds="steps-post", label=name)
    label = f"coefficient of\n{names[0]}" if len(names) == 1 else "coefficient"
    # A brief regime can have wild coefficients, which would flatten all the others.
    low, high = np.quantile(coef, [0.005, 0.995])
    if 0 < 5 * (high - low) < np.ptp(coef):
        ax.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))
        label += " (clipped)"
    ax.set_ylabel(label)
    if 1 < len(names) <= MOST_NAMED:
        legend(ax)


def plot_heat_map(fit: Any, ax: Any) -> Any:
    """A row for each coefficient, through time."""
    ax, rows, names = axes(ax), fit.rows, _coefficient_names(fit)
    coef = fit.labels.unwrap(fit.coef).reshape(len(rows), -1)[rows]
    x = time_axis(ax, fit.labels, len(rows))[rows]
    # Only the rows at which something changes need a cell.
    starts = np.flatnonzero(np.append(True, np.diff(coef, axis=0).any(axis=1)))
    limit = np.quantile(np.abs(coef), 0.995) or np.abs(coef).max() or 1.0
    edges = np.append(x[starts], x[-1:]), np.arange(len(names) + 1) - 0.5
    mesh = ax.pcolormesh(*edges, coef[starts].T, cmap="RdBu_r", vmin=-limit, vmax=limit)
    extend = "both" if np.abs(coef).max() > limit else "neither"
    ax.figure.colorbar(mesh, ax=ax, label="coefficient", extend=extend)
    shown = range(0, len(names), len(names) // (2 * MOST_NAMED) + 1)
    ax.set_yticks(shown, [names[k] for k in shown])
    ax.set_ylim(len(names) - 0.5, -0.5)
    return ax


def _coefficient_names(fit: Any) -> list[str]:
    count, total = (fit.labels.unwrap(values)[0].size for values in (fit.y, fit.coef))
    names = _names(fit.feature_names, total // count, "feature")
    outputs = _names(fit.labels.index(1), count, "output")
    return [f"{output}: {name}" for output in outputs for name in names] if count > 1 else names


def plot_errors(rmse: pd.DataFrame, ax: Any) -> Any:
    ax = axes(ax)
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
