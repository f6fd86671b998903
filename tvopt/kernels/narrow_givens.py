"""The sweeps of `givens` for a narrow band with no border, with a row at a time in a register.

numba has no vector type, so this file adds one over LLVM's, which compiles for any processor.
The length of the tuple `lanes` sets the vector's at compile time, and every row of R is padded
with zeros to that length after its diagonal.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.types.containers import Tuple
from numba.extending import intrinsic, models, register_model

from tvopt.arrays import Array
from tvopt.kernels.givens import Rotations, Rows, Triangle
from tvopt.kernels.jit import lean_kernel, lean_part

U = np.uint64
LENGTHS = (2, 4, 8, 16)
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


class Vector(types.Type):
    def __init__(self, length: int) -> None:
        self.length = length
        super().__init__(f"Vector{length}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_DOUBLE, vector.length))


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, length: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), ir.VectorType(_DOUBLE, length).as_pointer())


def _splat(builder: Any, value: Any, length: int) -> Any:
    zeros = ir.VectorType(value.type, length)(None)
    first = builder.insert_element(zeros, value, _INDEX(0))
    return builder.shuffle_vector(first, zeros, ir.VectorType(_INDEX, length)(None))


@intrinsic
def _load(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            _address(context, builder, array, args[0], args[1], len(lanes)), align=8
        )

    return Vector(len(lanes))(array, types.uint64, lanes), emit


@intrinsic
def _store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(
            args[2], _address(context, builder, array, args[0], args[1], vector.length), align=8
        )

    return types.void(array, types.uint64, vector), emit


@intrinsic
def _keep(_: Any, vector: Any, count: Any) -> Any:
    """The first `count` entries, then zeros."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = ir.VectorType(args[1].type, vector.length)(list(range(vector.length)))
        kept = builder.icmp_unsigned("<", numbers, _splat(builder, args[1], vector.length))
        return builder.select(kept, args[0], args[0].type(None))

    return vector(vector, types.uint64), emit


@intrinsic
def _combine(_: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    """a x + b y."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ax, by = (
            builder.fmul(_splat(builder, args[k], x.length), args[k + 1], flags=["contract"])
            for k in (0, 2)
        )
        return builder.fadd(ax, by, flags=["contract"])

    return x(types.float64, x, types.float64, y), emit


@intrinsic
def _pop(_: Any, vector: Any) -> Any:
    """The first entry, and the others moved up with a zero behind them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        later = ir.VectorType(_INDEX, vector.length)(list(range(1, vector.length + 1)))
        rest = builder.shuffle_vector(args[0], args[0].type(None), later)
        first = builder.extract_element(args[0], _INDEX(0))
        return context.make_tuple(builder, signature.return_type, (first, rest))

    return Tuple((types.float64, vector))(vector), emit


@intrinsic
def _push(_: Any, value: Any, vector: Any) -> Any:
    """`value`, and then all entries but the last."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        earlier = ir.VectorType(_INDEX, vector.length)([0, *range(vector.length - 1)])
        moved = builder.shuffle_vector(args[1], args[1], earlier)
        return builder.insert_element(moved, args[0], _INDEX(0))

    return vector(types.float64, vector), emit


@intrinsic
def _less_dot(_: Any, value: Any, x: Any, y: Any) -> Any:
    """value - x . y, with the first entries last."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for k in reversed(range(x.length)):
            pair = (builder.extract_element(vector, _INDEX(k)) for vector in args[1:])
            total = builder.fsub(total, builder.fmul(*pair, flags=["contract"]), flags=["contract"])
        return total

    return types.float64(types.float64, x, y), emit


@intrinsic
def _zeros(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.VectorType(_DOUBLE, len(lanes))(None)

    return Vector(len(lanes))(lanes), emit


@intrinsic
def _head(_: Any, vector: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = ir.VectorType(_INDEX, len(lanes))(list(range(len(lanes))))
        return builder.shuffle_vector(args[0], args[0], first)

    return Vector(len(lanes))(vector, lanes), emit


@lean_part
def _turn(
    a: int, j: int, state: tuple[float, float, float], later: Any, lanes: tuple[int, ...],
    stride: int, band: Array, e: Array, z: Array, cos: Array, sin: Array, lead: Array,
) -> Any:  # fmt: skip
    """Rotate entry a of a row, which is x and then `later`, into row j of R."""
    x, variance, remainder = state
    before, known = e[j], z[j]
    gain = x * before
    grown = variance + x * gain
    inverse = 1.0 / grown
    c, s = variance * inverse, gain * inverse
    cos[a], sin[a], lead[a], e[j], z[j] = c, s, x, before * c, c * known + s * remainder
    old = _load(band, j * stride, lanes)
    _store(band, j * stride, _combine(c, old, s, later))
    following, later = _pop(_combine(1.0, later, -x, old))
    return (following, grown, remainder - x * known), later


@lean_kernel
def factor(
    rows: Rows, values: Array, theta: Array, g: Array, prior: Array,
    triangle: Triangle, rotations: Rotations, z: Array, rest: Array,
    pull: Array, own: Array, u: Array, lanes: tuple[int, ...],
) -> None:  # fmt: skip
    """`givens.factor`, and then `givens.substitute_forward` on pull[own], in one pass.

    A row of R is cleared just before it is first needed, and substituted once no row can reach it.
    Both fill time in which the rotations wait for their divisions.
    `values` must be followed by len(lanes) spare entries, which are read and not used.
    """
    source, first, start = rows
    _, _, band, _, e = triangle
    cos, sin, lead, leftover = rotations
    work = band, e, z, cos, sin, lead
    stride, i, owed = U(len(lanes)), U(0), _zeros(lanes)
    for last in range(U(len(e)) + stride):
        if last < U(len(e)):
            e[last], z[last] = prior[last], 0.0
            _store(band, last * stride, _zeros(lanes))
        while i < U(len(source)):
            begin, end, j = U(start[i]), U(start[i + U(1)]), U(first[i])
            if j + end - begin > last + U(1):
                break
            state = values[begin], theta[source[i]], g[source[i]]
            later = _keep(_load(values, begin + U(1), lanes), end - begin - U(1))
            # As the row shortens, so does the vector that holds it: R has zeros beyond it.
            while len(lanes) > 8 and end - begin > U(9):
                state, later = _turn(begin, j, state, later, lanes, stride, *work)
                begin, j = begin + U(1), j + U(1)
            middle = _head(later, lanes[:8])
            while len(lanes) > 4 and end - begin > U(5):
                state, middle = _turn(begin, j, state, middle, lanes[:8], stride, *work)
                begin, j = begin + U(1), j + U(1)
            short = _head(middle, lanes[:4])
            for k in range(len(lanes[:4]) + 1):
                if begin + U(k) == end:
                    break
                state, short = _turn(begin + U(k), j + U(k), state, short, lanes[:4], stride, *work)
            leftover[i], rest[i] = 1.0 / state[1], state[2]
            i += U(1)
        if last >= stride:
            j = last - stride
            known, owed = _pop(owed)
            if j < U(len(own)):
                known += pull[own[j]]
                owed = _combine(1.0, owed, -known, _load(band, j * stride, lanes))
            u[j] = known


@lean_kernel
def rotate_back(
    rows: Rows, rotations: Rotations, rest: Array, u: Array, dv: Array, lanes: tuple[int, ...]
) -> None:
    """With a bound on a row's length that is known when compiling, its loop unrolls."""
    source, first, start = rows
    cos, sin, lead, leftover = rotations
    for back in range(U(len(source))):
        i = U(len(source)) - U(1) - back
        begin, end, change = U(start[i]), U(start[i + U(1)]), -leftover[i] * rest[i]
        shift = U(first[i]) - begin
        for k in range(U(len(lanes) + 1)):
            if end - U(k) == begin:
                break
            a = end - U(k) - U(1)
            old = u[shift + a]
            u[shift + a], change = cos[a] * old - lead[a] * change, change + sin[a] * old
        dv[source[i]] = change


@lean_kernel
def substitute_back(
    triangle: Triangle, own: Array, z: Array, u: Array, shared: Array, dx: Array,
    lanes: tuple[int, ...],
) -> None:  # fmt: skip
    """Solve R dx[own] = z + e u, given the `shared` entries that follow them."""
    _, _, band, _, e = triangle
    stride, found = U(len(lanes)), _zeros(lanes)
    for k in range(len(shared) - 1, -1, -1):
        found = _push(shared[k], found)
    for back in range(U(len(own))):
        j = U(len(own)) - U(1) - back
        total = _less_dot(z[j] + e[j] * u[j], _load(band, j * stride, lanes), found)
        dx[own[j]], found = total, _push(total, found)
