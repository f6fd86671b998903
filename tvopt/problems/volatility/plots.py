"""Pictures of a fitted variance: one place through time, and maps. `fit` is a VolatilityFit."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.lazy import lazy
from tvopt.errors import InputError
from tvopt.problems.common import plots
from tvopt.problems.common.filter_result import band_to_draw
from tvopt.problems.common.labels import Labels
from tvopt.problems.volatility.space import fullest, longitude_axis

MOST_YEARS_DRAWN = 100


def overview(fit: Any, ax: Any, at: Any, band: Any) -> Any:
    h, ends = fit._h, band_to_draw(fit, band)
    place = _place(fit._counts, at)
    if ax is None and at is None and h.ndim == 3:
        import matplotlib.pyplot as plt

        maps = ["mean", "change"] if len(h) >= 2 * fit.period else ["mean"]
        mosaic: Any = [["series"] * len(maps), maps]
        panels = plt.subplot_mosaic(mosaic, figsize=(11, 7), layout="constrained")[1]
        for what in maps:
            draw_map(fit, what, panels[what])
        ax = panels["series"]
    ax = plots.axes(ax)
    column: Any = slice(None), *place
    x, sd = plots.time_axis(ax, fit._labels, len(h)), np.exp(_series(h, place) / 2)
    if fit.y is not None:
        plots.draw_data(ax, x, _series(fit._labels.unwrap(fit.y), place))
    ax.fill_between(x, -2 * sd, 2 * sd, color="C0", alpha=0.15, lw=0, label="two sd")
    ax.plot(x, sd, color="C0", lw=1.4, label="sd")
    if ends is not None:
        ax.fill_between(x, *(end[column] for end in ends), fc="C0", alpha=0.45, label="band of sd")
    if 2 <= (years := len(h) // fit.period) <= MOST_YEARS_DRAWN:
        means = sd[: years * fit.period].reshape(years, -1).mean(axis=1)
        ax.plot(x[fit.period // 2 :: fit.period][:years], means, "C3.-", label="yearly mean sd")
    ax.set_ylabel("value" if fit._labels.name is None else str(fit._labels.name))
    names = (_coordinate(fit._labels, axis, h.shape) for axis in range(1, h.ndim))
    where = [f"{name} {_spell(values[k])}" for (name, values), k in zip(names, place)]
    ax.set_title(", ".join(where), loc="left")
    plots.legend(ax)
    return ax


def draw_map(fit: Any, what: str, ax: Any) -> Any:
    """A grid in colours, and stations as bars."""
    shape = fit._h.shape
    if len(shape) == 1:
        raise InputError("A map needs a grid or stations, and this fit is of one series.")
    if what == "mean":
        values, title, colours = fit._mean(np.full(shape[0], 1 / shape[0])), "mean sd", {}
    else:
        values = fit._labels.unwrap(fit.slope() if what == "slope" else fit.change())
        title = "change in sd " + ("per year" if what == "slope" else "since the first year")
        limit = float(np.nanmax(np.abs(values))) or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    ax = plots.axes(ax)
    if len(shape) == 2:
        name, stations = _coordinate(fit._labels, 1, shape)
        ax.bar(list(map(_spell, stations)), values)
        ax.tick_params(axis="x", labelrotation=90)
        ax.set(xlabel=name, ylabel=title)
        return ax
    up, across = (2, 1) if longitude_axis(fit._labels) == 1 else (1, 2)
    (y_name, y), (x_name, x) = (_coordinate(fit._labels, axis, shape) for axis in (up, across))
    mesh = ax.pcolormesh(_monotonic(x), _monotonic(y), values.T if up == 2 else values, **colours)
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(xlabel=x_name, ylabel=y_name, title=title, facecolor="0.85")
    return ax


def draw_changes(fit: Any, ax: Any) -> Any:
    if fit._h.ndim == 1:
        raise InputError("A histogram needs a grid or stations, and this fit is of one series.")
    changes, ax = fit._labels.unwrap(fit.change())[fit._counts > 0], plots.axes(ax)
    ax.hist(changes, "sqrt", color="C0", ec="w", label=f"{np.mean(changes > 0):.0%} of places rose")
    ax.axvline(0, color="k", lw=0.8)
    ax.axvline(changes.mean(), color="C3", ls="--", label=f"mean {changes.mean():.3g}")
    ax.set(xlabel="change in sd since the first year", ylabel="places")
    plots.legend(ax)
    return ax


def _series(values: Any, place: tuple[int, ...]) -> Array:
    return np.ravel(lazy(values[slice(None), *place]))


def _place(counts: Array, at: Any) -> tuple[int, ...]:
    if not counts.ndim and at is None:
        return ()
    if at is None:
        return fullest(counts)
    place = np.atleast_1d(at)
    if place.dtype.kind not in "iu" or place.shape != (counts.ndim,) or any(place >= counts.shape):
        raise InputError(f"`at` must be a position within the shape {counts.shape}, not {at!r}.")
    return tuple(place)


def _coordinate(labels: Labels, axis: int, shape: tuple[int, ...]) -> tuple[str, Array]:
    index = labels.index(axis)
    name = labels.dims[axis] if axis < len(labels.dims) else None
    default = "station" if len(shape) == 2 else ("row", "column")[axis - 1]
    return str(name or default), np.arange(shape[axis]) if index is None else index.to_numpy()


def _monotonic(values: Array) -> Array:
    """Coordinates for a mesh: longitudes may jump by a full turn, and names count from zero."""
    if values.dtype.kind not in "iuf":
        return np.arange(len(values))
    steps = np.diff(values.astype(float))
    return values if all(steps > 0) or all(steps < 0) else np.unwrap(values, period=360)


def _spell(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
