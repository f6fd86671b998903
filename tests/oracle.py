"""Clarabel, called through cvxpy alone, as the independent answer."""

import warnings
from contextlib import suppress

import cvxpy as cp


def optimum_of(problem):
    """On exponential cones its full steps may stall, and the machine's rounding decides where."""
    for step in (0.99, 0.9, 0.8, 0.6):
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve("CLARABEL", canon_backend="SCIPY", max_step_fraction=step)
            if problem.status == cp.OPTIMAL:
                return problem.value
    raise AssertionError(f"Clarabel found no optimum: {problem.status}")
