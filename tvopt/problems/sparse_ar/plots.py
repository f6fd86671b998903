"""Pictures of the weights: by lag, over segments and on a map."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.plots import axes, time_axis

MOST_NAMED = 80  # Series, on an axis.


def draw_stems(ax: Any, lags: Array, weights: Array, order: int, names: list[str]) -> Any:
    ax = axes(ax)
    ax.axhline(0, color="0.5", lw=0.8)
    for lag, weight, name in zip(lags, weights, names):
        ax.plot([lag, lag], [0, weight], marker="o", markevery=[1], label=name)
    ax.set(xlabel="lag (steps)", ylabel="weight", xlim=(-0.02 * order, 1.02 * order + 0.5))
    ax.xaxis.get_major_locator().set_params(integer=True)
    _list_lags(ax, names)
    return ax


def draw_over_segments(ax: Any, segments: pd.Index, weights: Array, names: list[str]) -> Any:
    ax = axes(ax)
    if segments.dtype.kind in "Mmiuf":
        at = time_axis(ax, segments.rename("start of segment"), len(segments))
    else:
        at = np.arange(len(segments))
        shown = at[:: -(-len(at) // 12)]
        ax.set_xticks(shown, [str(segments[k]) for k in shown])
        ax.set_xlabel("segment")
    for column, name in zip(weights.T, names):
        ax.plot(at, column, marker="o", ms=3, label=name)
    ax.set_ylabel("weight")
    _list_lags(ax, names)
    return ax


def draw_map(ax: Any, weights: Array, labels: Labels, title: str, note: str) -> Any:
    """A map for two axes of series, and a dot for each series along one."""
    if weights.ndim > 2:
        raise InputError(
            f"A map needs two axes of series, not {weights.ndim}. Plot part of `coef`."
        )
    ax = axes(ax)
    ax.set_title(note)
    if weights.ndim < 2:
        at = _series_axis(ax.xaxis, labels, 1, weights.size, "series")
        ax.plot(at, weights.ravel(), "o", ms=4)
        ax.set_ylabel(title)
        return ax
    down, across = 1, 2
    if labels.dims and str(labels.dims[1]).casefold().startswith(("lon", "x")):
        down, across, weights = across, down, weights.T
    y = _series_axis(ax.yaxis, labels, down, weights.shape[0], "row")
    x = _series_axis(ax.xaxis, labels, across, weights.shape[1], "column")
    low, high = np.nanquantile(weights, [0.01, 0.99])
    mesh = ax.pcolormesh(x, y, weights, vmin=low, vmax=high, shading="nearest", rasterized=True)
    ax.set_facecolor("0.85")
    ax.figure.colorbar(mesh, ax=ax, label=title, extend="both")
    return ax


def name_segment(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    return f"segment {label}"


def _list_lags(ax: Any, names: list[str]) -> None:
    """A legend beside the axes, since durations are too long to stand in a row."""
    if names:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(names) // 14)}
        ax.legend(title="lag", frameon=False, **place)


def _series_axis(axis: Any, labels: Labels, number: int, length: int, default: str) -> Array:
    """Label a matplotlib axis as the input's axis `number`, and return its positions."""
    index = labels.index(number)
    name = labels.dims[number] if number < len(labels.dims) else None
    units = labels.coords[name][2].get("units") if name in labels.coords else None
    axis.set_label_text(f"{name} ({units})" if units else name or default)
    if index is None:
        return np.arange(length)
    if index.dtype.kind in "iuf" and (
        index.is_monotonic_increasing or index.is_monotonic_decreasing
    ):
        return index.to_numpy()
    if length <= MOST_NAMED:
        axis.set_ticks(
            range(length), map(str, index), rotation=90 * (axis.axis_name == "x"), size=8
        )
    return np.arange(length)
