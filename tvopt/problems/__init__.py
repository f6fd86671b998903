"""The models. Each has `build`, which returns a cvxpy problem, and `fit`, the everyday call."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvopt.problems.common.storage import load

__all__ = ["load"]

MODELS = (
    "trend",
    "quantile_trend",
    "volatility",
    "sparse_ar",
    "varying_regression",
    "graph_regression",
)


def __getattr__(name: str) -> Any:
    if name == "load":
        return import_module(f"{__name__}.common.storage").load
    if name in MODELS:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
