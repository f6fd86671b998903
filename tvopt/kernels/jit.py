"""The decorators that every kernel is compiled with."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from zlib import crc32

from numba import njit, types
from numba.core import cgutils, event
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from tvopt.kernels import pipeline

Kernel = Callable[..., Any]

NOTICE = "Compiling kernels. This happens once; later runs start at once."
_VECTOR = {"contract", "reassoc", "nsz", "nnan", "arcp"}
_LEAN_PART = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Kernel) -> Kernel:
    """Compile with IEEE arithmetic in the order written, apart from fused multiply-adds."""
    return _compile(function, {"contract"})


def vector_kernel(function: Kernel) -> Kernel:
    """Compile so that sums and maxima vectorise. The values must be finite."""
    return _compile(function, _VECTOR)


def inlined(function: Kernel) -> Kernel:
    """Compile a part of a `kernel` into each place that calls it."""
    return _compile(function, {"contract"}, forceinline=True)


def lean_kernel(function: Kernel) -> Kernel:
    """As `kernel`, for one that allocates nothing, so that passing an array counts no reference.

    Its parts may be in other files, which numba's cache does not watch. So its name there changes
    with any of them.
    """
    return _lean(function, {"contract"})


def lean_vector_kernel(function: Kernel) -> Kernel:
    """A loop that takes arrays out of tuples vectorises only if no reference is counted."""
    return _lean(function, _VECTOR)


def _lean(function: Kernel, liberties: set[str]) -> Kernel:
    function.__qualname__ += f"_{_digest_of_kernels():08x}"
    return _compile(function, liberties, _nrt=False)


@cache
def _digest_of_kernels() -> int:
    return crc32(
        b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    )


def lean_part(function: Kernel) -> Kernel:
    """As `inlined`, for a part that allocates nothing. Python cannot call it."""
    return _compile(function, {"contract"}, **_LEAN_PART)


def lean_vector_part(function: Kernel) -> Kernel:
    return _compile(function, _VECTOR, **_LEAN_PART)


@intrinsic
def small_zeros(_: Any, order: Any) -> Any:
    """A square array of side len(order) + 2 on the stack, where it can end up in registers."""
    side, kind = len(order) + 2, types.Array(types.float64, 2, "C")

    def build(context: Any, builder: Any, *_: Any) -> Any:
        cells = context.get_value_type(types.UniTuple(types.float64, side * side))
        memory = cgutils.alloca_once_value(builder, cells(None))
        array, width = context.make_array(kind)(context, builder), 8
        sizes = [context.get_constant(types.intp, n) for n in (side, side, side * width, width)]
        data = builder.bitcast(memory, array.data.type)
        populate_array(array, data, sizes[:2], sizes[2:], width, None)
        return array._getvalue()

    return kind(order), build


@intrinsic
def bits_of(context: Any, value: Any) -> Any:
    """Positive doubles are ordered like their bits, and a maximum of integers vectorises."""
    return types.int64(types.float64), _reinterpret


@intrinsic
def from_bits(context: Any, value: Any) -> Any:
    return types.float64(types.int64), _reinterpret


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _compile(function: Kernel, liberties: set[str], **more: Any) -> Kernel:
    settings = {"nogil": True, "error_model": "numpy", "fastmath": liberties, **more}
    settings |= pipeline.settings()
    settings["no_cfunc_wrapper"] = True  # No kernel is passed as a value, and it costs time.
    vars(function)["is_kernel"] = True
    try:  # A part is stored within its callers.
        return njit(cache="no_cpython_wrapper" not in more, **settings)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return njit(**settings)(function)


class _Announcer(event.Listener):
    """Tells a terminal, once, what the wait is. Loading a kernel from the cache does not count."""

    def __init__(self) -> None:
        self.pending: list[Callable[[], None]] = []
        self.has_told = False
        self._paused_for: Any = None

    def on_start(self, started: Any) -> None:
        if not getattr(started.data["dispatcher"].py_func, "is_kernel", False):
            return
        if not self.has_told and sys.stderr is not None and sys.stderr.isatty():
            print(f"tvopt: {NOTICE}", file=sys.stderr, flush=True)
        self.has_told = True
        while self.pending:
            self.pending.pop()()
        if gc.isenabled():  # Collecting numba's own objects would be a tenth of the wait.
            self._paused_for = started.data["dispatcher"]
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


_announcer = _Announcer()
event.register("numba:compile", _announcer)


@contextmanager
def on_first_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back, in place of the notice, when a kernel is first compiled."""
    _announcer.pending.append(callback)
    has_told, _announcer.has_told = _announcer.has_told, True
    try:
        yield
    finally:
        _announcer.has_told = has_told
        if callback in _announcer.pending:
            _announcer.pending.remove(callback)
