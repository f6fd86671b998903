"""`givens.factor` for a narrow band with no border, with the row being rotated in a register.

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
from tvopt.kernels.jit import kernel

U = np.uint64
LENGTHS = (4, 8, 16)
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


@kernel
def factor(
    rows: Rows, values: Array, theta: Array, g: Array,
    triangle: Triangle, rotations: Rotations, z: Array, rest: Array, lanes: tuple[int, ...],
) -> None:  # fmt: skip
    """`values` must be followed by len(lanes) spare entries, which are read and not used."""
    source, first, start = rows
    _, _, band, _, e = triangle
    cos, sin, lead, leftover = rotations
    stride = U(len(lanes))
    band[:], z[:] = 0.0, 0.0
    for i in range(U(len(source))):
        begin, end, j = U(start[i]), U(start[i + U(1)]), U(first[i])
        variance, remainder = theta[source[i]], g[source[i]]
        x, later = values[begin], _keep(_load(values, begin + U(1), lanes), end - begin - U(1))
        for a in range(begin, end):
            prior, known = e[j], z[j]
            gain = x * prior
            grown = variance + x * gain
            inverse = 1.0 / grown
            c, s, variance = variance * inverse, gain * inverse, grown
            cos[a], sin[a], lead[a], e[j] = c, s, x, prior * c
            z[j], remainder = c * known + s * remainder, remainder - x * known
            old = _load(band, j * stride, lanes)
            _store(band, j * stride, _combine(c, old, s, later))
            x, later = _pop(_combine(1.0, later, -x, old))
            j += U(1)
        leftover[i], rest[i] = 1.0 / variance, remainder
