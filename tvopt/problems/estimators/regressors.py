"""The models that predict y from X. Each keeps the model's own result as `result_`."""

from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from tvopt.arrays import Array
from tvopt.problems import graph_regression, trend, varying_regression
from tvopt.times import Timeline


class TrendRegressor(RegressorMixin, BaseEstimator):
    """A trend of y over the first column of X, which is the time. Other columns are not used.

    Between and beyond the times it has seen, it follows the polynomial through the nearest ones.
    """

    def __init__(
        self,
        lam: Any = "auto",
        *,
        degree: int = 1,
        period: Any = None,
        loss: str = "squared",
        build: Any = None,
    ) -> None:
        self.lam, self.degree, self.build = lam, degree, build
        self.period, self.loss = period, loss

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True)
        times: Any = X[:, 0]
        if self.build is not None:  # As a Timeline, even times are no demand on the builder.
            y, times = pd.Series(y, times), Timeline.of(times, len(X))
        settings = {"degree": self.degree, "period": self.period, "loss": self.loss}
        self.result_ = trend.fit(y, self.lam, times=times, build=self.build, **settings)
        self.times_, first = np.unique(X[:, 0], return_index=True)
        self.levels_ = np.asarray(self.result_.trend)[first]
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        at = validate_data(self, X, reset=False, dtype=float)[:, 0]
        return np.asarray(self.result_.predict(at))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # On data whose signal is in the other columns.
        return tags


class VaryingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A regression whose coefficients change at a few rows. It predicts with the latest ones."""

    def __init__(
        self,
        lam: Any = "auto",
        *,
        ridge: float = 0,
        polish: bool = False,
        fit_intercept: bool = True,
        build: Any = None,
    ) -> None:
        self.lam, self.ridge, self.polish, self.fit_intercept = lam, ridge, polish, fit_intercept
        self.build = build

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(
            self, X, y, dtype=float, y_numeric=True, multi_output=True, ensure_min_samples=2
        )
        self.result_ = varying_regression.fit(
            self._features(X), y, self.lam, ridge=self.ridge, polish=self.polish, build=self.build
        )
        self.change_points_ = self.result_.change_points
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return self.result_.predict(
            self._features(validate_data(self, X, reset=False, dtype=float))
        )

    def _features(self, X: Array) -> Array:
        return np.column_stack([X, np.ones(len(X))]) if self.fit_intercept else X


class GraphRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A regression for each column of y, smoothed over a graph of the columns (by default none)."""

    def __init__(
        self,
        adjacency: Any = None,
        ridge: Any = "auto",
        smooth: Any = "auto",
        *,
        family: str = "gaussian",
        fit_intercept: bool = True,
        build: Any = None,
    ) -> None:
        self.adjacency, self.ridge, self.smooth = adjacency, ridge, smooth
        self.family, self.fit_intercept, self.build = family, fit_intercept, build

    def fit(self, X: Any, y: Any) -> Self:
        X, values = validate_data(
            self, X, y, dtype=float, y_numeric=True, multi_output=True, ensure_min_samples=2
        )
        self._shape = values.shape[1:]
        # A DataFrame goes in as it is, so that its columns are matched to the nodes by name.
        panel = y if hasattr(y, "columns") else values.reshape(len(values), -1)
        alone = self.adjacency is None
        self.result_ = graph_regression.fit(
            X,
            panel,
            sp.csr_array((panel.shape[1],) * 2) if alone else self.adjacency,
            self.ridge,
            0 if alone else self.smooth,
            family=self.family,
            intercept=self.fit_intercept,
            build=self.build,
        )
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=float)
        return np.asarray(self.result_.predict(X)).reshape(len(X), *self._shape)
