"""Fitted quantile trends, and what is left of the data above them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common import plots
from tvopt.problems.common.inputs import check_number
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.results import Fit

HEADROOM = 4  # The most that a plot's peaks may stand above the rest, in heights of the rest.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileTrendFit(Fit, stored_as="quantile_trend.fit"):
    """What `quantile_trend.fit` returns. Rows are the input's; quantiles are in the order given."""

    trend: Any
    quantiles: Array
    lam: Array
    df: Array | None
    """The knots of each trend. None after a method that counts none, as the reference path."""

    degree: int
    y: Any

    _labels: Labels
    _times: pd.Index | None
    _is_knot: Array | None = None

    @property
    def knots(self) -> list[Array] | None:
        """For each quantile, the rows at which a new piece begins. None where `df` is."""
        return None if self._is_knot is None else list(map(np.flatnonzero, self._is_knot.T))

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
        if threshold is None:
            threshold = float(np.nanpercentile(excess, 95 if percentile is None else percentile))
        return self._labels.like(excess > threshold)

    def facts(self) -> dict[str, Any]:
        y = np.asarray(self.y)
        facts: dict[str, Any] = {
            "points": len(y),
            "missing": int(np.isnan(y).sum()),
            "degree": self.degree,
            "quantiles": self.quantiles.tolist(),
            "lam": self.lam.tolist(),
        }
        facts |= self._origin()
        if self.selection is not None and self.selection.criterion in ("ebic", "bic"):
            facts["scale"] = self.selection.scale
        if self.df is not None:
            facts["df"] = self.df.tolist()
        return facts

    def plot(self, ax: Any = None) -> Any:
        """Draw the data and the trends. Peaks so tall that they would flatten the rest are cut."""
        ax = plots.axes(ax)
        y, trend = np.asarray(self.y), np.asarray(self.trend)
        x = plots.time_axis(ax, self._times, len(y))
        order = np.argsort(x, kind="stable")
        low = min(np.nanmin(y), trend.min())
        height = max(np.nanpercentile(y, 95), trend.max()) - low
        is_cut = 0 < HEADROOM * height < np.nanmax(y) - low
        plots.draw_data(ax, x, y, f"data (peaks up to {np.nanmax(y):.5g})" if is_cut else "data")
        for level, column in zip(self.quantiles, trend.T):
            style = "steps-post" if self.degree == 0 else "default"
            ax.plot(x[order], column[order], lw=1.2, drawstyle=style, label=f"quantile {level:g}")
        if is_cut:
            ax.set_ylim(low - 0.1 * height, low + HEADROOM * height / 2)
        ax.set_ylabel("value" if self._labels.name is None else str(self._labels.name))
        plots.legend(ax)
        return ax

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
        return np.asarray(self.y) - np.asarray(self.trend)[:, column]


def check_cutoff(threshold: float | None, percentile: float | None) -> None:
    if threshold is not None and percentile is not None:
        raise InputError("Give `threshold` or `percentile`, not both.")
    if threshold is not None:
        check_number(threshold, "threshold")
    if percentile is not None and check_number(percentile, "percentile") > 100:
        raise InputError(f"`percentile` must be from 0 to 100, not {percentile!r}.")
