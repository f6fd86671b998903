"""Time-series models in plain cvxpy, none of which has any solver code of its own.

Each takes a length and returns a builder, so that making the data is not timed.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy.special import expit

Builder = Callable[[], cp.Problem]
GALLERY: dict[str, Callable[[int], Builder]] = {}


def model(function: Callable[[int], Builder]) -> Callable[[int], Builder]:
    GALLERY[function.__name__.replace("_", " ")] = function
    return function


def series(n: int) -> tuple[np.ndarray, np.ndarray, cp.Variable, np.random.Generator]:
    """A curve with a corner, the curve with noise, a variable, and the generator for more."""
    random, t = np.random.default_rng(0), np.linspace(0, 1, n)
    curve = np.sin(7 * t) + 2 * np.abs(t - 0.4)
    return curve, curve + random.normal(0, 0.25, n), cp.Variable(n, name="x"), random


def minimise(objective: cp.Expression, *constraints: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Minimize(objective), list(constraints))


def bends(x: cp.Expression) -> cp.Expression:
    return cp.norm1(cp.diff(x, 2))


@model
def hodrick_prescott(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: minimise(cp.sum_squares(y - x) + 1600 * cp.sum_squares(cp.diff(x, 2)))


@model
def robust_trend(n: int) -> Builder:
    curve, _, x, random = series(n)
    y = curve + 0.25 * random.standard_t(2, n)
    return lambda: minimise(cp.sum(cp.huber(y - x, 0.3)) + 50 * bends(x))


@model
def monotone_trend(n: int) -> Builder:
    _, y, x, _ = series(n)
    y += np.linspace(0, 3, n)
    return lambda: minimise(cp.sum_squares(y - x) + 50 * bends(x), cp.diff(x) >= 0)


@model
def convex_regression(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: minimise(cp.sum_squares(y - x), cp.diff(x, 2) >= 0)


@model
def sparse_fused_lasso(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: minimise(cp.sum_squares(y - x) / 2 + 0.2 * cp.norm1(x) + 3 * cp.tv(x))


@model
def poisson_trend(n: int) -> Builder:
    curve, _, x, random = series(n)
    counts = random.poisson(np.exp(curve - 1))
    return lambda: minimise(cp.sum(cp.exp(x) - cp.multiply(counts, x)) + 50 * bends(x))


@model
def logistic_trend(n: int) -> Builder:
    curve, _, x, random = series(n)
    events = 1.0 * (random.random(n) < expit(2 * curve - 1))
    return lambda: minimise(cp.sum(cp.logistic(x)) - events @ x + 50 * bends(x))


@model
def trend_with_covariates(n: int) -> Builder:
    _, y, x, random = series(n)
    covariates, effects = random.normal(size=(n, 3)), cp.Variable(3, name="effects")
    y += covariates @ [1, -0.5, 2]
    return lambda: minimise(cp.sum_squares(y - x - covariates @ effects) + 50 * bends(x))


@model
def trend_season_and_outliers(n: int) -> Builder:
    _, y, x, random = series(n)
    y += np.sin(2 * np.pi * np.arange(n) / 7) + 5 * (random.random(n) < 0.01)
    season, outliers = cp.Variable(n, name="season"), cp.Variable(n, name="outliers")
    return lambda: minimise(
        cp.sum_squares(y - x - season - outliers)
        + 50 * bends(x)
        + 20 * cp.sum_squares(season[7:] - season[:-7])
        + cp.norm1(outliers),
        cp.sum(season) == 0,
    )


@model
def lower_envelope(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: cp.Problem(cp.Maximize(cp.sum(x - y) - 500 * bends(x)), [x <= y])


@model
def expectile_trend(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: minimise(
        0.9 * cp.sum_squares(cp.pos(y - x)) + 0.1 * cp.sum_squares(cp.neg(y - x)) + 50 * bends(x)
    )


@model
def shared_knots(n: int) -> Builder:
    curve, _, _, random = series(n)
    y = np.outer(curve, [1, -1, 0.5]) + random.normal(0, 0.25, (n, 3))
    x = cp.Variable((n, 3), name="x")
    return lambda: minimise(
        cp.sum_squares(y - x) + 50 * cp.sum(cp.norm(cp.diff(x, 2, axis=0), 2, axis=1))
    )
