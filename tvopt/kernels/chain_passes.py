"""The passes over all steps that an active-set method makes between its reduced problems.

The loss is half the sum of squares of sparse rows, each on one step's unknowns x[t]. `rows` is
(the first row of each step, the first entry of each row, slots, values, targets). `spans` holds
the start and stop of each chain: lam ties steps t and t + 1, and is zero at a chain's last step.
Indices are unsigned, which spares numba its test for negative ones.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel, lean_kernel

Rows = tuple[Array, Array, Array, Array, Array]
Point = tuple[Array, Array]
"""x, and the multipliers u of its differences."""

ROUNDING = 16 * np.finfo(float).eps
PATIENCE = 4  # Rounds without progress after which only rounding is left.


@kernel
def certify(
    rows: Rows, lam: Array, z: Array, x: Array, spans: Array, u: Array, tension: Array
) -> Array:
    """Return each chain's objective, duality gap, a size that counts as zero, and imbalance.

    The residuals are the dual point. They fix the multipliers u of the differences, as running
    sums of the gradient, and are scaled until every tension |u| / lam is at most one. The last sum
    has to vanish up to rounding; otherwise there is no bound.
    """
    first_row, first_entry, slots, values, targets = rows
    d = x.shape[1]
    results, total, size = np.empty((4, len(spans))), np.empty(d), np.empty(d)
    force = np.empty(d)
    for chain in range(len(spans)):
        start, stop = spans[chain, 0], spans[chain, 1]
        loss = penalty = work = energy = 0.0
        tightest = 1.0
        for a in range(d):
            total[a] = size[a] = force[a] = 0.0
        for t in range(start, stop):
            for row in range(first_row[t], first_row[t + 1]):
                residual, magnitude = -targets[row], abs(targets[row])
                for k in range(first_entry[row], first_entry[row + 1]):
                    part = values[k] * x[t, slots[k]]
                    residual += part
                    magnitude += abs(part)
                loss += 0.5 * residual**2
                energy += targets[row] ** 2
                for k in range(first_entry[row], first_entry[row + 1]):
                    total[slots[k]] += values[k] * residual
                    size[slots[k]] += abs(values[k]) * magnitude
            squares = 0.0
            for a in range(d):
                u[t, a] = total[a]
                squares += total[a] ** 2
                force[a] += abs(total[a])
            tension[t] = np.sqrt(squares) / lam[t] if lam[t] else 0.0
            tightest = max(tightest, tension[t])
            if z[t]:
                squares = 0.0
                for a in range(d):
                    jump = x[t + 1, a] - x[t, a]
                    squares += jump**2
                    work += total[a] * jump
                penalty += lam[t] * np.sqrt(squares)
        gap = (1 - 1 / tightest) ** 2 * loss + max(penalty - work / tightest, 0.0)
        results[3, chain] = 0.0
        for a in range(d):
            if total[a]:
                results[3, chain] = max(results[3, chain], abs(total[a]) / force[a])
            if not abs(total[a]) <= ROUNDING * size[a]:
                gap = np.inf
        results[0, chain] = loss + penalty
        results[1, chain] = min(gap, loss + penalty)  # Zero is always a bound.
        results[2, chain] = ROUNDING**1.5 * energy
    return results


@kernel
def running_sums(spans: Array, u: Array) -> None:
    """Add up each chain's rows in place. What is left at its end is spread over all its steps."""
    d = u.shape[1]
    whole, part, last = np.empty(d), np.empty(d), np.empty(d, np.int64)
    for chain in range(len(spans)):
        start, stop = spans[chain, 0], spans[chain, 1]
        for a in range(d):
            whole[a], part[a] = abs(u[start, a]) + 1e-300, 0.0
            last[a] = stop - 1
            while last[a] > start and not u[last[a], a]:
                last[a] -= 1
        for t in range(start + 1, stop):
            for a in range(d):
                u[t, a] += u[t - 1, a]
                whole[a] += abs(u[t, a])
        for a in range(d):
            whole[a] = u[stop - 1, a] / whole[a]
        for t in range(start, stop):
            for a in range(d):
                part[a] += abs(u[t, a])
                # From the last pull on the sum is zero: there, rounding has nothing to hide in.
                u[t, a] = u[t, a] - whole[a] * part[a] if t < last[a] else 0.0


@kernel
def working_set(z: Array, tension: Array, spans: Array, threshold: float, segments: Array) -> int:
    """Cut the chains into `segments`, and return how many there are.

    The present changes stay. Between each two, the step of highest tension joins if that is above
    `threshold` and above theirs. Its neighbours would add columns that are nearly the same.
    """
    count = 0
    for chain in range(len(spans)):
        start, stop = spans[chain, 0], spans[chain, 1]
        best, highest = -1, threshold
        for t in range(start, stop):
            if z[t] or t == stop - 1:
                if best >= 0 and highest > tension[t]:
                    segments[count, 0], segments[count, 1] = start, best + 1
                    start, count = best + 1, count + 1
                segments[count, 0], segments[count, 1] = start, t + 1
                start, count = t + 1, count + 1
                best, highest = -1, max(threshold, tension[t])
            elif tension[t] > highest or (best >= 0 and tension[t] == highest):
                best, highest = t, tension[t]
    return count


@kernel
def segment_hessians(rows: Rows, segments: Array, d: int) -> Array:
    """The Hessian of each segment's share of the loss."""
    first_row, first_entry, slots, values, _ = rows
    hessians = np.zeros((len(segments), d, d))
    for j in range(len(segments)):
        start, stop = segments[j, 0], segments[j, 1]
        hessian = hessians[j]
        for row in range(first_row[start], first_row[stop]):
            for k in range(first_entry[row], first_entry[row + 1]):
                for m in range(first_entry[row], k + 1):
                    hessian[slots[k], slots[m]] += values[k] * values[m]
        for a in range(d):
            for b in range(a):
                hessian[a, b] = hessian[b, a] = hessian[a, b] + hessian[b, a]
    return hessians


@kernel
def fill_segments(segments: Array, levels: Array, x: Array) -> None:
    for j in range(len(segments)):
        for t in range(segments[j, 0], segments[j, 1]):
            for a in range(x.shape[1]):
                x[t, a] = levels[j, a]


@lean_kernel
def keep_best(
    found: Array, going: Array, spans: Array, aim: float, point: Point,
    best: Array, best_point: Point, lowest: Array, idle: Array,
) -> int:  # fmt: skip
    """Record what `certify` found for the chains that are `going`, where it narrows their gap.

    Those that must go on are moved to the front of `going`, and their number is returned.
    """
    count = 0
    for k in range(len(going)):
        chain, objective, gap = going[k], found[0, k], found[1, k]
        progress = objective < (1 - 1e-13) * lowest[chain] or gap < 0.5 * best[1, chain]
        idle[chain] = 0 if progress else idle[chain] + 1
        if objective < lowest[chain]:
            lowest[chain] = objective
        if gap < best[1, chain]:
            for j in range(len(best)):
                best[j, chain] = found[j, k]
            (x, u), (best_x, best_u) = point, best_point
            for t in range(np.uint64(spans[chain, 0]), np.uint64(spans[chain, 1])):
                for a in range(np.uint64(x.shape[1])):
                    best_x[t, a], best_u[t, a] = x[t, a], u[t, a]
        if best[1, chain] > aim * max(best[0, chain], best[2, chain]) and idle[chain] < PATIENCE:
            going[count] = chain
            count += 1
    return count
