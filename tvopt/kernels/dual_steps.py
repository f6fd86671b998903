"""The row work of the ADMMs: a matrix-free linear map, fused with the prox that follows it.

A map is `(length, pitch, starts, offsets, weights)`. Its output is a sequence of runs of `length`
rows. With `period = len(starts) - 1`, row i of run `block * period + r` is the sum over k in
`starts[r]:starts[r + 1]` of `weights[k] * x[block * pitch + offsets[k] + i]`.

Kernels work on the rows from `first` on, a tile at a time, so that a residual never leaves the
cache. `y` holds just those rows; a parameter holds one value, or one for every row of the term.
Indices are unsigned in the inner loops, since a test for negative ones would stop vectorisation.
"""

import numpy as np
from numba import uint64

from tvopt.arrays import Array
from tvopt.kernels.jit import bits_of, from_bits, kernel, vector_kernel

Map = tuple[int, int, Array, Array, Array]

TILE = 1024
LN2 = 0.6931471805599453
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
SMALLEST = 1e-300


@kernel
def apply(runs: Map, x: Array, offset: Array, first: int, out: Array) -> None:
    """out = A x - offset."""
    length, pitch, starts, offsets, weights = runs
    if len(offset) == 1:
        out[:] = -offset[0]
    else:
        for i in range(len(out)):
            out[i] = -offset[uint64(first + i)]
    run, skip = divmod(first, length)
    block, r = divmod(run, len(starts) - 1)
    done = 0
    while done < len(out):
        count = min(length - skip, len(out) - done)
        for k in range(starts[r], starts[r + 1]):
            weight, source = weights[k], uint64(block * pitch + offsets[k] + skip)
            for j in range(uint64(count)):
                out[uint64(done) + j] += weight * x[source + j]
        done, skip, r = done + count, 0, r + 1
        if r == len(starts) - 1:
            block, r = block + 1, 0


@kernel
def add_adjoint(runs: Map, y: Array, first: int, out: Array) -> None:
    """Add the columns of A' y from `first` on to `out`. Here `y` holds every row."""
    length, pitch, starts, offsets, weights = runs
    period, last = len(starts) - 1, first + len(out)
    lowest = max((first - offsets.max() - length) // pitch, 0)
    highest = min((last - offsets.min()) // pitch + 1, len(y) // (length * period))
    for block in range(lowest, highest):
        for r in range(period):
            for k in range(starts[r], starts[r + 1]):
                column = block * pitch + offsets[k]
                begin, end = max(column, first), min(column + length, last)
                if begin < end:
                    weight, target = weights[k], uint64(begin - first)
                    source = uint64((block * period + r) * length + begin - column)
                    for j in range(uint64(end - begin)):
                        out[target + j] += weight * y[source + j]


@kernel
def advance(step: Array, relax: float, x: Array, ahead: Array) -> None:
    """Move x against `step`, and leave the reflected point in `ahead`."""
    for i in range(len(x)):
        ahead[i] = x[i] - 2.0 * step[i]
        x[i] -= relax * step[i]


@kernel
def _tile(values: Array, first: int, count: int) -> Array:
    """Rows of a parameter that `_repeated` has prepared."""
    return values[:count] if len(values) < first + count else values[first : first + count]


@kernel
def _repeated(values: Array) -> Array:
    return np.full(TILE, values[0]) if len(values) == 1 else values


@kernel
def ascend_piecewise(
    runs: Map,
    x: Array,
    offset: Array,
    parameters: tuple[Array, Array, Array],
    first: int,
    y: Array,
    rho: float,
    relax: float,
) -> None:
    """Move y towards the prox of rho f* at y + rho (A x - offset)."""
    lows, highs, squares = parameters
    curved = len(squares) > 1 or squares[0] != 0
    lows, highs, squares = _repeated(lows), _repeated(highs), _repeated(squares)
    buffer = np.empty(TILE)
    for at in range(0, len(y), TILE):
        v = y[at : at + TILE]
        row, count = first + at, len(v)
        r = buffer[:count]
        apply(runs, x, offset, row, r)
        lo, hi, q = _tile(lows, row, count), _tile(highs, row, count), _tile(squares, row, count)
        for i in range(count):
            target = v[i] + rho * r[i]
            if curved:
                target /= 1.0 + rho * q[i]
            target = lo[i] if target < lo[i] else target
            target = hi[i] if target > hi[i] else target
            v[i] = (1.0 - relax) * v[i] + relax * target


@vector_kernel
def measure_piecewise(
    runs: Map, x: Array, offset: Array, parameters: tuple[Array, Array, Array], first: int, y: Array
) -> tuple[float, float]:
    """The sums of f(r) and of y r - f*(y), for a function with q = 0 and finite slopes."""
    lows, highs = _repeated(parameters[0]), _repeated(parameters[1])
    buffer, value, minorant = np.empty(TILE), 0.0, 0.0
    for at in range(0, len(y), TILE):
        v = y[at : at + TILE]
        row, count = first + at, len(v)
        r = buffer[:count]
        apply(runs, x, offset, row, r)
        lo, hi = _tile(lows, row, count), _tile(highs, row, count)
        for i in range(count):
            value += r[i] * (hi[i] if r[i] > 0 else lo[i])
            minorant += r[i] * v[i]
    return value, minorant


@kernel
def ascend_exp(
    runs: Map,
    x: Array,
    offset: Array,
    parameters: tuple[Array],
    first: int,
    y: Array,
    rho: float,
    relax: float,
) -> None:
    """The same step for f = weight * exp, whose prox is rho omega(y / rho + r + log(weight / rho)).

    Wright's omega solves w + log w = s. Winitzki's guess is within 2%, and one step of Fritsch's
    fourth-order iteration takes that to 1e-8, which moves the optimal value by its square.
    Several short loops keep more rows in flight than one long one.
    """
    weights = _repeated(parameters[0])
    buffer, guess, inverse, log_rho = np.empty(TILE), np.empty(TILE), 1.0 / rho, np.log(rho)
    for at in range(0, len(y), TILE):
        v = y[at : at + TILE]
        row, count = first + at, len(v)
        s, weight = buffer[:count], _tile(weights, row, count)
        apply(runs, x, offset, row, s)
        for i in range(count):
            argument = s[i] + v[i] * inverse + _log(weight[i] + SMALLEST) - log_rho
            s[i] = argument if argument > -600.0 else -600.0
        for i in range(count):
            guess[i] = _exp(s[i] if s[i] < 30.0 else 30.0)
        for i in range(count):
            softplus = _log(1.0 + guess[i])
            guess[i] = s[i] if s[i] > 30.0 else (guess[i] if s[i] < -15.0 else softplus)
        for i in range(count):
            guess[i] *= 1.0 - _log(1.0 + guess[i]) / (2.0 + guess[i])
        for i in range(count):
            s[i] -= guess[i] + _log(guess[i])
        for i in range(count):
            w, miss = guess[i], s[i]
            q = 2.0 * (1.0 + w) * (1.0 + w + miss * (2.0 / 3.0))
            w *= 1.0 + miss * (q - miss) / ((1.0 + w) * (q - 2.0 * miss))
            v[i] = (1.0 - relax) * v[i] + relax * (rho * w if weight[i] > 0 else 0.0)


@kernel
def _log(value: float) -> float:
    """The logarithm of a positive normal number to 1e-12. Unlike libm's, it vectorises."""
    exponent = (bits_of(value) - SQRT_HALF_BITS) >> 52
    mantissa = from_bits(bits_of(value) - (exponent << 52))
    t = (mantissa - 1.0) / (mantissa + 1.0)
    u = t * t
    series = 1 / 3 + u * (1 / 5 + u * (1 / 7 + u * (1 / 9 + u * (1 / 11 + u * (1 / 13)))))
    return np.int32(exponent) * LN2 + 2.0 * t * (1.0 + u * series)


@kernel
def _exp(value: float) -> float:
    """The exponential to 1e-4, for a first guess."""
    exponent = np.floor(value * (1 / LN2) + 0.5)
    t = value - exponent * LN2
    series = 1.0 + t * (1.0 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24))))
    return series * from_bits((np.int64(np.int32(exponent)) + 1023) << 52)


@vector_kernel
def overshoot(new: Array, momentum: float, last: Array, ahead: Array) -> float:
    """Go from `last` to `new`, and on to `ahead`. Return how much that move opposed the step."""
    opposed = 0.0
    for i in range(len(new)):
        move = new[i] - last[i]
        opposed += (ahead[i] - new[i]) * move
        last[i], ahead[i] = new[i], new[i] + momentum * move
    return opposed
