"""Put rows that come into use on the central path. `local_barrier` has the notation.

A `path` is (table, mu, cut), with a mu for each block of the `cut`. A `kind` of rows is (the id of
the first, their mass).
"""

from typing import Any

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_kernel, lean_part
from tvopt.kernels.local_barrier import BLOCK, M, P, Q, R, S, T, V
from tvopt.kernels.spline_pieces import at

NO_LIMIT = 1e20  # Times a point's force: the upper limit of a link's multiplier.


@lean_part
def block_of(cut: tuple[int, int, int], place: Any) -> Any:
    """`cut` is a chain's length, a block's, and the blocks from one chain's first to the next's."""
    length, width, stride = cut
    chain = place // length
    return (place - chain * length) // width + stride * chain


@lean_part
def linked(pairs: Array, length: int, link: int) -> tuple[int, int]:
    """The places that a link holds below, and above."""
    pair = link // length
    return link + (pairs[pair, 0] - pair) * length, link + (pairs[pair, 1] - pair) * length


@lean_part
def _centre(table: Array, i: int, product: float, lo: float, hi: float, slack: float) -> None:
    """A positive `slack` is that to hi, and a negative one that to lo."""
    near, far = abs(slack), hi - lo - abs(slack)
    s, t = (near, far) if slack > 0 else (far, near)
    table[i, S], table[i, T], table[i, V] = s, t, (hi if slack > 0 else lo) - slack
    table[i, P], table[i, M] = product / s, product / t


@lean_kernel
def enter_points(
    path: Any, points: Any, ids: Array, sides: Array, softness: float, x: Array, ahead: Array
) -> bool:
    """With `softness` times the slacks that suit x. Returns whether any is on its other side."""
    (table, mu, cut), (places, y, lo, hi, q), is_broken = path, points, False
    for k in range(len(ids)):
        i = ids[k]
        block, sign, give = block_of(cut, places[i]), 1.0 if sides[k] > 0 else -1.0, at(q, i)
        margin = sign * (x[places[i]] - y[i] - give * (hi[i] if sign > 0 else lo[i]))
        slack = min(-lo[i], hi[i], softness * mu[block] / abs(margin))
        _centre(table, i, mu[block], lo[i], hi[i], sign * slack)
        table[i, R], table[i, Q], table[i, BLOCK] = ahead[places[i]] - y[i], give, block
        is_broken |= margin < 0
    return is_broken


@lean_kernel
def enter_knots(path: Any, kind: Any, limited: Any, knots: Array, least: Array, r: Array) -> None:
    """`limited` is (v, lo, hi) for all bends. Each knot keeps its v, but for its `least` slack."""
    (table, mu, cut), (first, mass), (v, lows, highs) = path, kind, limited
    for k in range(len(knots)):
        j = knots[k]
        i, block, lo, hi = first + j, block_of(cut, j), at(lows, j), at(highs, j)
        slack = min(max(abs(min(hi - v[j], v[j] - lo)), least[k]), (hi - lo) / 2)
        _centre(table, i, mass * mu[block], lo, hi, slack if hi - v[j] < v[j] - lo else -slack)
        table[i, R], table[i, Q], table[i, BLOCK] = at(r, k), 0.0, block


@lean_kernel
def enter_links(
    path: Any, kind: Any, pairs: Array, links: Array, least: Array,
    force: float, firmness: float, x: Array, ahead: Array,
) -> None:  # fmt: skip
    """As if the chains were apart by `least` or more. With `firmness` 1, v stays below `force`."""
    (table, mu, cut), (first, mass) = path, kind
    for k in range(len(links)):
        i, block = first + links[k], block_of(cut, links[k])
        below, above = linked(pairs, cut[0], links[k])
        v = mass / (max(abs(x[below] - x[above]), at(least, k)) / mu[block] + firmness / force)
        _centre(table, i, mass * mu[block], 0.0, NO_LIMIT * force, -v)
        table[i, R], table[i, Q], table[i, BLOCK] = ahead[below] - ahead[above], 0.0, block
