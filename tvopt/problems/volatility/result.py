"""A fitted variance, with its yearly means and their change."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.arrays.lazy import Lazy, elementwise, is_large, lazy
from tvopt.arrays.scratch import spooled
from tvopt.arrays.sums import WeightedSums
from tvopt.errors import InputError
from tvopt.problems.common.bands import REPLICATES, Bootstrap, Refittable
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.inputs import check_choice
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.model import Model
from tvopt.problems.common.results import Fit
from tvopt.problems.volatility import builder, plots
from tvopt.problems.volatility.band import half_width

EXPONENTS = {"sd": 0.5, "variance": 1.0}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VolatilityFit(Refittable, Fit, stored_as="volatility.fit"):
    """What `volatility.fit` returns. Arrays have the input's shape and labels.

    Those of a large fit to data on disk are maps of temporary files, which go when they do.
    """

    log_variance: Any
    lam_time: float
    lam_space: float
    lam_year: float
    period: int
    y: Any
    """The values that were fitted, after any detrending; None if they stayed in their store."""

    trend: Any
    """What `detrend` took away, or None."""

    criterion: str | None

    _counts: Array
    _labels: Labels
    _arguments: dict[str, Any] | None = None
    """The builder's, without `y`."""

    @property
    def sd(self) -> Any:
        """The standard deviation, exp(log_variance / 2)."""
        if is_large(self._h):
            return self._labels.like(spooled(self._power("sd")), "sd")
        half = self._h / 2
        return self._labels.like(np.exp(half, out=half), "sd")

    @property
    def observed(self) -> Any:
        """Whether each place has any data. The others take their variance from neighbours."""
        return self._by_place(self._counts > 0, "observed")

    def yearly(self, of: str = "sd") -> Any:
        """The mean `"sd"` or `"variance"` of each whole year; NaN at a place without data."""
        return self._by_year(np.asarray(self._means(self._years(least=1), of)), of)

    def _by_year(self, means: Any, of: str) -> Any:
        index, starts = self._labels.index(0), np.arange(len(means)) * self.period
        years = pd.Index(np.arange(len(means)) if index is None else index[starts], name="year")
        return self._labels.wrap(means, [years, *range(1, means.ndim)], f"yearly_{of}")

    def change(self, of: str = "sd") -> Any:
        """At each place, the mean over the later years minus the first year's.

        The paper's maps sum these differences, which is this times the number of later years.
        """
        years = self._years(least=2)
        later = years.shape[0] - 1
        weights = np.append(-1.0, np.full(later, 1 / later))
        return self._by_place(self._mean(weights @ years, of), f"{of}_change")

    def slope(self) -> Any:
        """At each place, the change of the sd per year: a line through the means of whole years."""
        years = self._years(least=2)
        ages = np.arange(years.shape[0]) - (years.shape[0] - 1) / 2
        return self._by_place(self._mean(ages / (ages @ ages) @ years), "sd_slope")

    def band(
        self,
        level: float = 0.95,
        seed: int = 0,
        *,
        replicates: int = REPLICATES,
        build: Build | None = None,
    ) -> tuple[Any, Any]:
        """The lower and upper ends of a pointwise confidence band for `sd`.

        It takes `replicates` fits to resampled data. A fit of your own builder that was loaded
        from a file needs that `build` again.
        """
        bootstrap, h = Bootstrap(level, seed, replicates), self._h
        if self.y is None:
            raise InputError("A band resamples `y`, which stayed on disk. Fit it from memory.")
        stated = Builder(self._builder_again(build, self._arguments is not None), builder.build)
        arguments = {**(self._arguments or {}), "y": self._labels.unwrap(self.y)}
        model = Model(
            stated, arguments, "log_variance", h.shape, predict=lambda a: np.exp(a.value / 2)
        )
        width = half_width(
            bootstrap, model, {"lam_time": self.lam_time, "lam_space": self.lam_space}, h
        )
        like = self._labels.like
        return like(np.exp((h - width) / 2), "lower"), like(np.exp((h + width) / 2), "upper")

    def facts(self) -> dict[str, Any]:
        h = self._h
        facts: dict[str, Any] = {
            "shape": list(h.shape),
            "missing": int(h.size - self._counts.sum()),
        }
        facts |= {"lam_time": self.lam_time}
        if h.ndim > 1:
            facts["lam_space"] = self.lam_space
        if self.lam_year or (self.selection is not None and "lam_year" in self.selection):
            facts |= {"lam_year": self.lam_year, "period": self.period}
        facts |= self._origin()
        return facts | {"sd_range": np.exp(lazy(h).folded(_range, _both_ranges) / 2).tolist()}

    def plot(self, ax: Any = None, *, at: Any = None, band: Any = None) -> Any:
        """Draw one place's data within two standard deviations, and the yearly means.

        `at` is the place's position, such as (row, column). By default it is the fullest near the
        middle, and a new figure for a grid has the two maps below. `band` is a level, or what
        `band()` returned.
        """
        return plots.overview(self, ax, at, band)

    def plot_map(self, what: str = "change", ax: Any = None) -> Any:
        """Map the `"mean"` sd, its `"change"` since the first year or its `"slope"`."""
        return plots.draw_map(self, check_choice(what, "what", ("mean", "change", "slope")), ax)

    def plot_changes(self, ax: Any = None) -> Any:
        """Draw the histogram of `change()` over the places."""
        return plots.draw_changes(self, ax)

    @property
    def _h(self) -> Array:
        return self._labels.unwrap(self.log_variance)

    def _power(self, of: str) -> Lazy:
        return np.exp(EXPONENTS[check_choice(of, "of", EXPONENTS)] * lazy(self._h))

    def _where_observed(self, values: Lazy) -> Lazy:
        return elementwise(np.where, self._counts > 0, values, np.nan)

    def _means(self, weights: Any, of: str = "sd") -> Lazy:
        """For each row of weights on the steps, the weighted sum at each place."""
        return self._where_observed(WeightedSums(weights, self._power(of)))

    def _mean(self, weights: Array, of: str = "sd") -> Array:
        return np.asarray(self._means(weights[None], of))[0]

    def _years(self, least: int) -> sp.csr_array:
        """The weights of each whole year's mean."""
        steps, period = len(self._h), self.period
        if steps < least * period:
            raise InputError(
                f"This needs {least * period:,} steps at period={period}, and the fit has "
                f"{steps:,}. Fit with `period` set to the number of steps in a year."
            )
        whole = np.arange(steps // period * period)
        weights = np.full(len(whole), 1 / period), (whole // period, whole)
        return sp.csr_array(weights, (steps // period, steps))

    def _by_place(self, values: Array, name: str) -> Any:
        if not np.ndim(values):
            return values.item()
        return self._labels.wrap(values, range(1, values.ndim + 1), name)


def _range(values: Array) -> Array:
    return np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])


def _both_ranges(first: Array, second: Array) -> Array:
    return _range(np.append(first, second))
