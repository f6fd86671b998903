"""Remove a drifting baseline inside a pipeline."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from tvopt.arrays import Array
from tvopt.problems import quantile_trend
from tvopt.problems.common.inputs import check_count, check_number, is_auto


class BaselineRemover(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Subtract a quantile trend from every series.

    `fit` settles the smoothness, as `lam_`. `transform` finds the baseline of the series that it
    is given, so down the columns it looks both back and ahead in time.

    Parameters
    ----------
    quantile, lam, degree, build
        As in `quantile_trend.fit`.
    axis
        0 if each column is a series in time, with a lam of its own. 1 if each row is a series,
        such as a spectrum; all then share the median of the choices on a few of them.
    """

    def __init__(
        self,
        quantile: float = 0.05,
        lam: Any = "auto",
        *,
        degree: int = 2,
        axis: int = 0,
        build: Any = None,
    ) -> None:
        self.quantile, self.lam, self.degree, self.axis = quantile, lam, degree, axis
        self.build = build

    def fit(self, X: Any, y: Any = None) -> Self:
        check_count(self.axis, "axis", 0, 1)
        series = self._series(X, reset=True)
        if not is_auto(self.lam):
            self.lam_: Any = check_number(self.lam, "lam")
        elif self.axis == 0:
            self.lam_ = np.array([self._fit_one(each, "auto").lam[0] for each in series])
        else:
            some = series[:: len(series) // 9 + 1]
            self.lam_ = float(np.median([self._fit_one(each, "auto").lam[0] for each in some]))
        return self

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)
        series = self._series(X, reset=False)
        lams = np.broadcast_to(self.lam_, len(series))
        rest = np.array([y - self._fit_one(y, lam).trend[:, 0] for y, lam in zip(series, lams)])
        return rest.T if self.axis == 0 else rest

    def _series(self, X: Any, reset: bool) -> Array:
        values = validate_data(self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan")
        return values.T if self.axis == 0 else values

    def _fit_one(self, y: Array, lam: Any) -> Any:
        return quantile_trend.fit(y, [self.quantile], lam, degree=self.degree, build=self.build)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
