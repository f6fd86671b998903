"""The panel and its covariates, checked and lined up by name."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_choice, check_same_times, read_array
from tvopt.problems.common.labels import Labels, is_xarray, or_numbered
from tvopt.problems.common.names import aligned
from tvopt.problems.graph_regression.families import FAMILIES


@dataclass(frozen=True, eq=False)
class Covariates:
    """All that a prediction needs. NaN anywhere makes a cell unknown."""

    shared: Array
    own: Array
    offset: Array | None
    trials: Array | None
    labels: Labels
    """Of the shared features, or of the node features if there are none."""

    names: pd.Index
    """One for each coefficient of a node."""

    @classmethod
    def read(
        cls, features: Any, node_features: Any, offset: Any, trials: Any, nodes: Labels, count: int
    ) -> "Covariates":
        """`nodes` are the labels of a response with `count` columns."""
        if features is None and node_features is None:
            raise InputError("`features` is None. Give `features`, `node_features` or both.")
        if features is not None:
            shared, labels = read_array(features, "features", ndim=(1, 2))
            shared = shared[:, None] if shared.ndim == 1 else shared
        if node_features is None:
            own, own_labels = np.empty((len(shared), count, 0)), Labels()
        else:
            own, own_labels = _by_node(node_features, "node_features", (2, 3), nodes)
            own = own[:, :, None] if own.ndim == 2 else own
        if features is None:
            shared, labels = np.empty((len(own), 0)), own_labels
        check_same_times(labels, own_labels, "`features` and `node_features`")
        shape, p, q = (len(shared), count), shared.shape[1], own.shape[2]
        if own.shape[:2] != shape:
            raise InputError(
                f"`node_features` must have shape ({shape[0]}, {count}, Q): steps, nodes and "
                f"features. It has {own.shape}."
            )
        if not p + q:
            raise InputError("`features` has no columns. Give at least one, if only of ones.")
        names = [
            *_feature_names(labels.index(1), "feature", p),
            *_feature_names(own_labels.index(2), "node feature", q),
        ]
        offset = _per_cell(offset, "offset", shape, nodes, labels)
        trials = _per_cell(trials, "trials", shape, nodes, labels)
        return cls(shared, own, offset, trials, labels, pd.Index(names, name="feature"))

    @cached_property
    def known(self) -> Array:
        """Steps by nodes: whether the cell has all its features."""
        absent = np.isnan(self.shared).any(axis=1, keepdims=True) | np.isnan(self.own).any(axis=2)
        return np.asarray(~absent)

    @property
    def multiplier(self) -> Array | float:
        return 1.0 if self.trials is None else self.trials

    def filled(self) -> tuple[Array, Array]:
        """The shared and the node features, with zero standing in for what is unknown."""
        if self.known.all():
            return self.shared, self.own
        return np.nan_to_num(self.shared), np.nan_to_num(self.own)

    def rows(self, steps: slice) -> "Covariates":
        cut = {name: getattr(self, name) for name in ("shared", "own", "offset", "trials")}
        return replace(self, **{name: a[steps] for name, a in cut.items() if a is not None})

    def mean(self, family: str, eta: Array) -> Array:
        """The expected response, from the predictor with its offset; NaN if a part is unknown."""
        unknown = ~self.known if self.offset is None else ~self.known | np.isnan(self.offset)
        with np.errstate(over="ignore"):
            return np.where(unknown, np.nan, FAMILIES[family].mean(eta) * self.multiplier)

    def predictor(self, coef: Array, intercept: Array | None) -> Array:
        """The stock model's, with its offset."""
        eta = linear_predictor(*self.filled(), coef, intercept)
        return eta if self.offset is None else eta + np.nan_to_num(self.offset)


def linear_predictor(shared: Array, own: Array, coef: Any, intercept: Any) -> Any:
    """Steps by nodes. The builder gives it cvxpy's variables, and a prediction their values."""
    p, times = shared.shape[1], cp.multiply if isinstance(coef, cp.Expression) else np.multiply
    parts = [shared @ coef[:, :p].T] if p else []
    parts += [times(own[:, :, j], coef[:, p + j : p + j + 1].T) for j in range(own.shape[2])]
    if intercept is not None:
        parts.append(intercept[None, :])
    return sum(parts[1:], parts[0])


@dataclass(frozen=True, eq=False)
class NodePanel:
    y: Array
    covariates: Covariates
    family: str
    covariance: Array | None
    labels: Labels

    @classmethod
    def read(
        cls,
        features: Any,
        y: Any,
        family: str,
        node_features: Any,
        offset: Any,
        trials: Any,
        covariance: Any,
    ) -> "NodePanel":
        check_choice(family, "family", FAMILIES)
        for name, value, owner in (
            ("trials", trials, "binomial"),
            ("covariance", covariance, "gaussian"),
        ):
            if value is not None and family != owner:
                raise InputError(f"`{name}` belongs to family={owner!r}, not {family!r}. Drop it.")
        values, labels = read_array(y, "y", ndim=2)
        if not values.size:
            raise InputError(f"`y` must have at least 1 step and 1 node, not shape {values.shape}.")
        covariates = Covariates.read(
            features, node_features, offset, trials, labels, values.shape[1]
        )
        if len(covariates.shared) != len(values):
            raise InputError(
                f"`features` has {len(covariates.shared):,} rows and `y` has {len(values):,}. "
                "Both need one row for each step, with time first."
            )
        check_same_times(covariates.labels, labels, "`features` and `y`")
        panel = cls(
            values, covariates, family, _covariance(covariance, values.shape, labels), labels
        )
        panel._check_responses()
        return panel

    @property
    def nodes(self) -> pd.Index:
        return or_numbered(self.labels.index(1), self.y.shape[1])

    @cached_property
    def observed(self) -> Array:
        """Steps by nodes: whether the cell counts in the loss."""
        seen = self.covariates.known & ~np.isnan(self.y)
        if self.covariates.offset is not None:
            seen &= ~np.isnan(self.covariates.offset)
        return seen & (self.covariates.multiplier > 0)

    def head(self, steps: int) -> "NodePanel":
        covariance, cells = self.covariance, steps * self.y.shape[1]
        if covariance is not None and covariance.shape == (self.y.size,) * 2:
            covariance = covariance[:cells, :cells]
        covariates = self.covariates.rows(slice(steps))
        return replace(self, y=self.y[:steps], covariates=covariates, covariance=covariance)

    def _check_responses(self) -> None:
        y, trials = self.y, self.covariates.multiplier
        counts = "a count cannot be negative"
        faults = {
            "poisson": [(y < 0, counts)],
            "binomial": [
                (np.broadcast_to(trials < 0, y.shape), "`trials` is negative there"),
                (y < 0, counts),
                (y > trials, "that is more than its `trials`, which are 1 unless given"),
            ],
            "gamma": [(y <= 0, "a gamma response must be above zero")],
        }
        for wrong, reason in faults.get(self.family, []):
            if wrong.any():
                step, node = np.argwhere(wrong)[0]
                times = self.labels.index(0)
                raise InputError(
                    f"`y` is {y[step, node]:g} at node {str(self.nodes[node])!r}, step "
                    f"{step if times is None else times[step]}, and {reason}. Correct it, or put "
                    "NaN there to treat it as missing."
                )


def _by_node(
    value: Any, argument: str, ndim: tuple[int, ...], nodes: Labels
) -> tuple[Array, Labels]:
    """An array of steps by nodes (by features), with its nodes in the order of the response."""
    if is_xarray(value) and nodes.kind == "xarray" and set(nodes.dims) <= set(value.dims):
        value = value.transpose(*nodes.dims, ...)
    array, labels = read_array(value, argument, ndim=ndim)
    axis = int(array.ndim > 1)
    return aligned(array, labels.index(axis), nodes.index(1), f"node in `{argument}`", axis), labels


def _per_cell(
    value: Any, argument: str, shape: tuple[int, int], nodes: Labels, times: Labels
) -> Array | None:
    if value is None:
        return None
    array, labels = _by_node(value, argument, (0, 1, 2), nodes)
    if array.ndim == 2:
        check_same_times(times, labels, f"`features` and `{argument}`")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"`{argument}` must be a number, one for each node, or of shape {shape}, but has shape "
            f"{array.shape}. For one value a step, give a column of shape ({shape[0]}, 1)."
        ) from None


def _covariance(value: Any, shape: tuple[int, ...], nodes: Labels) -> Array | None:
    if value is None:
        return None
    array, labels = read_array(value, "covariance", ndim=(1, 2), missing=False)
    count, cells = shape[1], shape[0] * shape[1]
    if array.shape not in ((count,), (count, count), (cells, cells)):
        raise InputError(
            f"`covariance` must have shape ({count},) or ({count}, {count}) for the nodes, or "
            f"({cells}, {cells}) for all cells, but has {array.shape}."
        )
    for axis in range(array.ndim if len(array) == count else 0):
        array = aligned(array, labels.index(axis), nodes.index(1), "node in `covariance`", axis)
    variances = array if array.ndim == 1 else np.diag(array)
    if variances.min() <= 0 or np.abs(array - array.T).max() > 1e-10 * variances.max():
        raise InputError("`covariance` must be symmetric, with variances above zero.")
    return array


def _feature_names(names: pd.Index | None, word: str, count: int) -> list[Any]:
    return list(names)[:count] if names is not None else [f"{word} {j}" for j in range(count)]
