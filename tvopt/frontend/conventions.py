"""`problem.solve(method="tvopt", ...)`: cvxpy's arguments, read as tvopt's."""

from inspect import signature
from typing import Any

import cvxpy as cp

from tvopt.errors import FallbackWarning, warn
from tvopt.frontend.solving import solve
from tvopt.solvers.base import SECOND_ORDER_TOL
from tvopt.solvers.conic_runs import RUNNERS

_OURS = set(signature(solve).parameters)
_POSITIONAL = list(signature(cp.Problem._solve).parameters)[1:]
_OF_CVXPYS_COMPILER = ("ignore_dpp", "enforce_dpp", "canon_backend", "bibtex")
_OTHER_KINDS = ("gp", "qcp", "nlp", "requires_grad")

# What OSQP, SCS, ECOS and Clarabel call a limit or an accuracy.
_LIMITS = {"max_iters": "max_iter", "time_limit_secs": "time_limit"}
_ACCURACIES = ["eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol"]
_ACCURACIES += ["tol_gap_abs", "tol_gap_rel", "tol_feas"]
TIGHTEST = 1e-10


def solve_as_cvxpy(problem: cp.Problem, *arguments: Any, **keywords: Any) -> float:
    """Return the objective, as cvxpy does. What only cvxpy can do is left to it, with a warning."""
    given = dict(zip(_POSITIONAL, arguments)) | keywords
    options = {k: v for k, v in given.items() if k not in (*_OF_CVXPYS_COMPILER, *_OTHER_KINDS)}
    foreign = [name for name in _OTHER_KINDS if given.get(name)]
    if (solver := options.get("solver")) is not None:
        ours = _OURS if str(solver).upper() in RUNNERS else _OURS - {*_LIMITS.values()}
        foreign += [name for name in options if name not in ours]
    if foreign:
        names = ", ".join(f"`{name}`" for name in foreign)
        warn(f"cvxpy solves this itself, unchecked, since only it takes {names}.", FallbackWarning)
        return problem._solve(**given)

    # With no solver named, these were meant for whichever one cvxpy would pick.
    asked = [options.pop(name) for name in _ACCURACIES if name in options]
    if asked and min(asked) < SECOND_ORDER_TOL:
        options.setdefault("tol", max(min(asked), TIGHTEST))
    return solve(problem, **{_LIMITS.get(k, k): v for k, v in options.items()}).objective
