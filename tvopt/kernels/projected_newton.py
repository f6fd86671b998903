"""Projected Newton for a chain of quadratics that are tied by the 2-norms of their differences.

Since lam |d| is the least over z >= 0 of |d|^2 / 2z + lam^2 z / 2, the chain's optimum is that of

    F(z) = min over x of  sum q_j(x_j) + |x_j+1 - x_j|^2 / 2 z_j + lam_j^2 z_j / 2,

the dual of its dual (Wytock 2014). With u_j = (x_j+1 - x_j) / z_j, the gradient of F is
(lam^2 - |u|^2) / 2. Its Hessian is dense, but a Newton step is one more block-tridiagonal solve.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

NULL_PIVOT = 1e-13  # Of its diagonal entry. A smaller pivot is the rounding of a zero.
LEAST_DAMPING, MOST_DAMPING = 1e-11, 1e6
MOST_STEPS, MOST_PINNINGS, MOST_HALVINGS = 40, 6, 3
FORCING, CONVERGED = 0.03, 1e-12


@kernel
def _cholesky(matrix: Array, null_pivot: float) -> int:
    """Factor in place and return the rank. A null pivot leaves a column of zeros."""
    d, rank = len(matrix), 0
    for j in range(d):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] ** 2
        root = np.sqrt(pivot) if pivot > null_pivot * abs(matrix[j, j]) else 0.0
        rank += root > 0
        matrix[j, j] = root
        for i in range(j + 1, d):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry / root if root else 0.0
    return rank


@kernel
def _substitute(factor: Array, rows: Array) -> None:
    """Solve in place, for each row of `rows` as a right-hand side."""
    d = len(factor)
    for i in range(d):
        inverse = 1 / factor[i, i] if factor[i, i] else 0.0
        for r in range(len(rows)):
            entry = rows[r, i]
            for k in range(i):
                entry -= factor[i, k] * rows[r, k]
            rows[r, i] = entry * inverse
    for i in range(d - 1, -1, -1):
        inverse = 1 / factor[i, i] if factor[i, i] else 0.0
        for r in range(len(rows)):
            entry = rows[r, i]
            for k in range(i + 1, d):
                entry -= factor[k, i] * rows[r, k]
            rows[r, i] = entry * inverse


@kernel
def _shorten(factor: Array, x: Array) -> None:
    """Project x onto the range of a singular factor: the shortest of the equally good solutions."""
    d = len(x)
    basis, projection = np.zeros((d, d)), np.zeros(d)
    for j in range(d):
        if not factor[j, j]:
            continue
        for i in range(j, d):
            basis[j, i] = factor[i, j]
        for k in range(j):
            along = _dot(basis[j], basis[k]) / (_dot(basis[k], basis[k]) or 1.0)
            for i in range(d):
                basis[j, i] -= along * basis[k, i]
        along = _dot(basis[j], x) / _dot(basis[j], basis[j])
        for i in range(d):
            projection[i] += along * basis[j, i]
    for i in range(d):
        x[i] = projection[i]


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _sweep(
    hessians: Array,
    gradient: Array,
    z: Array,
    directions: Array,
    slopes: Array,
    stiffness: Array,
    slides: Array,
    costs: Array,
    x: Array,
    u: Array,
) -> None:
    """Minimise gradient'x_last + sum x'Hx/2 + z|u|^2/2, with x_j+1 - x_j = z u + slide direction.

    A slide is given where its stiffness is zero. Elsewhere it is found too, at the price
    slope * slide + stiffness * slide^2 / 2. Block elimination in Riccati's form divides by neither
    z nor H, so both may be singular. costs[j] holds the matrix and, as a last row, the vector of
    the quadratic that everything up to j leaves on x_j + z_j u_j.
    """
    last, d = len(x) - 1, x.shape[1]
    carried, factor = np.zeros((d + 1, d)), np.empty((d, d))
    pulls = np.empty((last, d + 1))
    for j in range(last + 1):
        cost = costs[j]
        for a in range(d):
            cost[d, a] = carried[d, a] + (gradient[a] if j == last else 0.0)
            for b in range(d):
                cost[a, b] = carried[a, b] + hessians[j, a, b]
        if j == last:
            break
        if z[j] > 0:
            for a in range(d):
                for b in range(a + 1):
                    factor[a, b] = z[j] * cost[a, b] + (a == b)
            _cholesky(factor, 0.0)
            _substitute(factor, cost)
        for a in range(d):
            for b in range(a):
                cost[a, b] = cost[b, a] = 0.5 * (cost[a, b] + cost[b, a])
        curvature = 0.0
        for a in range(d + 1):
            pull = 0.0
            for b in range(d):
                pull += cost[a, b] * directions[j, b]
            pulls[j, a] = pull
            curvature += pull * directions[j, a] if a < d else 0.0
        # The slide is give * (pull . x_j+1) + slides[j].
        give = 1 / (max(curvature, 0.0) + stiffness[j]) if stiffness[j] else 0.0
        if give:
            slides[j] = give * (pulls[j, d] - slopes[j])
        pulls[j, d] = give
        for a in range(d):
            carried[d, a] = cost[d, a] - slides[j] * pulls[j, a]
            for b in range(d):
                carried[a, b] = cost[a, b] - give * pulls[j, a] * pulls[j, b]

    for a in range(d):
        x[last, a] = -costs[last, d, a]
        for b in range(a + 1):
            factor[a, b] = costs[last, a, b]
    rank = _cholesky(factor, NULL_PIVOT)
    _substitute(factor, x[last:])
    if rank < d:
        _shorten(factor, x[last])

    for j in range(last - 1, -1, -1):
        for a in range(d):
            slides[j] += pulls[j, d] * pulls[j, a] * x[j + 1, a]
        for a in range(d):
            x[j, a] = x[j + 1, a] - slides[j] * directions[j, a]
        for a in range(d):
            u[j, a] = costs[j, d, a]
            for b in range(d):
                u[j, a] += costs[j, a, b] * x[j, b]
        for a in range(d):
            x[j, a] -= z[j] * u[j, a]


@kernel
def _respond(
    hessians: Array, sums: Array, x: Array, z: Array, costs: Array, move: Array, u: Array
) -> None:
    """The best move from x for this z, and its u. Solving for corrections refines them too."""
    links, d = u.shape
    misfit, slides, given = np.empty((links, d)), np.empty(links), np.zeros(links)
    for j in range(links):
        slides[j] = 1.0
        for a in range(d):
            misfit[j, a] = z[j] * sums[j, a] - (x[j + 1, a] - x[j, a])
    _sweep(hessians, sums[links], z, misfit, given, given, slides, costs, move, u)
    for j in range(links):
        for a in range(d):
            u[j, a] += sums[j, a]


@kernel
def _minimise(hessians: Array, sums: Array, lam: Array, z: Array, x: Array) -> None:
    """Damped steps on one chain, until its optimality conditions are much nearer than before."""
    links, d = len(x) - 1, x.shape[1]
    costs, flat = np.empty((links + 1, d + 1, d)), np.zeros(d)
    move, trial_move = np.empty((links + 1, d)), np.empty((links + 1, d))
    u, trial_u = np.empty((links, d)), np.empty((links, d))
    slopes, stiffness, curvatures = np.empty(links), np.empty(links), np.empty(links)
    step, trial = np.empty(links), np.empty(links)

    _respond(hessians, sums, x, z, costs, move, u)
    damping, wanted, accepted = 1e-6, 0.0, True
    for _ in range(MOST_STEPS):
        error = 0.0
        for j in range(links):
            norm = np.sqrt(_dot(u[j], u[j]))
            error = max(error, (abs(norm - lam[j]) if z[j] else norm - lam[j]) / lam[j])
            slopes[j] = 0.5 * (lam[j] - norm) * (lam[j] + norm)
            if accepted:
                curvatures[j] = 0.0
                for a in range(d):
                    curvatures[j] += u[j, a] * _dot(costs[j, a], u[j])
                # 1/|u| is nearly linear in z, so Newton on it goes much further from afar.
                if norm > lam[j]:
                    slopes[j] = norm**2 * (lam[j] - norm) / lam[j]
            free = curvatures[j] > 0 and (z[j] > 0 or slopes[j] < 0)
            stiffness[j] = damping * curvatures[j] if free else 0.0
            step[j] = -z[j]
        wanted = wanted or max(FORCING * min(error, 1.0), CONVERGED)
        if error <= wanted or damping > MOST_DAMPING:
            break

        # Pin at zero whatever the step would make negative, and let the others answer to that.
        for _ in range(MOST_PINNINGS):
            _sweep(hessians, flat, z, u, slopes, stiffness, step, costs, trial_move, trial_u)
            feasible = True
            for j in range(links):
                if step[j] < -z[j]:
                    step[j], stiffness[j], feasible = -z[j], 0.0, False
            if feasible:
                break

        descent, length, accepted = 0.0, 1.0, False
        for j in range(links):
            descent += step[j] * (lam[j] ** 2 - _dot(u[j], u[j]))
        for _ in range(MOST_HALVINGS if descent < 0 else 0):
            for j in range(links):
                trial[j] = z[j] + length * step[j]
            _respond(hessians, sums, x, trial, costs, trial_move, trial_u)
            # Exactly 2 (F(trial) - F(z)) / length, with no difference of large numbers.
            change = 0.0
            for j in range(links):
                change += step[j] * (lam[j] ** 2 - _dot(u[j], trial_u[j]))
            accepted = change <= 1e-2 * descent
            if accepted:
                break
            length *= 0.4
        if accepted:
            move, trial_move, u, trial_u = trial_move, move, trial_u, u
            for j in range(links):
                z[j] = trial[j]
        if accepted and length == 1:
            damping = max(damping / 10, LEAST_DAMPING)
        else:
            damping *= 3 if accepted else 30

    for j in range(links, -1, -1):
        for a in range(d):
            x[j, a] = x[j + 1, a] if j < links and not z[j] else x[j, a] + move[j, a]


@kernel
def minimise_chains(hessians: Array, sums: Array, lam: Array, z: Array, x: Array) -> None:
    """Improve z and x in place.

    `sums` are the running sums of the quadratics' gradients at x, from the start of each chain.
    lam[j] ties x[j] to x[j + 1], and a zero ends a chain. No chain's result depends on another's.
    """
    start = 0
    for end in range(len(x)):
        if not lam[end]:
            span = slice(start, end + 1)
            _minimise(hessians[span], sums[span], lam[span], z[span], x[span])
            start = end + 1
