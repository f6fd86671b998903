"""The decorators that every kernel is compiled with."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import njit, types
from numba.core import cgutils, event
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

Kernel = Callable[..., Any]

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
    """As `kernel`, for one that allocates nothing, so that passing an array counts no reference."""
    return _compile(function, {"contract"}, _nrt=False)


def lean_part(function: Kernel) -> Kernel:
    """As `inlined`, for a part of a `lean_kernel`. Python cannot call it."""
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


def _compile(function: Kernel, liberties: set[str], **more: bool) -> Kernel:
    settings = {"nogil": True, "error_model": "numpy", "fastmath": liberties, **more}
    settings["no_cfunc_wrapper"] = True  # No kernel is passed as a value, and it costs time.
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
