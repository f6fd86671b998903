"""Random problems, restated in ways that leave the optimum known, and a check of every claim.

The optimum comes from cvxpy alone, on the plain statement. Data lie on a binary grid and units are
powers of two, so that no restatement rounds anything.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

import tvopt

FIRST_ORDER = ("admm", "linearized_admm", "consensus")
METHODS = ("auto", "interior_point", "reference", *FIRST_ORDER, "newton", "active_set")
METHODS += ("dynamic_programming", "knots")
LIMITS = {"admm": 400, "linearized_admm": 400, "consensus": 12}

Rule = Callable[[cp.Expression], cp.Expression]


def _steps(x: cp.Expression, order: int = 1) -> cp.Expression:
    return cp.diff(x, order)


LOSSES: dict[str, Rule] = {
    "squares": cp.square,
    "absolute": cp.abs,
    "huber": lambda r: cp.huber(r, 0.5),
    "check": lambda r: cp.maximum(0.25 * r, -0.75 * r),
    "logistic": lambda r: cp.logistic(r) + cp.logistic(-r),
}
PENALTIES: dict[str, Rule] = {
    "steps": lambda x: cp.norm1(_steps(x)),
    "bends": lambda x: cp.norm1(_steps(x, 2)),
    "smooth": lambda x: cp.sum_squares(_steps(x, 2)),
    "root": lambda x: cp.norm2(_steps(x)),
    "none": lambda x: cp.Constant(0.0),
}
CONSTRAINTS = ("none", "none", "none", "cap", "rising", "slope", "total", "budget", "ball")
CHANGES = ("offset", "slack", "filler", "rows", "columns", "objective", "data", "flat", "cost")


@dataclass(frozen=True)
class Statement:
    """A trend filter with covariates, by its seed. The defaults of the rest state it plainly."""

    seed: int
    offset: float = 0.0
    slack: float = 0.0
    """A bound this far away, which never binds."""

    filler: float = 0.0
    """What stands in the data where the weight is zero."""

    rows: float = 1.0
    columns: float = 1.0
    """The constraints' rows, and the unknowns, are in units up to this and down to its inverse."""

    objective: float = 1.0
    data: float = 1.0
    flat: float = 0.0
    """The second covariate is replaced by the first plus this much of it."""

    cost: float = 0.0
    """One more unknown earns this much for each step, over a range that makes it 4 in all."""

    @classmethod
    def random(cls, seed: int, variant: int) -> "Statement":
        """One or two changes."""
        random = np.random.default_rng([seed, variant, 1])

        def power(least: int, most: int) -> float:
            return 2.0 ** int(random.integers(least, most + 1))

        sizes = {
            "offset": power(10, 27) * random.choice([-1, 1]),
            "slack": power(20, 66),
            "filler": power(20, 66),
            "rows": power(8, 30),
            "columns": power(8, 20),
            "objective": power(-40, 40),
            "data": power(-30, 30),
            "flat": power(-24, -10),
            "cost": power(-36, -16),
        }
        chosen = random.choice(CHANGES, int(random.integers(1, 3)), replace=False)
        return cls(seed, **{str(name): float(sizes[name]) for name in chosen})

    @property
    def changes(self) -> list[str]:
        plain = Statement(self.seed)
        return [name for name in CHANGES if getattr(self, name) != getattr(plain, name)]

    def build(self) -> tuple[cp.Problem, Callable[[], float]]:
        """The problem, and a measure of its point's worst violation in the plain statement."""
        random, other = np.random.default_rng(self.seed), np.random.default_rng([self.seed, 2])
        n = int(random.integers(12, 50))
        loss, penalty, rule = (random.choice(list(c)) for c in (LOSSES, PENALTIES, CONSTRAINTS))
        loss = "squares" if random.random() < 0.3 else loss
        y = _gridded(2 * np.sin(np.linspace(0, 6, n)) + random.normal(0, 0.5, n))
        a, b = _gridded(random.normal(size=(2, n)))
        weights = np.where(random.random(n) < 0.1, 0.0, 1.0)
        lam, has_covariates = 2.0 ** random.integers(-1, 4), random.random() < 0.25
        penalty = "steps" if penalty == "none" and (has_covariates or rule == "none") else penalty

        def units(most: float, size: int) -> np.ndarray | float:
            reach = int(np.log2(most))
            return 2.0 ** other.integers(-reach, reach + 1, size) if reach else 1.0

        def in_units(size: int, name: str) -> cp.Expression:
            unknown = cp.Variable(size, name=name)
            return unknown if self.columns == 1 else cp.multiply(units(self.columns, size), unknown)

        x, scale = in_units(n, "x"), self.data
        fitted = x
        if has_covariates or self.flat:
            design = np.c_[a, a + self.flat * b if self.flat else b]
            fitted = x + design @ in_units(2, "effects") if has_covariates else x
        target = np.where(weights > 0, scale * (y + self.offset), self.filler)
        residual, level = (
            (fitted - target, x) if scale == 1 else ((fitted - target) / scale, x / scale)
        )
        total = cp.sum(cp.multiply(weights, LOSSES[loss](residual))) + lam * PENALTIES[penalty](
            level
        )
        if self.flat and not has_covariates:  # A regression of its own, which the plain one lacks.
            left = y - np.c_[a, b] @ np.linalg.lstsq(np.c_[a, b], y)[0]
            total += cp.sum_squares(design @ in_units(2, "effects") - y) - left @ left

        sides = {
            "cap": (x, scale * (0.75 + self.offset)),
            "rising": (-_steps(x), scale / 64),
            "slope": (cp.abs(_steps(x)), scale / 8),
            "total": (cp.sum(x - scale * self.offset), -scale * n / 4),
            "budget": (cp.norm1(_steps(x)), 3 * scale),
            "ball": (cp.norm2(x - scale * self.offset), 3 * scale),
        }
        constraints = []
        if rule in sides:
            left, right = sides[rule]
            factor = units(self.rows, left.size)
            factor = np.reshape(factor, left.shape) if self.rows > 1 else factor
            constraints.append(
                (cp.multiply(factor, left) if self.rows > 1 else left) <= factor * right
            )
        if self.slack or (self.rows > 1 and not constraints):
            far, factor = scale * (abs(self.offset) + (self.slack or 64)), units(self.rows, n)
            bounded = cp.multiply(factor, x) if self.rows > 1 else x
            constraints.append(
                bounded <= factor * far if other.random() < 0.5 else bounded >= -factor * far
            )
        if self.cost:
            spare = cp.Variable(nonneg=True, name="spare")
            total, constraints = (
                total + 4 - self.cost * spare,
                [*constraints, spare <= 4 / self.cost],
            )

        def violation() -> float:
            if rule not in sides:
                return 0.0
            left, right = sides[rule]
            size = 0.75 * scale if rule == "cap" else abs(right)
            excess = np.max(left.value - right) - 4 * n * np.spacing(scale * abs(self.offset))
            return max(float(excess), 0.0) / size

        return cp.Problem(cp.Minimize(self.objective * total), constraints), violation


class Truth:
    """The optimum of a seed's plain statement."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    @cached_property
    def optimum(self) -> float | None:
        """None if Clarabel is not sure of it, or if it is too near zero for a relative error."""
        problem, _ = Statement(self.seed).build()
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
            except cp.SolverError:
                return None
        return float(problem.value) if problem.status == "optimal" and problem.value > 0.1 else None

    def trial(self, statement: Statement, method: str) -> dict[str, object] | None:
        """Solve, and name the false claim if there is one. None if the method refuses."""
        assert self.optimum is not None
        problem, violation = statement.build()
        options = {"blocks": 2, "time_limit": 5} if method == "consensus" else {}
        try:
            with warnings.catch_warnings(action="ignore", category=tvopt.TvoptWarning):
                found = tvopt.solve(problem, method, max_iter=LIMITS.get(method), **options)
        except tvopt.UnsupportedProblemError:
            return None
        optimum, fault = statement.objective * self.optimum, ""
        allowed = 10 * (1e-4 if found.method in FIRST_ORDER else 1e-7)
        # An ulp of the offset in each of the data is rounding, which a bound need not cover.
        rounding = 2e-8 * optimum + 10 * statement.objective * np.spacing(abs(statement.offset))
        if found.status in ("infeasible", "unbounded"):
            fault = found.status
        elif found.bound is not None and not found.bound <= optimum + rounding:
            fault = "bound"
        elif found.status == "optimal" and not abs(found.objective / optimum - 1) <= allowed:
            fault = "objective"
        elif found.status == "optimal" and not violation() <= allowed:
            fault = "constraint"
        ending = {"used": found.method, "status": found.status, "certified": found.certified}
        return {
            "method": method,
            "changes": " + ".join(statement.changes),
            **ending,
            "fault": fault,
        }


def _gridded(values: np.ndarray) -> np.ndarray:
    return np.round(256 * values) / 256
