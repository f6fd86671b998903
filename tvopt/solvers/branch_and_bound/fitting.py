"""Fit every block on a given set of columns: fast on Gram matrices, or precisely on QR factors."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.kernels.gram import EPS, bound_additions, solve_boxed, toeplitz_moments
from tvopt.solvers.branch_and_bound.form import SparseLeastSquares, Squares

Support = tuple[int, ...]


class Fitted(NamedTuple):
    """The weights and the sum of squares of each block, and the total."""

    weights: Array
    values: Array
    value: float


class PrecisionError(ArithmeticError):
    """The Gram matrices have too few digits left for this problem."""


class GramFitter:
    """Squaring the data costs half the digits, which ordinary series can spare."""

    def __init__(self, form: SparseLeastSquares) -> None:
        self.form, size = form, form.places.shape[1]
        self.moments = np.zeros((len(form.blocks), size + 1, size + 1))
        for moments, parts in zip(self.moments, form.blocks):
            for part in parts:
                columns = self._columns(part)
                whole = np.array_equal(columns, np.arange(size + 1))
                moments[... if whole else np.ix_(columns, columns)] += _moments(part)
        self.norms = np.sqrt(np.diagonal(self.moments, axis1=1, axis2=2))
        self.floor = 1e-20 * float(self.moments[:, -1, -1].sum())
        """A fit that leaves less than this is exact, and its gap is measured against this."""

    @property
    def tie(self) -> float:
        """The part of `rounding` that only says which fits count as equal."""
        return 0.0

    def _columns(self, part: Squares) -> Array:
        return np.append(self.form.gates.gate_of[part.unknowns], self.form.places.shape[1])

    def fit(self, allowed: Array, start: Fitted | None = None, cutoff: float = np.inf) -> Fitted:
        """The best fit on the columns `allowed`, given the best on a superset as `start`.

        Past `cutoff` it stops early, with a value that is only a lower bound.
        """
        if start is None:
            weights, values = np.zeros(self.form.lower.shape), np.full(len(self.moments), np.nan)
        else:
            weights, values = start.weights.copy(), start.values.copy()
        self._solve(allowed, weights, values, cutoff)
        return Fitted(weights, values, float(values.sum()))

    def _solve(self, allowed: Array, weights: Array, values: Array, cutoff: float) -> None:
        form = self.form
        solve_boxed(self.moments, form.lower, form.upper, allowed, weights, values, cutoff)
        if np.isnan(values.sum()):
            raise PrecisionError

    def fit_on(self, support: Support) -> Fitted:
        allowed = np.zeros(self.form.places.shape[1], bool)
        allowed[list(support)] = True
        return self.fit(allowed)

    def bound_additions(self, support: Support) -> Array:
        """For each column, a lower bound on the fit on `support` and that column."""
        chosen = np.array(support, np.int64)
        return bound_additions(self.moments, self.form.lower, self.form.upper, chosen)

    def slopes(self, weights: Array) -> Array:
        """A'(y - A w) for each block."""
        return self.moments[:, -1, :-1] - (self.moments[:, :-1, :-1] @ weights[..., None])[..., 0]

    def rounding(self, fitted: Fitted) -> float:
        """What rounding may have done to the value of a fit like this one."""
        return 16 * EPS * self._uncancelled(fitted)

    def _uncancelled(self, fitted: Fitted) -> float:
        reach = self.norms[:, -1] + (self.norms[:, :-1] * np.abs(fitted.weights)).sum(axis=1)
        return float(reach @ reach)


class FactorFitter(GramFitter):
    """For a fit that is exact or nearly so, such as small changes about a high level."""

    def __init__(self, form: SparseLeastSquares) -> None:
        super().__init__(form)
        self.factors = []
        for parts in form.blocks:
            rows = [np.zeros((1, self.moments.shape[1]))]
            for part in parts:
                design = part.design.toarray() if sp.issparse(part.design) else part.design
                factor = np.linalg.qr(np.column_stack([design, part.target]), "r")
                rows.append(np.zeros((len(factor), self.moments.shape[1])))
                rows[-1][:, self._columns(part)] = np.sqrt(part.weight) * factor
            self.factors.append(np.concatenate(rows))

    def _solve(self, allowed: Array, weights: Array, values: Array, cutoff: float) -> None:
        for b in np.flatnonzero(np.isnan(values) | weights[:, ~allowed].any(axis=1)):
            lower, upper = self.form.lower[b], self.form.upper[b]
            used = allowed & (lower < upper) & (self.norms[b, :-1] > 0)
            unit = self.norms[b, -1] or 1.0
            design, target = self.factors[b][:, :-1][:, used] / unit, self.factors[b][:, -1] / unit
            weights[b] = 0
            if used.any():
                weights[b, used] = _boxed(design, target, lower[used], upper[used])
            values[b] = np.sum((design @ weights[b, used] - target) ** 2) * unit**2
            if values.sum() > cutoff:
                return

    @property
    def tie(self) -> float:
        """Data that repeat only to their last few digits still count as a tie."""
        return 1e-2 * self.floor

    def rounding(self, fitted: Fitted) -> float:
        slip = 4 * EPS * np.sqrt(self._uncancelled(fitted))
        return float(slip * (2 * np.sqrt(max(fitted.value, 0)) + slip) + self.tie)


def _moments(part: Squares) -> Array:
    design, target, size = part.design, part.target, len(part.unknowns)
    moments = np.empty((size + 1, size + 1))
    in_rows = isinstance(design, np.ndarray) and design.flags.c_contiguous
    if not (in_rows and toeplitz_moments(design, target, moments)):
        gram = design.T @ design
        moments[:-1, :-1] = gram if isinstance(gram, np.ndarray) else gram.toarray()
        moments[-1, :-1] = moments[:-1, -1] = target @ design
    moments[-1, -1] = target @ target
    moments *= part.weight
    return moments


def _boxed(design: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Least squares in a box. Mostly only the signs bind, and that is far quicker."""
    from scipy.optimize import lsq_linear, nnls

    signs = np.eye(len(lower))
    signs = np.concatenate([signs[upper > 0], -signs[lower < 0]])
    weights = nnls(design @ signs.T, target, maxiter=50 * len(signs))[0] @ signs
    if np.all((lower <= weights) & (weights <= upper)):
        return weights
    return np.clip(lsq_linear(design, target, (lower, upper), "bvls", 1e-15).x, lower, upper)
