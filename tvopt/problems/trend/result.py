"""A fitted trend."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common import plots
from tvopt.problems.common.bands import REPLICATES, Bootstrap
from tvopt.problems.common.builders import Build
from tvopt.problems.common.filter_result import FilterFit, band_to_draw, draw_prediction
from tvopt.problems.common.filters import at_first_rows
from tvopt.problems.common.model import Model
from tvopt.problems.common.observations import Observations
from tvopt.problems.trend.band import half_width
from tvopt.problems.trend.losses import on_data_scale, on_model_scale
from tvopt.problems.trend.parts import model_of
from tvopt.problems.trend.seasons import Seasons, read_periods

MOST_SERIES_DRAWN, MOST_KNOTS_DRAWN = 6, 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrendFit(FilterFit, stored_as="trend.fit"):
    """What `trend.fit` returns. `trend` and `y` have the input's shape, order and labels."""

    lam: Any
    """As given or chosen; for many series, one for each."""

    period: Any = None
    """The steps in a season, a list for several, or None."""

    loss: str = "squared"
    """The name of the loss that was fitted."""

    _is_knot: Array | None
    _phases: Array | None = None

    @classmethod
    def of(
        cls,
        data: Observations,
        model: Model,
        lam: Any,
        degree: int,
        trend: Array,
        phases: Array,
        is_knot: Array | None,
        **origin: Any,
    ) -> "TrendFit":
        """Build one from the trend and its knots at the distinct times, on the model's scale."""
        period, loss, builder = model.arguments["period"], model.arguments["loss"], model.builder
        return cls(
            trend=data.labels.like(data.timeline.at_rows(on_data_scale(loss, trend))),
            lam=lam,
            degree=degree,
            period=period,
            loss=loss,
            builder=builder.name,
            _is_knot=at_first_rows(data, is_knot),
            _phases=None if period is None else phases,
            **cls._kept(data),
            **origin,
        ).remembering(builder.function if builder.name else None)

    @property
    def knots(self) -> Any:
        """The rows at which a new piece begins; for many series, a list of such arrays in C order.

        None after a method that cannot tell a knot from rounding, such as the reference path.
        """
        marks = self._is_knot
        if marks is None:
            return None
        rows = [np.flatnonzero(column) for column in marks.reshape(len(marks), -1).T]
        return rows if marks.ndim > 1 else rows[0]

    @property
    def df(self) -> Any:
        """The number of `knots`; for many series, one for each."""
        if self._is_knot is None:
            return None
        counts = self._is_knot.sum(axis=0)
        return (
            self._labels.wrap(counts, range(1, counts.ndim + 1), "df")
            if counts.ndim
            else int(counts)
        )

    @property
    def seasonal(self) -> Any:
        """What the seasons add to the trend, on the data's scale. Zero without a `period`."""
        return self._labels.like(self._mean() - self._labels.unwrap(self.trend))

    @property
    def residual(self) -> Any:
        """The data minus the trend and the seasonal part."""
        return self._labels.like(self._labels.unwrap(self.y) - self._mean())

    @property
    def slope(self) -> Any:
        """The trend's derivative: per unit of numeric `times`, per day for dates, else per step."""
        factor = self._labels.unwrap(self.trend) if self.loss == "poisson" else 1
        return self._labels.like(factor * self._slope_of(self._curve))

    def predict(self, times: Any) -> Any:
        """The trend plus the seasonal part at any times. Beyond the data, the end pieces go on."""
        values, positions, labels = self._continue(self._curve, times)
        return labels.like(on_data_scale(self.loss, values + self._season(positions)))

    def band(
        self,
        level: float = 0.95,
        seed: int = 0,
        *,
        replicates: int = REPLICATES,
        build: Build | None = None,
    ) -> tuple[Any, Any]:
        """The lower and upper ends of a pointwise confidence band for the trend.

        It takes `replicates` fits to resampled data. A fit of your own builder that was loaded
        from a file needs that `build` again.
        """
        bootstrap, data = Bootstrap(level, seed, replicates), self._data()
        build = self._builder_again(build, self._asked is not None)
        curve, means = self._curve, self._mean().reshape(len(data.values), -1)
        widths = np.full(means.shape, np.nan)
        for k in data.observed_series():
            series = data.series(k)
            model = model_of(series, self.degree, build, self.period, self.loss)
            lam = self.lam if curve.ndim == 1 else float(self._labels.unwrap(self.lam).flat[k])
            widths[:, k] = half_width(bootstrap, model, series, lam, means[:, k])
        ends = (curve + sign * widths.reshape(curve.shape) for sign in (-1, 1))
        lower, upper = (self._labels.like(on_data_scale(self.loss, end)) for end in ends)
        return lower, upper

    def facts(self) -> dict[str, Any]:
        """The numbers in `summary()`, by name."""
        y, lam = self._labels.unwrap(self.y), np.asarray(self.lam)
        facts: dict[str, Any] = {"points": len(y)}
        if y.ndim > 1:
            facts["series"] = y[0].size
        facts |= {"missing": int(np.isnan(y).sum()), **self._degree_fact(self._is_knot)}
        if self.period is not None:
            facts["period"] = self.period
        if self.loss != "squared":
            facts["loss"] = self.loss
        if lam.ndim:
            facts["lam_range"] = [float(np.nanmin(lam)), float(np.nanmax(lam))]
        else:
            facts["lam"] = float(lam)
        facts |= self._origin()
        if self._is_knot is not None:
            facts["knots"] = int(self._is_knot.sum())
        return facts

    def plot(self, ax: Any = None, *, band: Any = None, predict: Any = None) -> Any:
        """Draw the data, the trend and the knots if they are few. Of many series, the first six.

        `band` is a level or what `band()` returned, and `predict` holds times to predict at.
        """
        ends, ax = band_to_draw(self, band), plots.axes(ax)
        x, other = self._plot_times(ax, predict)
        order, names = np.argsort(x, kind="stable"), self._series_names()

        def columns(values: Any) -> Array:
            return self._labels.unwrap(values).reshape(-1, len(names))

        y, trend, mean = columns(self.y), columns(self.trend), columns(self._mean())
        drawn = np.flatnonzero(~np.isnan(trend[0]))[:MOST_SERIES_DRAWN]
        for k in drawn:
            hide, style = "_" * int(k != drawn[0]), "steps-post" if self.degree == 0 else "default"
            plots.draw_data(ax, x, y[:, k], f"{hide}data")
            label = "trend" if len(names) == 1 else names[k]
            (line,) = ax.plot(x[order], trend[order, k], lw=1.6, ds=style, label=label, zorder=3)
            colour = line.get_color() if len(names) > 1 else "C1"
            if self.period is not None:
                label = f"{hide}with the season"
                ax.plot(x[order], mean[order, k], color=colour, lw=0.6, alpha=0.7, label=label)
            if ends is not None:
                lower, upper = (columns(end)[order, k] for end in ends)
                shade = {"color": line.get_color(), "alpha": 0.3, "lw": 0, "zorder": 2.5}
                ax.fill_between(x[order], lower, upper, label=f"{hide}band", **shade)
            if len(other):
                values = columns(self.predict(predict))[:, k]
                draw_prediction(ax, other, values, colour, f"{hide}predicted")
        knots = self.knots
        if isinstance(knots, np.ndarray) and 0 < len(knots) <= MOST_KNOTS_DRAWN:
            ax.plot(x[knots], trend[knots, 0], "o", ms=3.5, color="C3", label="knots", zorder=4)
        ax.set_ylabel("value" if self._labels.name is None else str(self._labels.name))
        plots.legend(ax)
        return ax

    @property
    def _curve(self) -> Array:
        return on_model_scale(self.loss, self._labels.unwrap(self.trend))

    def _season(self, positions: Array) -> Any:
        if (phases := self._phases) is None:
            return 0.0
        basis = Seasons(read_periods(self.period), self._clock().timeline).basis(positions)
        return (basis @ phases.reshape(len(phases), -1)).reshape(len(positions), *phases.shape[1:])

    def _mean(self) -> Array:
        if self._phases is None:
            return self._labels.unwrap(self.trend)
        timeline = self._clock().timeline
        season = timeline.at_rows(self._season(timeline.positions))
        return on_data_scale(self.loss, self._curve + season)
