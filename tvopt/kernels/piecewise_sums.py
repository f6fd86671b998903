"""The certificate's one pass over the rows of a piecewise linear-quadratic term."""

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel


@kernel
def sums(lo: Array, hi: Array, q: Array, r: Array, v: Array) -> tuple[float, float, bool]:
    """The sums of f(r) and of v r - f*(v), and whether a constraint is broken at all.

    Each parameter has one entry, or one for each row.
    """
    value, minorant, broken = 0.0, 0.0, False
    step_lo, step_hi, step_q = int(len(lo) > 1), int(len(hi) > 1), int(len(q) > 1)
    for i in range(len(r)):
        low, high, give = lo[i * step_lo], hi[i * step_hi], q[i * step_q]
        minorant += v[i] * (r[i] - 0.5 * give * v[i])
        slope = high if r[i] > 0 else low
        if give > 0:
            slope = min(max(r[i] / give, low), high)
        elif abs(slope) > 1e300:
            slope, broken = min(max(0.0, low), high), broken or r[i] != 0
        value += slope * (r[i] - 0.5 * give * slope)
    return value, minorant, broken
