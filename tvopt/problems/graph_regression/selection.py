"""Algorithm 1: choose the ridge, the smoothing and the graph's decay by forward validation."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.graphs import GraphFamily
from tvopt.problems.common.inputs import check_number, is_auto
from tvopt.problems.graph_regression.data import NodePanel
from tvopt.problems.graph_regression.estimation import Estimator, Model, Setting
from tvopt.problems.graph_regression.families import FAMILIES
from tvopt.runtime.progress import counted

SEARCHES = ("grid", "nelder-mead")

# Powers of ten, in units of the loss's own curvature, so that the grids follow the data's units.
RIDGE_POWERS = np.array([-6, -3, -2, -1.5, -1, -0.5, 0, 1])
SMOOTH_POWERS = np.array([-3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2])
DECAYS, REACH, MOST_EVALUATIONS = 3, 3.0, 30


def rmse(data: NodePanel, steps: slice, mean: Array) -> float:
    """The root mean squared error of `mean` at these steps, over the observed cells."""
    errors = (mean - data.y[steps])[data.observed[steps]]
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.mean(errors**2))) if errors.size else np.nan


def read_candidates(value: Any, argument: str) -> list[float] | None:
    """The values to try, or None for "auto"."""
    if is_auto(value):
        return None
    several = np.ndim(value) == 1 and len(value)
    return [check_number(each, argument) for each in (value if several else [value])]


class Search:
    """Scores settings on the `validation` steps, with coefficients from the steps before them."""

    def __init__(self, model: Model, validation: slice, options: dict[str, Any]) -> None:
        if not model.data.observed[validation].any():
            raise InputError(
                f"`y` has no value in steps {validation.start:,} to {validation.stop - 1:,}, on "
                "which the setting is chosen. Drop them, or give `ridge` and `smooth` as numbers."
            )
        self.data, self.validation, self.progress = model.data, validation, options.get("progress")
        self.training = model.head(validation.start)
        self.estimator = Estimator(self.training, {**options, "progress": None})
        self.scores: dict[Setting, float] = {}

    @property
    def best(self) -> Setting:
        return min(self.scores, key=lambda setting: np.nan_to_num(self.scores[setting], nan=np.inf))

    def table(self) -> pd.DataFrame:
        rows = [(*setting, score) for setting, score in self.scores.items()]
        return pd.DataFrame(rows, columns=[*Setting._fields, "rmse"], dtype=float)

    def score(self, setting: Setting) -> float:
        if setting not in self.scores:
            coef, intercept, _ = self.estimator(setting)
            mean = self.data.covariates.rows(self.validation).mean(
                self.data.family, coef, intercept
            )
            self.scores[setting] = rmse(self.data, self.validation, mean)
        return self.scores[setting]

    def run(self, ridges: list[float] | None, smooths: list[float] | None, search: str) -> None:
        stride = 1 if search == "grid" else 2  # Nelder-Mead only needs a place to start from.
        unit, decays = _ridge_unit(self.training), _decays(self.training)
        grid: list[Setting] = []
        for decay in decays:
            across = smooths or _smooth_unit(self.training, decay) * 10 ** SMOOTH_POWERS[::stride]
            # No smoothing is one setting whatever the decay, and needs every node observed.
            if smooths is None and not grid and self.training.data.observed.any(axis=0).all():
                across = [0.0, *across]
            if grid:
                across = [smooth for smooth in across if smooth]
            pairs = product(across, ridges or unit * 10 ** RIDGE_POWERS[::stride])
            grid += [Setting(float(ridge), float(smooth), decay) for smooth, ridge in pairs]
        for setting in counted(grid, len(grid), "choosing the setting", self.progress):
            self.score(setting)
        if search == "nelder-mead":
            self._refine([ridges is None, smooths is None, len(decays) > 1])

    def _refine(self, free: Sequence[bool]) -> None:
        """Nelder-Mead on the logarithms, within `REACH` powers of ten of the best grid point."""
        axes = np.flatnonzero(free)
        usable = [setting for setting in self.scores if all(setting[k] for k in axes)]
        if not len(axes):
            return
        start = min(usable, key=self.scores.__getitem__)

        def relative_score(powers: Array) -> float:
            moved = {Setting._fields[k]: start[k] * 10**p for k, p in zip(axes, powers.tolist())}
            return self.score(start._replace(**moved)) / (self.scores[start] or 1.0)

        simplex = np.vstack([np.zeros(len(axes)), 0.5 * np.eye(len(axes))])
        limits = {"xatol": 0.02, "fatol": 1e-5, "maxfev": MOST_EVALUATIONS * len(axes)}
        minimize(
            relative_score,
            simplex[0],
            method="Nelder-Mead",
            bounds=[(-1, 1) if Setting._fields[k] == "decay" else (-REACH, REACH) for k in axes],
            options={"initial_simplex": simplex, **limits},
        )


def _curvature(model: Model) -> float:
    """Half the second derivative of the loss in a typical cell."""
    data = model.data
    if data.covariance is not None:
        return float(
            1 / np.mean(np.diag(data.covariance) if data.covariance.ndim == 2 else data.covariance)
        )
    if data.family == "poisson":
        return float(data.y[data.observed].mean() + 1 / data.observed.sum()) / 2
    trials = np.broadcast_to(data.covariates.multiplier, data.y.shape)[data.observed].mean()
    return float(FAMILIES[data.family].curvature(model.typical_mean()) * trials)


def _ridge_unit(model: Model) -> float:
    """The ridge that halves the coefficient of a typical feature."""
    shared, own = model.data.covariates.filled()
    if model.intercept:
        shared, own = shared - shared.mean(axis=0), own - own.mean(axis=0)
    squares = np.r_[np.sum(shared**2, axis=0), np.sum(own**2, axis=0).mean(axis=0)]
    return _curvature(model) * float(np.median(squares[squares > 0]) if squares.any() else 1.0)


def _smooth_unit(model: Model, decay: float | None) -> float:
    """The smoothing at which a typical node's neighbours pull as hard as its own response."""
    degree = model.graph(decay).to_sparse().sum(axis=1).mean() or 1.0
    slope = FAMILIES[model.data.family].slope(model.typical_mean()) if model.on_mean else 1.0
    return _curvature(model) / float(degree * slope**2)


def _decays(model: Model) -> list[float | None]:
    """From a graph that reaches nearly every node to one that reaches only the nearest."""
    if not isinstance(model.graphs, GraphFamily):
        return [None]
    apart = model.graphs.dissimilarity.copy()
    np.fill_diagonal(apart, 0.0)
    if not (apart > 0).any():
        return [0.0]
    nearest = np.where(apart > 0, apart, apart.max()).min(axis=1)
    far = np.median(apart[apart > 0])
    return list(np.geomspace(0.3 / far, 3 / np.median(nearest), DECAYS).tolist())
