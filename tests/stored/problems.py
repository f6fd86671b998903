"""The problems of the stored checkpoints. Their data come from whole numbers, since a checkpoint
is tied to every bit, and random streams and sines may differ between machines."""

from functools import partial

import cvxpy as cp
import numpy as np

from tvopt.problems import quantile_trend, trend, varying_regression, volatility


def noise(*shape):
    k = np.arange(np.prod(shape))
    return ((k * k * 37 + k * 11) % 101 - 50.5).reshape(shape) / 32


def zigzag(n):
    return np.abs(np.arange(n) % 80 - 40) / 4 + noise(n)


def trend_with_gaps():
    y, steps = zigzag(160), 1 + np.arange(160) * 7 % 3
    y[[0, 30, 31, 32, 100, 159]] = np.nan
    return trend.build(y, 20, times=np.cumsum(steps) / 2)


def quantile_trends():
    return quantile_trend.build(zigzag(160), [0.25, 0.5], 4, degree=1)


def cube():
    return volatility.build(noise(24, 3, 4) * (1 + np.arange(24) / 8)[:, None, None], 2, 0.5)


def running_sum():
    steps = cp.Variable(100, name="steps")
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.cumsum(steps) - zigzag(100)) + cp.norm1(steps)))


def defined_by_equality():
    x, bends = cp.Variable(120, name="x"), cp.Variable(118, name="bends")
    objective = cp.Minimize(cp.sum_squares(x - zigzag(120)) + 10 * cp.norm1(bends))
    return cp.Problem(objective, [bends == cp.diff(x, 2)])


def terms_in_a_loop():
    x, y = cp.Variable(16, name="x"), zigzag(16)
    jumps = sum(cp.abs(x[t + 1] - x[t]) for t in range(15))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 2 * jumps))


def bounded():
    x = cp.Variable(120, name="x", nonneg=True)
    objective = cp.Minimize(cp.sum_squares(x - zigzag(120) + 2) + 10 * cp.norm1(cp.diff(x, 2)))
    return cp.Problem(objective, [x <= 6, x >= -1000])


_ADMMS = {"admm": {}, "linearized_admm": {}}
_METHODS = {
    trend_with_gaps: {**_ADMMS, "consensus": {"blocks": 2}},
    quantile_trends: {"admm": {}, "consensus": {"blocks": 3, "overlap": 10}},
    cube: {**_ADMMS, "consensus": {"blocks": (1, 1, 2)}},
    running_sum: _ADMMS,
    defined_by_equality: {**_ADMMS, "consensus": {"blocks": 2}},
    terms_in_a_loop: _ADMMS,
    bounded: {**_ADMMS, "consensus": {"blocks": 2}},
}
CHECKPOINTS = {
    f"{method}-{build.__name__}": (build, {"method": method, **options})
    for build, methods in _METHODS.items()
    for method, options in methods.items()
}

_FITS = {
    "trend": partial(trend.fit, zigzag(160), 20, weights=2),
    "quantile_trend": partial(quantile_trend.fit, zigzag(160), [0.25, 0.5], 4, degree=1),
    "varying_regression": partial(varying_regression.fit, noise(160, 2), zigzag(160), 30),
}
FITS = {
    f"{method}-{name}_fit": partial(fit, method=method, **options)
    for name, fit in _FITS.items()
    for method, options in {"admm": {}, "consensus": {"blocks": 2}}.items()
}
