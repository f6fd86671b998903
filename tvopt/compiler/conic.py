"""cvxpy's own conic form of a problem, and the way back from it.

    minimise x' P x / 2 + c' x + constant   subject to   b - A x in a cone

The rows are equalities, inequalities, second-order cones, and then all other cones.
"""

import threading
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.conic_solvers.scip_conif import SCIP

from tvopt.arrays import Array
from tvopt.compiler.rewrites import for_reference

# cvxpy 1.10's default takes time and memory in the square of the size for a max or a log_sum_exp
# along an axis. This one is linear, takes any number of axes, and is as quick as 1.9's default.
BACKEND = "COO"
_CVXPY = threading.Lock()  # Canonicalisation sets global state.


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
    """The data for one solver."""

    def __init__(self, problem: cp.Problem, solver: str) -> None:
        with _CVXPY:
            self.problem = for_reference(problem, for_scip=solver == "SCIP")
            # We check the answer ourselves, so even a stalled Clarabel's point is worth having.
            settings = {"accept_unknown": True} if solver == "CLARABEL" else {}
            target = _QuadraticScip() if solver == "SCIP" else solver
            data, self.chain, self.inverse = self.problem.get_problem_data(
                target, ignore_dpp=True, canon_backend=BACKEND, solver_opts=settings
            )
        self.solver, self.data = solver, dict(data)
        self.cost_key = "c" if "c" in data else "q"
        self.cost, self.constant = data[self.cost_key], float(self.inverse[-1]["offset"])
        self.size, curvature = len(self.cost), data.get("P")
        self.curvature = sp.csr_array((self.size,) * 2 if curvature is None else curvature)
        self.matrix = sp.csr_array(sp.vstack([data[key] for key in ("A", "F") if key in data]))
        self.b = np.concatenate([data[key] for key in ("b", "G") if key in data])
        self.curvature.eliminate_zeros()
        self.matrix.eliminate_zeros()
        self.variable_starts = sorted(map(int, data["param_prob"].var_id_to_col.values()))

        dims = data["dims"]
        self.linear_rows = dims.zero + dims.nonneg
        self.other_cones = self.linear_rows + sum(dims.soc)
        """The first row of a cone that is neither linear nor of the second order."""

        first = self.other_cones + sum(n * (n + 1) // 2 for n in dims.psd)
        self.exponential_rows = first + np.arange(3 * dims.exp)
        rows = np.arange(len(self.b))
        self.inequalities = (dims.zero <= rows) & (rows < self.linear_rows)
        sizes = [
            *dims.soc,
            *(n * (n + 1) // 2 for n in dims.psd),
            *[3] * (dims.exp + len(dims.p3d)),
        ]
        starts = self.linear_rows + np.cumsum([0, *sizes])
        self.cone_of_row = np.minimum(rows, self.linear_rows - 1) + starts.searchsorted(
            rows, "right"
        )

    def solve(self, data: dict[str, Any], settings: dict[str, Any]) -> Any:
        """Run the solver on a version of the data, and return its own result."""
        return self.chain.solver.solve_via_data(data, False, False, settings, {})

    def read(self, raw: Any) -> Any:
        """The solver's result as a cvxpy Solution of this form."""
        return self.chain.solver.invert(raw, self.inverse[-1])

    def multipliers(self, answer: Any) -> Array | None:
        """The multipliers of all rows in order, from a solver whose own result we do not know."""
        order = [*self.inverse[-1]["eq_constr"], *self.inverse[-1]["other_constr"]]
        parts: list[Any] = [(answer.dual_vars or {}).get(constraint.id) for constraint in order]
        if any(part is None for part in parts):
            return None
        return np.concatenate([np.zeros(0), *(np.ravel(part, "F") for part in parts)])

    def restore(self, answer: Any) -> tuple[dict[int, Array], dict[int, Any]]:
        """The values of the problem's variables and multipliers, by id."""
        answer = copy(answer)
        with _CVXPY:
            for step, inverse in zip(self.chain.reductions[-2::-1], self.inverse[-2::-1]):
                answer = step.invert(answer, inverse)
        return answer.primal_vars, answer.dual_vars
