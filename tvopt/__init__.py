"""Write a model once in cvxpy; solve it exactly when small and fast when large."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvopt.errors import (
    AccuracyWarning,
    FallbackWarning,
    InputError,
    TvoptWarning,
    UnsupportedProblemError,
)
from tvopt.runtime.former_names import MOVED_MODULES, keep_former_names
from tvopt.runtime.import_hooks import after_import

if TYPE_CHECKING:
    from tvopt.compiler.leaves import stored
    from tvopt.compiler.registry import register_function
    from tvopt.forms.solution import Solution
    from tvopt.frontend.explanation import explain
    from tvopt.frontend.solving import solve
    from tvopt.frontend.verification import verify
    from tvopt.functions.check import check_function
    from tvopt.functions.smooth import SmoothFunction

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "FallbackWarning",
    "InputError",
    "SmoothFunction",
    "Solution",
    "TvoptWarning",
    "UnsupportedProblemError",
    "check_function",
    "explain",
    "register_function",
    "solve",
    "stored",
    "verify",
]

# Loaded on first use: cvxpy and numba take seconds to import, and `tvopt --help` needs neither.
_HOMES = {
    "SmoothFunction": "functions.smooth",
    "Solution": "forms.solution",
    "check_function": "functions.check",
    "explain": "frontend.explanation",
    "register_function": "compiler.registry",
    "solve": "frontend.solving",
    "stored": "compiler.leaves",
    "verify": "frontend.verification",
}


def __getattr__(name: str) -> Any:
    if f"tvopt.{name}" in MOVED_MODULES:
        return import_module(f"tvopt.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'tvopt' has no attribute {name!r}")
    return getattr(import_module(f"tvopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _solve_for_cvxpy(problem: Any, *arguments: Any, **keywords: Any) -> float:
    conventions = import_module("tvopt.frontend.conventions")
    return conventions.solve_as_cvxpy(problem, *arguments, **keywords)


after_import("cvxpy", lambda cvxpy: cvxpy.Problem.register_solve("tvopt", _solve_for_cvxpy))
keep_former_names()
