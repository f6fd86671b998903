"""Models of signals in plain cvxpy, none of which has any solver code of its own.

Each takes a length and returns a builder, so that making the data is not timed. Those that cost
more for each unknown, such as images, graphs and Python loops, take a fixed part of that length.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy.spatial import Delaunay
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


# Budgets, and atoms that reach the methods through restatements


@model
def trend_within_the_noise(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: minimise(cp.tv(x), cp.norm(y - x) <= 0.25 * np.sqrt(n))


@model
def budget_of_variation(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: minimise(cp.sum_squares(y - x), cp.norm1(x[1:] - x[:-1]) <= 5)


@model
def narrowest_corridor(n: int) -> Builder:
    curve, _, x, random = series(n)
    y = curve + random.uniform(-0.3, 0.3, n)
    return lambda: minimise(cp.max(cp.abs(y - x)) + bends(x))


@model
def worst_twentieth(n: int) -> Builder:
    _, y, x, _ = series(n)
    return lambda: minimise(cp.sum_largest(cp.abs(y - x), n // 20) + 20 * bends(x))


@model
def bridge_smoother(n: int) -> Builder:
    _, y, _, _ = series(n)
    x = cp.Variable((n, 1), name="x")
    return lambda: minimise(cp.norm(x - y[:, None], 1) + 30 * cp.sum(cp.abs(cp.diff(x)) ** 1.5))


@model
def changing_mix(n: int) -> Builder:
    curve, _, _, random = series(n // 4)
    kinds = np.argmax(np.outer(curve, [1, 0, -1, 0.5]) + random.gumbel(size=(n // 4, 4)), axis=1)
    scores = cp.Variable((n // 4, 4), name="scores")
    return lambda: minimise(
        cp.sum(cp.log_sum_exp(scores, axis=1) - scores[np.arange(n // 4), kinds])
        + 100 * cp.sum_squares(cp.diff(scores, axis=0)),
        scores[:, 1] == 0,
    )


@model
def path_under_a_speed_limit(n: int) -> Builder:
    random, x = np.random.default_rng(0), cp.Variable((n // 4, 2), name="x")
    seen = np.cumsum(random.normal(size=x.shape), axis=0) + random.standard_t(2, x.shape)
    return lambda: minimise(
        cp.sum(cp.huber(cp.norm(x - seen, axis=1))), cp.norm(x[1:] - x[:-1], axis=1) <= 1
    )


# Stocks and states


@model
def reservoir(n: int) -> Builder:
    _, y, _, random = series(n)
    inflow, release = random.gamma(2, 0.5, n), cp.Variable(n, name="release", nonneg=True)
    return lambda: minimise(
        cp.sum_squares(release - 1 - y / 4),
        cp.cumsum(inflow - release) >= -10,
        cp.cumsum(inflow - release) <= 10,
    )


@model
def control_in_a_loop(n: int) -> Builder:
    steps = max(n // 200, 15)
    _, target, _, _ = series(steps)
    drift, push = np.array([[1, 0.2, 0], [0, 0.9, 0.2], [0, 0, 0.7]]), np.array([0, 0, 1.0])

    def build() -> cp.Problem:
        x, u = cp.Variable((steps + 1, 3), name="x"), cp.Variable(steps, name="u")
        cost, rules = 0, [x[0] == 0]
        for t in range(steps):
            cost += cp.square(x[t + 1, 0] - target[t]) + 0.1 * cp.abs(u[t])
            rules += [x[t + 1] == drift @ x[t] + push * u[t], cp.abs(u[t]) <= 0.2]
        return minimise(cost, *rules)

    return build


# Long seasons, blurs, images and graphs


@model
def weekly_profile_of_hours(n: int) -> Builder:
    hours = max(n // 10, 60)
    period, (_, y, x, random) = min(168, hours // 4), series(hours)
    y += random.normal(size=period)[np.arange(hours) % period]
    season = cp.Variable(hours, name="season")
    return lambda: minimise(
        cp.sum_squares(y - x - season) + 50 * bends(x),
        season[period:] == season[:-period],
        cp.sum(season[:period]) == 0,
    )


@model
def deblurred_steps(n: int) -> Builder:
    curve, _, x, random = series(max(n // 5, 60))
    blur = np.hanning(17) / 8
    y = np.convolve(blur, np.round(3 * curve)) + random.normal(0, 0.1, x.size + 16)
    return lambda: minimise(cp.sum_squares(cp.convolve(blur, x) - y) + cp.tv(x))


@model
def image_denoising(n: int) -> Builder:
    side = max(int(np.sqrt(n / 4)), 8)
    curve, _, _, random = series(side)
    image = (np.add.outer(curve, curve) > 1) + random.normal(0, 0.2, (side, side))
    x = cp.Variable(image.shape, name="x")
    return lambda: minimise(cp.sum_squares(x - image) + 0.4 * cp.tv(x))


@model
def districts_on_a_map(n: int) -> Builder:
    random = np.random.default_rng(0)
    places = random.uniform(size=(max(n // 5, 30), 2))
    corners = Delaunay(places).simplices
    edges = np.unique(np.sort([*corners[:, :2], *corners[:, 1:], *corners[:, ::2]]), axis=0)
    y = np.floor(3 * places[:, 0] * places[:, 1]) + random.normal(0, 0.3, len(places))
    x = cp.Variable(len(places), name="x")
    return lambda: minimise(cp.sum_squares(y - x) + 0.3 * cp.norm1(x[edges[:, 0]] - x[edges[:, 1]]))
