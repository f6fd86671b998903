"""A fitted time-varying regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.labels import Labels, or_numbered
from tvopt.problems.common.results import Fit
from tvopt.problems.common.selection import Selection
from tvopt.problems.varying_regression.data import read_features
from tvopt.problems.varying_regression.plots import plot_fit, plot_heat_map
from tvopt.problems.varying_regression.solves import Regimes, Solves


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VaryingRegressionFit(Fit, stored_as="varying_regression.fit"):
    coef: Any
    """(T, n), or (T, p, n) for p outputs."""

    change_points: Array
    """The row at which each new regime starts, in time order."""

    fitted: Any
    """In the shape of y, and NaN where a feature is missing."""

    y: Any
    lam: float | Array
    """As given, or the one at which the search found these changes, with features of one size."""

    step_lam: Array
    """The T - 1 penalties of the problem that `coef` and `solution` belong to.

    Infinite where a constraint stood in, for a builder that takes only one lam.
    """

    ridge: float
    labels: Labels
    feature_names: pd.Index | None
    rows: Array
    """The input's rows in time order."""

    @classmethod
    def of(
        cls,
        solves: Solves,
        estimate: Regimes,
        lam: float | Array,
        selection: Selection | None = None,
    ) -> "VaryingRegressionFit":
        data = solves.data
        labels, names = data.labels, data.feature_labels.index(1)
        axes = [*range(data.y.ndim), data.feature_axis]
        fitted = data.fitted(estimate.coef)
        fitted[data.incomplete] = np.nan
        return cls(
            solution=estimate.solution,
            coef=labels.wrap(data.in_input_order(estimate.coef), axes, "coef"),
            change_points=data.rows[estimate.changes],
            fitted=labels.like(data.in_input_order(fitted)),
            y=labels.like(data.in_input_order(data.y)),
            lam=lam,
            step_lam=estimate.step_lam,
            ridge=solves.ridge,
            selection=selection,
            builder=solves.model.builder.name,
            labels=labels,
            feature_names=names,
            rows=data.rows,
        )

    @property
    def change_times(self) -> Any:
        """The index at the change points, or the points themselves for plain arrays."""
        index = self.labels.index(0)
        return self.change_points if index is None else index[self.change_points]

    @property
    def regimes(self) -> Array:
        """The regime of each row, counted from 0."""
        starts = np.zeros(len(self.rows), int)
        starts[self.change_points] = 1
        starts[self.rows] = np.cumsum(starts[self.rows])
        return starts

    def predict(self, features: Any) -> Any:
        """Apply the latest coefficients to new rows of features, (m, n)."""
        a, labels = read_features(features)
        latest, names = self.labels.unwrap(self.coef)[self.rows[-1]], labels.index(1)
        if a.shape[1] != latest.shape[-1]:
            raise InputError(
                f"`features` must have shape (m, {latest.shape[-1]}), as in the fit, not {a.shape}."
            )
        if not (names is None or self.feature_names is None or names.equals(self.feature_names)):
            raise InputError(f"`features` must have the fit's columns, {list(self.feature_names)}.")
        axes: list[int | pd.Index] = [0]
        if latest.ndim == 2:
            outputs = or_numbered(self.labels.index(1), len(latest))
            axes.append(outputs.set_names(outputs.name or "output"))
        return labels.wrap(a @ latest.T, axes, self.labels.name)

    def facts(self) -> dict[str, Any]:
        errors = self.labels.unwrap(self.fitted) - self.labels.unwrap(self.y)
        return {
            "steps": len(self.rows),
            "features": self.labels.unwrap(self.coef).shape[-1],
            "lam": self.lam if np.ndim(self.lam) == 0 else "one for each step",
            **self._origin(),
            "ridge": self.ridge,
            "changes": len(self.change_points),
            "change_points": self.change_points.tolist(),
            "rmse": float(np.sqrt(np.nanmean(errors**2))),
        }

    def plot(self, ax: Any = None) -> Any:
        """Draw the fit above its coefficients. `ax` is one axes for the fit alone, or several."""
        return plot_fit(self, ax)

    def plot_coefficients(self, ax: Any = None) -> Any:
        """Draw the coefficients through time as a heat map, which suits many on one scale."""
        return plot_heat_map(self, ax)
