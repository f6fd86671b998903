"""The decorators that every kernel is compiled with."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import njit
from numba.core import event

Kernel = Callable[..., Any]


def kernel(function: Kernel) -> Kernel:
    """Compile with IEEE arithmetic in the order written, apart from fused multiply-adds."""
    return _compile(function, {"contract"})


def vector_kernel(function: Kernel) -> Kernel:
    """Compile so that sums and maxima vectorise. The values must be finite."""
    return _compile(function, {"contract", "reassoc", "nsz", "nnan", "arcp"})


def inlined(function: Kernel) -> Kernel:
    """Compile a part of a `kernel` into each place that calls it."""
    return _compile(function, {"contract"}, forceinline=True)


def _compile(function: Kernel, liberties: set[str], **more: bool) -> Kernel:
    settings = {"nogil": True, "error_model": "numpy", "fastmath": liberties, **more}
    try:
        return njit(cache=True, **settings)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return njit(**settings)(function)


@contextmanager
def on_first_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back when a kernel is first compiled. Loading one from the cache does not count."""
    pending = [callback]

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
