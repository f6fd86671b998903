"""The interior point rule for groups of rows under a 2-norm, with Nesterov-Todd scaling.

For weight * |r|, the primal point P = (t, u) and the dual point D = (weight, -v) lie in the
second-order cone, and u tends to r. The scaling has W D = W^-1 P and W^2 = eta^2 (2 w w' - J),
where J = diag(1, -1, ..., -1). The step is dP = aim - P + W^2 (0, dv).

For the constraint |r| <= t the weight moves too, by minus `head`, which is None for a penalty.

Arrays have a row for each group. P, w and aim have one more column than v.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

State = tuple[Array, Array, Array, Array, Array, Array, Array]
"""weight, v, P, w, eta^2, aim, dP."""


@kernel
def linearise(state: State) -> float:
    """Find the scaling, clear the aim, and return the complementarity."""
    weight, v, point, w, eta2, aim, _ = state
    total = 0.0
    for i in range(len(v)):
        uu, vv, uv = 0.0, 0.0, 0.0
        for k in range(v.shape[1]):
            uu, vv = uu + point[i, k + 1] ** 2, vv + v[i, k] ** 2
            uv += point[i, k + 1] * v[i, k]
        primal, dual = np.sqrt(point[i, 0] ** 2 - uu), np.sqrt(weight[i] ** 2 - vv)
        gap = point[i, 0] * weight[i] - uv
        scale = 1.0 / np.sqrt(2.0 + 2.0 * gap / (primal * dual))
        of_primal, of_dual = scale / primal, scale / dual
        w[i, 0] = point[i, 0] * of_primal + weight[i] * of_dual
        for k in range(v.shape[1]):
            w[i, k + 1] = point[i, k + 1] * of_primal + v[i, k] * of_dual
        eta2[i] = primal / dual
        total += gap
    aim[:] = 0.0
    return total


@kernel
def direction(state: State, dv: Array, head: Array | None) -> tuple[float, ...]:
    """Fill dP. Return the inverse primal and dual step limits, and dP.D, P.dD and dP.dD.

    With `head`, dv comes for the rows of `ConeBlock`'s Newton system, and is made the cone's own.
    """
    weight, v, point, w, eta2, aim, move = state
    primal, dual, by_primal, by_dual, by_both = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(v)):
        along = 0.0
        for k in range(v.shape[1]):
            along += 2.0 * w[i, k + 1] * dv[i, k]
        t, rise, shift = point[i, 0], 0.0, 0.0
        if head is not None:
            rise = -head[i]
            shift = rise / (2.0 * w[i, 0] ** 2 - 1.0)
        dt = move[i, 0] = aim[i, 0] - t + eta2[i] * (w[i, 0] * along - shift)
        pp, pd, dd = t * t, t * dt, dt * dt
        vv, vd, ee = weight[i] ** 2, weight[i] * rise, rise * rise
        by_primal += dt * weight[i]
        by_dual += t * rise
        by_both += dt * rise
        for k in range(v.shape[1]):
            u = point[i, k + 1]
            du = move[i, k + 1] = aim[i, k + 1] - u + eta2[i] * (dv[i, k] + w[i, k + 1] * along)
            if head is not None:
                dv[i, k] += 2.0 * w[i, 0] * shift * w[i, k + 1]
            pp, pd, dd = pp - u * u, pd - u * du, dd - du * du
            vv, vd, ee = vv - v[i, k] ** 2, vd - v[i, k] * dv[i, k], ee - dv[i, k] ** 2
            by_primal -= du * v[i, k]
            by_dual -= u * dv[i, k]
            by_both -= du * dv[i, k]
        primal, dual = max(primal, _exit_rate(pp, pd, dd)), max(dual, _exit_rate(vv, vd, ee))
    return primal, dual, by_primal, by_dual, by_both


@kernel
def _exit_rate(c: float, b: float, a: float) -> float:
    """The inverse of the first step at which c + 2 b step + a step^2 reaches zero."""
    return (np.sqrt(max(b * b - a * c, 0.0)) - b) / c


@kernel
def correct(state: State, mu: float, dv: Array, head: Array | None) -> None:
    """aim = W (lambda \\ (mu e - (W^-1 dP) o (W dD))), where lambda = W D."""
    weight, v, _, w, _, aim, move = state
    size = w.shape[1]
    scaled, a, b = np.empty(size), np.empty(size), np.empty(size)
    for i in range(len(v)):
        damp = 1.0 / (1.0 + w[i, 0])
        wv, wp, wd = 0.0, 0.0, 0.0
        for k in range(1, size):
            wv, wp = wv + w[i, k] * v[i, k - 1], wp + w[i, k] * move[i, k]
            wd += w[i, k] * dv[i, k - 1]
        # eta cancels in the product of a and b, and between W and lambda, so it is left out.
        scaled[0], a[0], b[0] = w[i, 0] * weight[i] - wv, w[i, 0] * move[i, 0] - wp, -wd
        rise = 0.0 if head is None else -head[i]
        b[0] += w[i, 0] * rise
        for k in range(1, size):
            scaled[k] = (weight[i] - wv * damp) * w[i, k] - v[i, k - 1]
            a[k] = (wp * damp - move[i, 0]) * w[i, k] + move[i, k]
            b[k] = (rise - wd * damp) * w[i, k] - dv[i, k - 1]
        top, norm, cross = mu - a[0] * b[0], scaled[0] ** 2, 0.0
        for k in range(1, size):
            top -= a[k] * b[k]
            a[k] = -(a[0] * b[k] + b[0] * a[k])
            norm, cross = norm - scaled[k] ** 2, cross + scaled[k] * a[k]
        top, along = (scaled[0] * top - cross) / norm, 0.0
        for k in range(1, size):
            a[k] = (a[k] - top * scaled[k]) / scaled[0]
            along += w[i, k] * a[k]
        aim[i, 0] = w[i, 0] * top + along
        for k in range(1, size):
            aim[i, k] = a[k] + (top + along * damp) * w[i, k]
