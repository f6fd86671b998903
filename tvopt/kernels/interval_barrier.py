"""The interior point rule for rows whose multiplier v lies in an interval.

A row's residual splits as r = sign (p - m) + q v, where p and m are positive. Each has a slack,
s and t, from v to its end of the interval, and p s = m t = mu on the central path. `sign` is -1
if only the lower end is finite. A side that is infinite is passed as None, which numba prunes.

With a = sign dv / s, the step is dp = aim - p + p a, and the predictor has aim = 0.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import bits_of, from_bits, lean_vector_kernel, lean_vector_part

Side = tuple[Array, Array, Array] | None
"""The positive part, its slack, and its aim."""

# Beyond this, at a > 3 or a < -2, the predictor is so far past the boundary that its second-order
# term says nothing about the step that will be taken.
MOST_SECOND_ORDER = 6.0


@lean_vector_kernel
def linearise(
    sign: float, near: Side, far: Side, q: Array, r: Array, v: Array, theta: Array, g: Array
) -> tuple[float, float]:
    """Fill theta and the predictor's g. Return the complementarity and v r - q v^2 / 2."""
    gap, lagrangian = 0.0, 0.0
    for i in range(len(r)):
        variance = q[i]
        if near is not None:
            variance += near[0][i] / near[1][i]
            gap += near[0][i] * near[1][i]
        if far is not None:
            variance += far[0][i] / far[1][i]
            gap += far[0][i] * far[1][i]
        theta[i], g[i] = variance, q[i] * v[i] - r[i]
        lagrangian += v[i] * (r[i] - 0.5 * q[i] * v[i])
    return gap, lagrangian


@lean_vector_kernel
def predict(sign: float, near: Side, far: Side, dv: Array) -> tuple[float, ...]:
    """The inverse primal and dual step limits, and the sums of p s (1, a, a^2)."""
    primal = dual = bits_of(0.0)
    gap, first, second = 0.0, 0.0, 0.0
    for i in range(len(dv)):
        if near is not None:
            a, product = sign * dv[i] / near[1][i], near[0][i] * near[1][i]
            primal, dual = max(primal, bits_of(1.0 - a)), max(dual, bits_of(a))
            gap, first, second = gap + product, first + product * a, second + product * a * a
        if far is not None:
            a, product = -sign * dv[i] / far[1][i], far[0][i] * far[1][i]
            primal, dual = max(primal, bits_of(1.0 - a)), max(dual, bits_of(a))
            gap, first, second = gap + product, first + product * a, second + product * a * a
    return from_bits(primal), from_bits(dual), gap, first, second


@lean_vector_part
def _aim(mu: float, part: float, slack: float, change: float) -> float:
    """Towards mu, with Mehrotra's second-order term from the predictor's `change` of v."""
    inverse = 1.0 / slack
    a = change * inverse
    return mu * inverse + part * min(a * (a - 1.0), MOST_SECOND_ORDER)


@lean_vector_kernel
def correct(sign: float, near: Side, far: Side, mu: float, dv: Array, g: Array) -> None:
    for i in range(len(dv)):
        change, total = sign * dv[i], 0.0
        if near is not None:
            near[2][i] = _aim(mu, near[0][i], near[1][i], change)
            total += near[2][i]
        if far is not None:
            far[2][i] = _aim(mu, far[0][i], far[1][i], -change)
            total -= far[2][i]
        g[i] += sign * total


@lean_vector_kernel
def limits(sign: float, near: Side, far: Side, dv: Array) -> tuple[float, float]:
    """The inverses of the longest primal and dual steps that keep both sides positive."""
    primal = dual = bits_of(0.0)
    for i in range(len(dv)):
        if near is not None:
            a = sign * dv[i] / near[1][i]
            primal = max(primal, bits_of(1.0 - a - near[2][i] / near[0][i]))
            dual = max(dual, bits_of(a))
        if far is not None:
            a = -sign * dv[i] / far[1][i]
            primal = max(primal, bits_of(1.0 - a - far[2][i] / far[0][i]))
            dual = max(dual, bits_of(a))
    return from_bits(primal), from_bits(dual)


@lean_vector_kernel
def advance(
    sign: float, near: Side, far: Side, primal: float, dual: float,
    theta: Array, g: Array, dv: Array, r: Array, v: Array,
) -> None:  # fmt: skip
    for i in range(len(r)):
        change = sign * dv[i]
        if near is not None:
            part, slack = near[0][i], near[1][i]
            near[0][i] = part + primal * (near[2][i] + part * (change / slack - 1.0))
            near[1][i] = slack - dual * change
        if far is not None:
            part, slack = far[0][i], far[1][i]
            far[0][i] = part + primal * (far[2][i] - part * (change / slack + 1.0))
            far[1][i] = slack + dual * change
        r[i] += primal * (g[i] + theta[i] * dv[i])
        v[i] += dual * dv[i]


@lean_vector_kernel
def move(primal: float, dual: float, dx: Array, x: Array, pull: Array) -> None:
    """Take the step in the columns, and leave in dx how far they went."""
    for j in range(len(x)):
        dx[j] *= primal
        x[j] += dx[j]
        pull[j] *= 1.0 - dual


@lean_vector_kernel
def add_squares(columns: Array, a: Array, q: Array, values: Array, out: Array) -> None:
    """out += A' (values / q), for rows that are squares of single unknowns."""
    for i in range(len(a)):
        out[np.uint64(columns[i])] += a[i] * values[i] / q[i]


@lean_vector_kernel
def advance_squares(columns: Array, a: Array, q: Array, dx: Array, r: Array, v: Array) -> float:
    """Step rows that are squares of single unknowns, and return the sum of v r - q v^2 / 2."""
    lagrangian = 0.0
    for i in range(len(r)):
        change = a[i] * dx[np.uint64(columns[i])]
        r[i] += change
        v[i] += change / q[i]
        lagrangian += v[i] * (r[i] - 0.5 * q[i] * v[i])
    return lagrangian
