"""Algorithm 1: choose the ridge, the smoothing and the graph's decay by forward validation."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.graphs import GraphFamily
from tvopt.problems.common.inputs import check_number, is_auto
from tvopt.problems.common.model import Setting
from tvopt.problems.common.search import Measures, Search
from tvopt.problems.common.selection import Selection
from tvopt.problems.graph_regression.data import NodePanel
from tvopt.problems.graph_regression.estimation import Network
from tvopt.problems.graph_regression.families import FAMILIES

SEARCHES = ("grid", "nelder-mead")
NAMES = ["ridge", "smooth", "decay"]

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


def choose(
    model: Network,
    validation: slice,
    given: dict[str, list[float] | None],
    how: str,
    exhaustive: bool,
    options: dict[str, Any],
) -> Selection:
    """Score settings on the `validation` steps, with coefficients from the steps before them."""
    data, training = model.data, model.head(validation.start)
    if not data.observed[validation].any():
        raise InputError(
            f"`y` has no value in steps {validation.start:,} to {validation.stop - 1:,}, on which "
            "the setting is chosen. Drop them, or give `ridge` and `smooth` as numbers."
        )
    later, rows = data.covariates.rows(validation), list[Measures]()

    def measure(setting: Setting) -> Measures:
        answer = training.solve(setting, **options | {"quiet": False, "progress": None})
        mean = later.mean(data.family, training.predictor(later, answer.variables))
        rows.append({**setting, "score": rmse(data, validation, mean)})
        return rows[-1]

    stride = 1 if how == "grid" else 2  # Nelder-Mead only needs a place to start from.
    for decay in (decays := _decays(training)):
        typical = {"ridge": _ridge_unit(training), "smooth": _smooth_unit(training, decay)}
        units = training.calibrate(decay, **typical)
        smooths = given["smooth"] or units["smooth"] * 10 ** SMOOTH_POWERS[::stride]
        # No smoothing is one setting whatever the decay, and needs every node observed.
        if given["smooth"] is None and training.data.observed.any(axis=0).all():
            smooths = [0.0, *smooths]
        axes = {
            "smooth": [smooth for smooth in smooths if smooth or decay == decays[0]],
            "ridge": given["ridge"] or units["ridge"] * 10 ** RIDGE_POWERS[::stride],
            "decay": [decay],
        }
        search = Search(axes, lambda settings: map(measure, settings), options.get("progress"))
        if exhaustive or how != "grid" or not axes["smooth"]:
            search.exhaust()
        else:  # A list that was given is tried in full.
            search.exhaust([1 if given.get(name) else 3 for name in axes])
            search.refine()
    free = [name for name in given if given[name] is None] + ["decay"] * (len(decays) > 1)
    if how == "nelder-mead" and free:
        start = min(
            (row for row in rows if all(row[name] for name in free)), key=itemgetter("score")
        )
        _refine(start, free, measure)

    table = pd.DataFrame(rows, columns=[*NAMES, "score"], dtype=float).drop_duplicates(NAMES)
    table = table.reset_index(drop=True)
    best = table["score"].fillna(np.inf).idxmin()
    largest = [
        name
        for name in NAMES[:2]
        if table[name].nunique() > 2 and table[name].max() == table.at[best, name]
    ]
    note = f"the largest {' and '.join(largest)} that was tried did best" * bool(largest)
    return Selection.of(table, "validation", NAMES, [best], note, {"measure": "validation RMSE"})


def _refine(start: Measures, free: list[str], measure: Callable[[Setting], Measures]) -> None:
    """Nelder-Mead on the logarithms, within `REACH` powers of ten of the best grid point."""

    def relative_score(powers: Array) -> float:
        moved = {name: start[name] * 10**power for name, power in zip(free, powers.tolist())}
        return measure({name: start[name] for name in NAMES} | moved)["score"] / (
            start["score"] or 1.0
        )

    simplex = np.vstack([np.zeros(len(free)), 0.5 * np.eye(len(free))])
    limits = {"xatol": 0.02, "fatol": 1e-5, "maxfev": MOST_EVALUATIONS * len(free)}
    minimize(
        relative_score,
        simplex[0],
        method="Nelder-Mead",
        bounds=[(-1, 1) if name == "decay" else (-REACH, REACH) for name in free],
        options={"initial_simplex": simplex, **limits},
    )


def _curvature(model: Network) -> float:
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


def _ridge_unit(model: Network) -> float:
    """The ridge that halves the coefficient of a typical feature."""
    shared, own = model.data.covariates.filled()
    if model.intercept:
        shared, own = shared - shared.mean(axis=0), own - own.mean(axis=0)
    squares = np.r_[np.sum(shared**2, axis=0), np.sum(own**2, axis=0).mean(axis=0)]
    return _curvature(model) * float(np.median(squares[squares > 0]) if squares.any() else 1.0)


def _smooth_unit(model: Network, decay: float | None) -> float:
    """The smoothing at which a typical node's neighbours pull as hard as its own response."""
    degree = model.graph(decay).to_sparse().sum(axis=1).mean() or 1.0
    slope = FAMILIES[model.data.family].slope(model.typical_mean()) if model.on_mean else 1.0
    return _curvature(model) / float(degree * slope**2)


def _decays(model: Network) -> list[float | None]:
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
