"""Write a model once in cvxpy; solve it exactly when small and fast when large."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvopt._registration import register_with_cvxpy
from tvopt.errors import (
    AccuracyWarning,
    FallbackWarning,
    InputError,
    TvoptWarning,
    UnsupportedProblemError,
)

if TYPE_CHECKING:
    from tvopt.compiler.leaves import stored
    from tvopt.compiler.registry import register_function
    from tvopt.explanation import explain
    from tvopt.functions.check import check_function
    from tvopt.functions.smooth import SmoothFunction
    from tvopt.solution import Solution
    from tvopt.solving import solve
    from tvopt.verification import verify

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
    "Solution": "solution",
    "check_function": "functions.check",
    "explain": "explanation",
    "register_function": "compiler.registry",
    "solve": "solving",
    "stored": "compiler.leaves",
    "verify": "verification",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tvopt' has no attribute {name!r}")
    return getattr(import_module(f"tvopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register_with_cvxpy()
