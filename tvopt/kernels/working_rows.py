"""Choose the rows that a barrier must see, by passes over all of them."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import bits_of, from_bits, lean_kernel, lean_vector_part
from tvopt.kernels.local_barrier import S, T
from tvopt.kernels.spline_pieces import at

NEAR = 1.5  # Times mu: the cost of its residual within which a point is in use.
TIGHTER = 0.2  # Of its neighbours' slack: how much less a row must have to come into use.
LEAST_SLACK = 0.3  # Of its neighbours', for a row that comes into use.


@lean_vector_part
def _nearest(places: Array, y: Array, x: Array, start: int, stop: int) -> Any:
    """The residuals nearest to zero on either side. Those of one sign are ordered by their bits."""
    above, below = np.uint64(2**63 - 1), np.int64(-1)
    for i in range(np.uint64(start), np.uint64(stop)):
        r = bits_of(x[np.uint64(places[i])] - y[i])
        above, below = min(above, np.uint64(r)), min(below, r)
    return from_bits(np.int64(above)), from_bits(below)


@lean_kernel
def choose_points(points: Any, cells: Array, mu: Array, x: Array, table: Array, out: Any) -> Any:
    """Keep the points that are near x or have passed it, and each cell's nearest on either side.

    Cell c stops at cells[c]. `out` is (pulls, is_recalled, forces, ids, recalled, their pulls): a
    point has a pull only while it is fixed, and is never fixed twice. The forces are the pulls on
    each place. Returns the lists' lengths, and the change in the fixed points' conjugates.
    """
    (places, y, lo, hi, q), (pulls, is_recalled, forces, ids, recalled, sides) = points, out
    count = added = start = 0
    change = 0.0
    for cell in range(len(cells)):
        stop, reach = cells[cell], NEAR * mu[cell]
        above, below = _nearest(places, y, x, start, stop)
        for i in range(np.uint64(start), np.uint64(stop)):
            place, pull, size = np.uint64(places[i]), pulls[i], min(-lo[i], hi[i])
            r, give = x[place] - y[i], at(q, np.int64(i))
            wanted = hi[i] if r > 0 else lo[i]
            is_far = ((abs(r) - give * abs(wanted)) * size > reach) & (r != above) & (r != below)
            if is_far & (pull == wanted):
                continue
            if pull:
                is_recalled[i], recalled[added], sides[added], added = True, i, pull, added + 1
                pulls[i], forces[place] = 0.0, forces[place] - pull
                change -= pull * (y[i] + give * pull / 2)
            elif is_far and not is_recalled[i] and NEAR * table[i, S if r > 0 else T] < size:
                pulls[i], forces[place] = wanted, forces[place] + wanted
                change += wanted * (y[i] + give * wanted / 2)
                continue
            ids[count], count = i, count + 1
        start = stop
    return count, added, change


@lean_vector_part
def _slack(values: Array, lo: Array, hi: Array, j: int) -> Any:
    return min(at(hi, j) - values[j], values[j] - at(lo, j))


@lean_vector_part
def _least_slack(values: Array, lo: Array, hi: Array, start: int, stop: int) -> float:
    least = 1e300
    if len(lo) == len(hi) == 1:
        for i in range(np.uint64(start), np.uint64(stop)):
            least = min(least, min(hi[0] - values[i], values[i] - lo[0]))
    else:
        for j in range(start, stop):
            least = min(least, _slack(values, lo, hi, j))
    return least


@lean_kernel
def choose_tight(limited: Any, runs: Any, in_use: Any, is_closing: bool, out: Any) -> Any:
    """Between two rows in use, add the one with the least slack if it has clearly less than they.

    `limited` is (values, lo, hi), in `runs` of (a length, how many at the end are no rows).
    `in_use` is (rows, their kind's lines of the table, the two columns with a slack). While it
    `is_closing`, only a broken row is added. `out` is (all rows, the new, their least slacks).
    Returns the number of the new, and whether any is broken.
    """
    (values, lo, hi), (length, tail), (ids, table, one, other) = limited, runs, in_use
    (merged, found, slacks), count, used, is_broken = out, 0, 0, False
    for start in range(0, len(values), length):
        end, slack, held = start + length - tail, np.inf, np.inf
        while start < end:
            stop, least, lesser = end, slack, held
            if used < len(ids) and ids[used] < end:
                stop = ids[used]
                held = min(table[stop, one], table[stop, other])
                slack = _slack(values, lo, hi, stop)
                least, lesser = min(least, slack), min(lesser, held)
            tightest = _least_slack(values, lo, hi, start, stop)
            is_tight = stop > start and tightest < least - TIGHTER * lesser
            if is_tight and (tightest < 0 or not is_closing):
                while start < stop - 1 and tightest < _slack(values, lo, hi, start):
                    start += 1
                merged[used + count] = found[count] = start
                slacks[count], count = LEAST_SLACK * lesser, count + 1
                is_broken |= tightest < 0
            if stop < end:
                merged[used + count], used = stop, used + 1
            start = stop + 1
    return count, is_broken
