"""cvxpy's own conic form of a problem, scaled so that solvers' tolerances ignore the units.

    minimise x' P x / 2 + c' x   subject to   b - A x in a cone

A cone is unchanged by a positive factor, so dividing b by `length` divides x by it.
"""

import threading
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.conic_solvers.scip_conif import SCIP

from tvopt.arrays import Array
from tvopt.compiler.rewrites import for_reference

_CVXPY = threading.Lock()  # Canonicalisation sets global state.
_LENGTHS = ("b", "G", "lower_bounds", "upper_bounds")


class _QuadraticScip(SCIP):
    """Asks cvxpy for SCIP's data with the squares left in the objective and the bounds as rows."""

    BOUNDED_VARIABLES = False

    def name(self) -> str:
        return "SCIP with squares"

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse = ConicSolver.apply(self, problem)
        for key in ("boolean_idx", "integer_idx"):
            data[key] = [int(index[0]) for index in getattr(problem.x, key)]
        return data, inverse


class ConicForm:
    """The scaled data for one solver, and the way back to the problem's variables."""

    def __init__(self, problem: cp.Problem, solver: str) -> None:
        with _CVXPY:
            self.problem = for_reference(problem, for_scip=solver == "SCIP")
            backend = "SCIPY" if problem._max_ndim() > 2 else None
            # We check the answer ourselves, so even a stalled Clarabel's point is worth having.
            settings = {"accept_unknown": True} if solver == "CLARABEL" else {}
            target = _QuadraticScip() if solver == "SCIP" else solver
            data, self.chain, self.inverse = self.problem.get_problem_data(
                target, ignore_dpp=True, canon_backend=backend, solver_opts=settings
            )
        self.data: dict[str, Any] = dict(data)
        self.cost_key = "c" if "c" in data else "q"

        # Integers cannot be scaled, and these cones hold a 1 that has no unit.
        dims = data["dims"]
        rigid = problem.is_mixed_integer() or dims.exp or dims.p3d
        self.length = 1.0 if rigid else _typical([data.get("b"), data.get("G")], 0.5) or 1.0
        cost, curvature = data[self.cost_key], data.get("P")
        bend = 0.0 if curvature is None else _typical([curvature.diagonal()], 0.5)
        self.value = bend * self.length**2 or _typical([cost], 0.2) * self.length or 1.0

        for key in _LENGTHS:
            if data.get(key) is not None:
                self.data[key] = data[key] / self.length
        self.data[self.cost_key] = cost * (self.length / self.value)
        if curvature is not None:
            self.data["P"] = curvature * (self.length**2 / self.value)

    @property
    def size(self) -> int:
        return len(self.data[self.cost_key])

    def solve(self, settings: dict[str, Any]) -> Any:
        """Run the solver and return its own result."""
        return self.chain.solver.solve_via_data(self.data, False, False, settings, {})

    def read(self, raw: Any) -> Any:
        """The solver's result as a cvxpy Solution of the scaled form."""
        return self.chain.solver.invert(raw, self.inverse[-1])

    def unscaled_objective(self, scaled: float) -> float:
        return float(scaled * self.value + self.inverse[-1]["offset"])

    def multipliers(self, answer: Any) -> Array | None:
        """The multipliers of all rows in order, from a solver whose own result we do not know."""
        order = [*self.inverse[-1]["eq_constr"], *self.inverse[-1]["other_constr"]]
        parts: list[Any] = [(answer.dual_vars or {}).get(constraint.id) for constraint in order]
        if any(part is None for part in parts):
            return None
        return np.concatenate([np.zeros(0), *(np.ravel(part, "F") for part in parts)])

    def bound(self, x: Array, z: Array) -> float | None:
        """The dual objective, less what its residual could hide, or None if that is not small."""
        data = self.data
        rows = sp.vstack([data[key] for key in ("A", "F") if key in data], "csr")
        b = np.concatenate([data[key] for key in ("b", "G") if key in data])
        if len(z) != len(b) or not np.isfinite(z).all():
            return None
        bend = data["P"] @ x if data.get("P") is not None else np.zeros_like(x)
        cost = data[self.cost_key]
        residual = bend + cost + rows.T @ z
        # A solver that takes bounds on x keeps their multipliers to itself: they are the residual.
        on_bounds = 0.0
        for key, sign in (("lower_bounds", 1), ("upper_bounds", -1)):
            if data.get(key) is not None:
                held = np.isfinite(data[key]) & (sign * residual > 0)
                on_bounds += residual[held] @ data[key][held]
                residual[held] = 0
        if np.any(np.abs(residual) > 1e-6 * (1 + np.abs(cost) + abs(rows.T) @ np.abs(z))):
            return None
        finite = np.isfinite(b)
        dual = on_bounds - b[finite] @ z[finite] - x @ bend / 2
        return self.unscaled_objective(dual + 2 * np.minimum(residual * x, 0).sum())

    def restore(self, answer: Any) -> tuple[dict[int, Array], dict[int, Any]]:
        """The values of the problem's variables and multipliers, by id, in the user's units."""
        answer.primal_vars = {
            key: self.length * np.ravel(x) for key, x in answer.primal_vars.items()
        }
        force = self.value / self.length
        answer.dual_vars = {
            key: force * np.asarray(z) for key, z in (answer.dual_vars or {}).items()
        }
        with _CVXPY:
            for step, inverse in zip(self.chain.reductions[-2::-1], self.inverse[-2::-1]):
                answer = step.invert(answer, inverse)
        return answer.primal_vars, answer.dual_vars


def _typical(arrays: list[Array | None], quantile: float) -> float:
    sizes = np.abs(np.concatenate([np.zeros(0), *(a for a in arrays if a is not None)]))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    sizes = sizes[sizes > 1e-12 * sizes.max(initial=0)]  # Smaller ones are rounded zeros.
    return float(np.quantile(sizes, quantile, method="lower")) if sizes.size else 0.0
