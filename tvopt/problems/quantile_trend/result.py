"""Fitted quantile trends, and what is left of the data above them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common import plots
from tvopt.problems.common.bands import REPLICATES, Bootstrap
from tvopt.problems.common.builders import Build
from tvopt.problems.common.filter_result import FilterFit, band_to_draw, draw_prediction
from tvopt.problems.common.inputs import check_number
from tvopt.problems.common.labels import Labels
from tvopt.problems.quantile_trend.band import half_width
from tvopt.problems.quantile_trend.parts import model_of

MOST_SERIES_DRAWN = 4
HEADROOM = 4  # A plot cuts off the peaks if they reach this many times the range of the rest.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileTrendFit(FilterFit, stored_as="quantile_trend.fit"):
    """What `quantile_trend.fit` returns.

    `trend` has the axes of `y` and then the quantiles, in the order given. `lam` and `df` have the
    same without time.
    """

    quantiles: Array
    """The levels, in the order given."""

    lam: Array
    """Each quantile's penalty, as given or chosen."""

    df: Array | None
    """Each trend's number of knots. None if the method cannot tell, as on the reference path."""

    _is_knot: Array | None = None

    @property
    def knots(self) -> list[Any] | None:
        """For each quantile, the rows at which a new piece begins. None where `df` is.

        For many series, a list of such lists in C order.
        """
        if (marks := self._is_knot) is None:
            return None
        by_series = self._by_series(marks).transpose(1, 2, 0)
        rows = [list(map(np.flatnonzero, series)) for series in by_series]
        return rows if marks.ndim > 2 else rows[0]

    @property
    def slope(self) -> Any:
        """The derivatives: per unit of numeric `times`, per day for dates, else per step."""
        return by_quantile(self._labels, self._slope_of(self._curves), self.quantiles)

    def predict(self, times: Any) -> Any:
        """The trends at any times. Beyond the data the end pieces go on, in order if they cross."""
        values, _, labels = self._continue(self._curves, times)
        rising = np.argsort(self.quantiles)
        return by_quantile(labels, np.sort(values)[..., np.argsort(rising)], self.quantiles)

    def band(
        self,
        level: float = 0.95,
        seed: int = 0,
        *,
        replicates: int = REPLICATES,
        build: Build | None = None,
    ) -> tuple[Any, Any]:
        """The lower and upper ends of a pointwise confidence band for each trend.

        It takes `replicates` fits to resampled data. A fit of your own builder that was loaded
        from a file needs that `build` again.
        """
        bootstrap, data = Bootstrap(level, seed, replicates), self._data()
        build = self._builder_again(build, self._asked is not None)
        curves, lams = self._by_series(self._curves), self.lam.reshape(data.count, -1)
        widths = np.full(curves.shape, np.nan)
        for k in data.observed_series():
            series = data.series(k)
            model = model_of(series, self.quantiles, self.degree, build)
            widths[:, k] = half_width(bootstrap, model, series, lams[k], curves[:, k])
        ends = ((curves + sign * widths).reshape(self._curves.shape) for sign in (-1, 1))
        lower, upper = (by_quantile(self._labels, end, self.quantiles) for end in ends)
        return lower, upper

    def detrended(self, quantile: float | None = None) -> Any:
        """The data minus the trend of one of the quantiles, by default the middle one."""
        return self._labels.like(self._excess(quantile))

    def classify(
        self,
        quantile: float | None = None,
        *,
        threshold: float | None = None,
        percentile: float | None = None,
    ) -> Any:
        """True where the detrended data exceed `threshold`, or else their own `percentile`.

        With neither, that is the 95th percentile. A missing value is not a peak.
        """
        check_cutoff(threshold, percentile)
        excess = self._excess(quantile)
        if threshold is not None:
            return self._labels.like(excess > threshold)
        filled = np.where(np.isnan(excess).all(axis=0), 0.0, excess)
        cutoffs = np.nanpercentile(filled, 95 if percentile is None else percentile, axis=0)
        return self._labels.like(excess > cutoffs)

    def facts(self) -> dict[str, Any]:
        """The numbers in `summary()`, by name."""
        y = self._labels.unwrap(self.y)
        facts: dict[str, Any] = {
            "points": len(y),
            **({"series": y[0].size} if y.ndim > 1 else {}),
            "missing": int(np.isnan(y).sum()),
            **self._degree_fact(self._is_knot),
            "quantiles": self.quantiles.tolist(),
        }
        if y.ndim > 1:
            facts["lam_range"] = [float(np.nanmin(self.lam)), float(np.nanmax(self.lam))]
        else:
            facts["lam"] = self.lam.tolist()
        facts |= self._origin()
        if self.selection is not None and self.selection.criterion in ("ebic", "bic"):
            facts["scale"] = self.selection.scale
        if self.df is not None:
            facts["df"] = self.df.reshape(-1, len(self.quantiles)).sum(axis=0).tolist()
        return facts

    def plot(self, ax: Any = None, *, band: Any = None, predict: Any = None) -> Any:
        """Draw the data and the trends. Peaks so tall that they would flatten the rest are cut.

        Of many series the first four get a panel each, or as many as `ax` has. `band` is a level
        or what `band()` returned, and `predict` holds times to predict at.
        """
        ends, names = band_to_draw(self, band), self._series_names()
        y, trends = self._labels.unwrap(self.y), self._by_series(self._curves)
        drawn = np.flatnonzero(~np.isnan(trends[0, :, 0]))[:MOST_SERIES_DRAWN]
        ax = plots.axes(ax, rows=len(drawn), sharex=True)
        for k, panel in zip(drawn, np.ravel(ax)):
            x, other = self._plot_times(panel, predict)
            order = np.argsort(x, kind="stable")
            limits = _draw_data(panel, x, y.reshape(len(y), -1)[:, k], trends[:, k])
            for j, level in enumerate(self.quantiles):
                style = {"lw": 1.2, "ds": "steps-post" if self.degree == 0 else "default"}
                label = f"quantile {level:g}"
                (line,) = panel.plot(x[order], trends[order, k, j], label=label, **style)
                if ends is not None:
                    lower, upper = (self._by_series(end)[order, k, j] for end in ends)
                    panel.fill_between(x[order], lower, upper, fc=line.get_color(), alpha=0.3)
                if len(other):
                    values = self._by_series(self._labels.unwrap(self.predict(predict)))[:, k, j]
                    draw_prediction(panel, other, values, line.get_color(), "_predicted")
            name = names[k] if y.ndim > 1 else self._labels.name
            panel.set_ylabel("value" if name is None else str(name))
            if limits is not None:
                panel.set_ylim(limits)
            plots.legend(panel)
        return ax

    @property
    def _curves(self) -> Array:
        return self._labels.unwrap(self.trend)

    def _by_series(self, values: Array) -> Array:
        return values.reshape(len(values), -1, len(self.quantiles))

    def _excess(self, quantile: float | None) -> Array:
        if quantile is None:
            column = np.argsort(self.quantiles)[(len(self.quantiles) - 1) // 2]
        else:
            level = check_number(quantile, "quantile")
            column = np.argmin(np.abs(self.quantiles - level))
            if not np.isclose(self.quantiles[column], level, atol=0):
                raise InputError(
                    f"`quantile` must be one of those fitted, {self.quantiles.tolist()}, not "
                    f"{quantile!r}."
                )
        return self._labels.unwrap(self.y) - self._curves[..., column]


def by_quantile(labels: Labels, values: Array, tau: Array) -> Any:
    """Label an array that has the input's axes and then the quantiles."""
    return labels.wrap(values, (*range(values.ndim - 1), pd.Index(tau, name="quantile")))


def _draw_data(ax: Any, x: Array, y: Array, trend: Array) -> tuple[float, float] | None:
    """Draw the data. Return limits for the y axis if tall peaks must be cut off."""
    low = min(np.nanmin(y), trend.min())
    height = max(np.nanpercentile(y, 95), trend.max()) - low
    is_cut = 0 < HEADROOM * height < np.nanmax(y) - low
    plots.draw_data(ax, x, y, f"data (peaks up to {np.nanmax(y):.5g})" if is_cut else "data")
    return (low - 0.1 * height, low + HEADROOM * height / 2) if is_cut else None


def check_cutoff(threshold: float | None, percentile: float | None) -> None:
    if threshold is not None and percentile is not None:
        raise InputError("Give `threshold` or `percentile`, not both.")
    if threshold is not None:
        check_number(threshold, "threshold")
    if percentile is not None and check_number(percentile, "percentile") > 100:
        raise InputError(f"`percentile` must be from 0 to 100, not {percentile!r}.")
