"""The mixed-integer problem: equations (5) and (7) and Remark 1 of Chen et al. (2025)."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.problems.sparse_ar.series import LaggedSeries


def build(
    x: Any,
    order: int,
    sparsity: int | cp.Parameter,
    *,
    segments: Any = None,
    include: Sequence[int] = (),
    exclude: Sequence[int] = (),
    nonnegative: bool = True,
    max_changes: int | cp.Parameter = 0,
    max_weight: float | cp.Parameter | None = None,
    intercept: bool = False,
) -> cp.Problem:
    """Minimise the squared one-step errors of an autoregression on at most `sparsity` lags.

    The variables are `"coef"` and the boolean `"support"`, with lag k at index k - 1 of the last
    axis. `"coef"` has a row for each segment if there are any, and so has `"support"` if it may
    change. `fit` describes the arguments. The best intercept leaves errors of mean zero, so it is
    no variable: the errors are centred instead.
    """
    series = LaggedSeries.read(x, order, segments)
    samples = [s - s.mean(axis=0) for s in series.samples] if intercept else series.samples
    rules = Rules.read(series.order, include, exclude, nonnegative, max_changes, max_weight)
    return formulate(samples, rules.check_sparsity(sparsity), rules, segments is not None)


def formulate(samples: Sequence[Array], sparsity: Any, rules: Rules, segmented: bool) -> cp.Problem:
    """The problem for samples whose column k holds lag k, and column 0 the value to explain."""
    shape = (len(samples), rules.order) if segmented else (rules.order,)
    changing = len(samples) > 1 and rules.allows_changes
    w = cp.Variable(shape, name="coef")
    z = cp.Variable(shape if changing else rules.order, name="support", boolean=True)
    big_m = rules.weight_limit(samples)

    used, errors = rules.columns, []
    for g, sample in enumerate(samples):
        target, design = cp.Constant(sample[:, 0]), cp.Constant(sample[:, 1:][:, used])
        weights = w[g, used] if segmented else w[used] if rules.exclude else w
        errors.append(cp.sum_squares(target - design @ weights).set_label("squared error"))

    gate = z if z.shape == shape else np.ones((len(samples), 1)) @ z[None, :]
    constraints = [
        w >= (0 if rules.nonnegative else -big_m * gate),
        w <= big_m * gate,
        cp.sum(z, axis=z.ndim - 1) <= sparsity,
    ]
    if changing:
        changes = cp.sum(cp.abs(cp.diff(z, axis=0)), axis=1)
        constraints.append((changes <= rules.max_changes).set_label("max_changes"))
    for lags, state in ((rules.include, 1), (rules.exclude, 0)):
        if lags:
            constraints.append(z.T[np.array(lags) - 1] == state)
    return cp.Problem(cp.Minimize(sum(errors[1:], errors[0])), constraints)
