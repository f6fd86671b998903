"""Files in and out. `read` opens a table or a cube as people really save them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvopt.io.reading import read

__all__ = ["read"]


def __getattr__(name: str) -> Any:
    if name != "read":  # Loaded on first use, since it brings in pandas.
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("tvopt.io.reading").read
