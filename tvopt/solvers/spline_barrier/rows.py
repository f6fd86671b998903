"""The rows that the barrier sees, and how others come into use.

Ids number the points, then the bends, then the links between ordered chains. Out of use, a point
pulls with a fixed force (Portnoy and Koenker, 1997), a bend is zero, and a link is ignored. Only
points ever go out of use, and each just once, so the choice cannot go in circles.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.kernels import entering_rows, working_rows
from tvopt.kernels.local_barrier import COLUMNS, M, S, T
from tvopt.solvers.chains.structure import frozen
from tvopt.solvers.spline_barrier.blocks import Blocks
from tvopt.solvers.spline_barrier.structure import OrderedChains

KNOT_MASS, LINK_MASS = 12.0, 3.0  # Such a row stands for its neighbours too.
NONE = np.zeros(1)  # For all rows alike.
APART = frozen(np.array([-1e300])), frozen(np.zeros(1))  # The limits of a link's excess.


class WorkingRows:
    def __init__(self, chains: OrderedChains, blocks: Blocks, level: float) -> None:
        self._chains, self.cut, size, cell = chains, blocks.cut, chains.composite.size, blocks.cell
        self.places, y, lo, hi, q = chains.points
        self.y, self.sizes = frozen(y - level), np.minimum(-lo, hi)
        self._points, self._force = (self.places, self.y, lo, hi, q), float(self.sizes.mean())
        self._of_knots = len(y), KNOT_MASS * blocks.caution
        self._of_links = len(y) + size, LINK_MASS * blocks.caution
        self.table = np.empty((len(y) + size + len(chains.pairs) * chains.length, COLUMNS))
        self.mu, self.is_closing = np.empty(blocks.count), False
        """While it is closing, a row would only unsettle the others, unless it is broken."""

        self._path = self.table, self.mu, self.cut
        self._excess = np.empty((len(chains.pairs), chains.length))

        def every(stride: int, start: int, short: int, count: int) -> Array:
            positions = np.arange(start, chains.length - short, stride)
            return (np.arange(count)[:, None] * chains.length + positions).ravel()

        self.points: Array = np.arange(len(y))
        self.knots = every(2 * cell, 2 * cell - 1, cell + 3, chains.count)
        self.links = every(cell, cell // 2, 0, len(chains.pairs))
        cells = every(cell, 0, 0, chains.count)
        self._cells = self.places.searchsorted(np.append(cells[1:], size))
        self._cell_blocks = blocks.of(cells)
        self._lists = np.empty(len(y), int), np.empty(len(y), int), np.empty(len(y))
        self._is_recalled, self.pulls = np.zeros(len(y), bool), np.zeros(len(y))
        self.fixed, self.conjugates = chains.forces.copy(), 0.0
        """The pulls on each place, and what the fixed points cost less than `fixed . x`."""

    def listed(self) -> tuple[Array, Array]:
        """The ids in use, and their masses."""
        (of_knots, knot_mass), (of_links, link_mass) = self._of_knots, self._of_links
        parts = self.points, self.knots + of_knots, self.links + of_links
        masses = np.array([1.0, knot_mass, link_mass]).repeat([len(part) for part in parts])
        return np.concatenate(parts), masses

    def begin(self, x: Array, v: Array, least: float, is_cold: bool) -> None:
        """Enter the first rows near x and v. A knot has the share `least` of its slack."""
        chains, (_, _, lo, hi, _) = self._chains, self._points
        self.conjugates = float(inner(self.fixed, x))
        sides = -lo - hi if is_cold else x[self.places] - self.y
        softness = np.inf if is_cold else 1.0
        entering_rows.enter_points(self._path, self._points, self.points, sides, softness, x, x)
        lo, hi = (limit.take(self.knots, mode="clip") for limit in chains.bends.limits_of_bends)
        self._enter_knots(
            self.knots, v, least * np.minimum(-lo, hi), chains.bends_of(x, self.knots)
        )
        if len(self.links):
            self._enter_links(self.links, NONE, 1.0, x, x)

    def choose_points(self, x: Array, ahead: Array) -> bool:
        """As the next two: change the rows in use, and say if the step has broken any other."""
        mu, (kept, recalled, sides) = self.mu[self._cell_blocks], self._lists
        out = self.pulls, self._is_recalled, self.fixed, kept, recalled, sides
        count, added, change = working_rows.choose_points(
            self._points, self._cells, mu, x, self.table, out
        )
        self.points, new = kept[:count], recalled[:added]
        self.conjugates += change
        return bool(entering_rows.enter_points(self._path, self._points, new, sides, 1.0, x, ahead))

    def choose_knots(self, v: Array) -> bool:
        bends, in_use = self._chains.bends, (self.knots, self.table[self._of_knots[0] :], S, T)
        limited = v, *bends.limits_of_bends
        self.knots, new, least, is_broken = self._tight(limited, len(bends.order), in_use)
        self._enter_knots(new, v, least, NONE)
        return is_broken

    def choose_links(self, x: Array, ahead: Array) -> bool:
        chains, in_use = self._chains, (self.links, self.table[self._of_links[0] :], M, M)
        if not len(chains.pairs):
            return False
        rows = x.reshape(chains.count, -1)
        for out, (below, above) in zip(self._excess, chains.pairs.tolist()):
            np.subtract(rows[below], rows[above], out=out)
        self.links, new, least, is_broken = self._tight((self._excess.ravel(), *APART), 0, in_use)
        self._enter_links(new, least, 0.0, x, ahead)
        return is_broken

    def _tight(
        self, limited: tuple[Array, ...], tail: int, in_use: tuple[Any, ...]
    ) -> tuple[Array, Array, Array, bool]:
        """All rows in use, the new ones, the least slack for each, and whether any is broken."""
        length, used = self._chains.length, len(in_use[0])
        room = used + len(limited[0]) // length
        rows, new, least = out = np.empty(used + room, int), np.empty(room, int), np.empty(room)
        count, is_broken = working_rows.choose_tight(
            limited, (length, tail), in_use, bool(self.is_closing), out
        )
        return rows[: used + count], new[:count], least, is_broken

    def _enter_knots(self, knots: Array, v: Array, least: Array, bends: Array) -> None:
        limited = v, *self._chains.bends.limits_of_bends
        entering_rows.enter_knots(self._path, self._of_knots, limited, knots, least, bends)

    def _enter_links(self, links: Array, least: Array, firmness: float, *points: Array) -> None:
        given = self._of_links, self._chains.pairs, links, least, self._force, firmness
        entering_rows.enter_links(self._path, *given, *points)
