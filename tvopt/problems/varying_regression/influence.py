"""How hard each observation pulls on the fit, under whatever loss the builder has."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array, inner
from tvopt.compiler import compile_problem
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite
from tvopt.functions import Piecewise
from tvopt.problems.varying_regression.data import Regression
from tvopt.problems.varying_regression.solves import Regimes, Solves

SMALL = 1e-8  # A step of the proximal map, whose move over the step is then the gradient.


class Influence:
    """Read from the compiled problem with no penalty."""

    def __init__(self, solves: Solves) -> None:
        self._data, self._shape, model = solves.data, solves.model.shape, solves.model
        self._loss: Composite | None = None
        # The usual penalties do not pull at zero, so the problem just solved may settle it.
        self.is_linear = solves.latest is not None and bool(self._read(solves.latest))
        """Whether the pull is the residual times one number, or else cannot be read."""

        if not self.is_linear:
            self.is_linear = self._read(model.filled({"lam": 0.0, "ridge": 0})) is not False

    def _read(self, problem: cp.Problem) -> bool | None:
        """Whether its pull is linear, or None if that cannot be read."""
        try:
            self._loss = loss = compile_problem(problem).composite
        except UnsupportedProblemError:
            return None
        if len(loss.variables) != 1:
            return None
        pull, y = self._pull(np.zeros(self._shape)), np.nan_to_num(self._data.y)
        y = y * self._data.features.any(axis=1).reshape(-1, *[1] * (y.ndim - 1))
        factor = inner(pull.ravel(), y.ravel()) / (inner(y.ravel(), y.ravel()) or 1.0)
        return bool(np.abs(pull - factor * y).max() <= 1e-6 * np.abs(pull).max()) and all(
            term.is_constraint or term.is_linear or term.function.name != "huber"
            for term in loss.terms
        )

    def observations(self, estimate: Regimes) -> Regression:
        """The data on which least squares would feel what this fit feels."""
        data, pull = self._data, self._pull(estimate.coef)
        fitted, seen = data.fitted(estimate.coef), ~np.isnan(data.y)
        typical = np.median(np.abs(data.y - fitted)[seen]), np.median(np.abs(pull[seen]))
        if not all(typical):
            return data
        return replace(data, y=np.where(seen, fitted + pull * typical[0] / typical[1], np.nan))

    def _pull(self, coef: Array) -> Array:
        assert self._loss is not None
        x, gradient = coef.ravel(), np.zeros(coef.size)
        for term in self._loss.terms:
            if not term.is_constraint:
                f, r = term.function, term.residual(x)
                slope = f.slope(r) if isinstance(f, Piecewise) else (r - f.prox(r, SMALL)) / SMALL
                gradient += term.operator.adjoint(np.broadcast_to(slope, r.shape))
        features = self._data.features
        sizes = np.einsum("tn,tn->t", features, features)
        along = features / np.where(sizes > 0, sizes, 1)[:, None]
        return -np.einsum("t...n,tn->t...", gradient.reshape(coef.shape), along)
