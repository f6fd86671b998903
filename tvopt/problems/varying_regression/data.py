"""The features and outputs of a regression, checked once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_same_times, read_array
from tvopt.problems.common.labels import Labels, or_numbered


@dataclass(frozen=True, eq=False)
class Regression:
    """Rows are in time order. A step with a missing feature has zero features and NaN outputs."""

    features: Array
    y: Array
    feature_labels: Labels
    labels: Labels
    """Those of y, or those of the features' time axis if only they have any."""

    rows: Array
    """The row of the input that each step came from."""

    incomplete: Array
    """Whether each step misses a feature."""

    @classmethod
    def read(cls, features: Any, y: Any) -> "Regression":
        a, feature_labels = read_features(features)
        values, labels = read_array(y, "y", ndim=(1, 2))
        check_same_times(feature_labels, labels, "`features` and `y`")
        _check_shapes(a.shape, values.shape)
        incomplete: Array = np.zeros(len(a), bool)
        if np.isnan(a.min()):
            incomplete = np.isnan(a.sum(axis=1))
            a, values = np.where(incomplete[:, None], 0.0, a), values.copy()
            values[incomplete] = np.nan
        if np.isnan(values).all():
            raise InputError(
                "No step has both a value of `y` and all of its `features`. Drop the feature that "
                "is always missing, or fill it in."
            )
        if labels.kind == "numpy" and feature_labels.kind != "numpy":
            labels = _time_axis_only(feature_labels, values.ndim)
        rows, times = np.arange(len(a)), labels.times
        if times is not None and not times.is_monotonic_increasing:
            if times.hasnans:
                raise InputError("The index of `y` has a missing time. Drop that row or date it.")
            rows = np.argsort(times.values, kind="stable")
            a, values = a[rows], values[rows]
        return cls(a, values, feature_labels, labels, rows, incomplete[rows])

    @property
    def steps(self) -> int:
        return len(self.y)

    @property
    def outputs(self) -> Array:
        """y with a column for each output."""
        return self.y.reshape(self.steps, -1)

    @cached_property
    def feature_axis(self) -> pd.Index:
        features = or_numbered(self.feature_labels.index(1), self.features.shape[1])
        return features.set_names(features.name or "feature")

    @cached_property
    def feature_size(self) -> float:
        return float(np.sqrt(np.mean(self.features**2)))

    @cached_property
    def feature_sizes(self) -> Array:
        """The root mean square of each, or 1 for one that is zero."""
        sizes = np.sqrt(np.mean(self.features**2, axis=0))
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def gradient_size(self) -> float:
        """The scale of a running sum of gradients. Rounding blurs a lam far below it."""
        return self.feature_size * float(np.sqrt(self.features.size * np.nanmean(self.y**2)))

    def with_feature_size(self, size: float) -> "Regression":
        """With every feature that is not zero scaled to this root mean square."""
        scaled = self.features * (size / self.feature_sizes)
        return replace(self, features=np.ascontiguousarray(scaled))

    def fitted(self, coef: Array) -> Array:
        return np.einsum("t...n,tn->t...", coef, self.features)

    def in_input_order(self, values: Array) -> Array:
        if self.labels.times is None:
            return values.copy()
        ordered = np.empty_like(values)
        ordered[self.rows] = values
        return ordered


def read_features(features: Any) -> tuple[Array, Labels]:
    """Features as (T, n). A vector is one feature."""
    a, labels = read_array(features, "features", ndim=(1, 2))
    return (a[:, None] if a.ndim == 1 else a), labels


def read_for_builder(features: Any, y: Any) -> tuple[Any, Any, Array]:
    """The features and y, with zeros for NaN, and 1 where y counts. Either may be a parameter."""
    if not isinstance(features, cp.Expression) and not isinstance(y, cp.Expression):
        data = Regression.read(features, y)
        features, y = data.features, data.y
    elif not isinstance(features, cp.Expression):
        features = read_features(features)[0]
    elif not isinstance(y, cp.Expression):
        y = read_array(y, "y", ndim=(1, 2))[0]
    _check_shapes(features.shape, y.shape)
    observed = np.ones(y.shape)
    if isinstance(features, np.ndarray) and not np.isfinite(features.min()):
        observed[np.isnan(features).any(axis=1)] = 0
        features = np.nan_to_num(features)
    if isinstance(y, np.ndarray) and not np.isfinite(y.min()):
        observed[np.isnan(y)] = 0
        y = np.nan_to_num(y)
    return features, y, observed


def _check_shapes(features: tuple[int, ...], y: tuple[int, ...]) -> None:
    if (
        len(features) != 2
        or len(y) not in (1, 2)
        or features[0] != y[0]
        or 0 in features[1:] + y[1:]
    ):
        raise InputError(
            f"`features` must have shape (T, n) and `y` (T) or (T, p), with time first, but they "
            f"have {features} and {y}."
        )
    if y[0] < 2:
        raise InputError(f"`y` must have at least 2 steps for anything to change, not {y[0]}.")


def _time_axis_only(labels: Labels, ndim: int) -> Labels:
    dims, indexes = (labels.dims[0], "output")[:ndim], (labels.indexes[0], None)[:ndim]
    return replace(labels, name=None, dims=dims, indexes=indexes, given_order=dims, attrs={})
