"""The rows that the barrier sees, and how others come into use.

Ids number the points, then the bends, then the links between ordered chains. Out of use, a point
pulls with a fixed force (Portnoy and Koenker, 1997), a bend is zero, and a link is ignored. Only
points ever go out of use, and each just once, so the choice cannot go in circles.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels import local_barrier, working_rows
from tvopt.kernels.local_barrier import COLUMNS, M, S, T, V
from tvopt.solvers.chains.structure import frozen
from tvopt.solvers.spline_barrier.blocks import Blocks
from tvopt.solvers.spline_barrier.structure import OrderedChains

KNOT_MASS, LINK_MASS = 12.0, 3.0  # Such a row stands for its neighbours too.
TIGHTER = 0.2  # Of its neighbours' slack: how much less a row must have to come into use.
LEAST_SLACK = 0.3  # Of its neighbours', for a row that comes into use.
NO_LIMIT = 1e20  # Times a point's force: the upper limit of a link's multiplier.


class WorkingRows:
    def __init__(self, chains: OrderedChains, blocks: Blocks, level: float) -> None:
        self._chains, self._blocks, size, cell = chains, blocks, chains.composite.size, blocks.cell
        self._knot_mass, self._link_mass = KNOT_MASS * blocks.caution, LINK_MASS * blocks.caution
        self.places, y, self._lo, self._hi, self._q = chains.points
        self.y, self.sizes = frozen(y - level), np.minimum(-self._lo, self._hi)
        self._force, self._offsets = float(self.sizes.mean()), (len(y), len(y) + size)
        self.table = np.empty((len(y) + size + len(chains.pairs) * chains.length, COLUMNS))
        self.mu, self.is_closing = np.empty(blocks.count), False
        """While it is closing, a row would only unsettle the others, unless it is broken."""

        def every(stride: int, start: int, short: int, count: int) -> Array:
            positions = np.arange(start, chains.length - short, stride)
            return (np.arange(count)[:, None] * chains.length + positions).ravel()

        self.points = np.arange(len(y))
        self.knots = every(2 * cell, 2 * cell - 1, cell + 3, chains.count)
        self.links = every(cell, cell // 2, 0, len(chains.pairs))
        cells = every(cell, 0, 0, chains.count)
        self._cells = self.places.searchsorted(np.append(cells[1:], size))
        self._cell_blocks, self._lists = blocks.of(cells), np.empty((2, len(y)), int)
        self._is_recalled, self.pulls = np.zeros(len(y), bool), np.zeros(len(y))
        self.fixed, self.conjugates = np.zeros(size), 0.0
        """The pulls on each place, and what the fixed points cost less than `fixed . x`."""

    def listed(self) -> tuple[Array, Array]:
        """The ids in use, and their masses."""
        parts = self.points, self.knots + self._offsets[0], self.links + self._offsets[1]
        masses = np.repeat([1.0, self._knot_mass, self._link_mass], [len(part) for part in parts])
        return np.concatenate(parts), masses

    def begin(self, x: Array | None, v: Array, least: float) -> None:
        """Enter the first rows near x, if any, and v. A knot has the share `least` of its slack."""
        if x is None:
            self._enter_points(self.points, -self._lo > self._hi, self.sizes, -self.y)
            self._enter_knots(self.knots, v, 0.0, 1.0)
            self._enter_links(self.links, 0.0, np.zeros(len(self.links)))
            return
        r = x[self.places] - self.y
        self._enter_points(self.points, r > 0, self._slacks(self.points, r > 0, r)[0], r)
        self._enter_knots(self.knots, v, self._chains.bends_of(x, self.knots), least)
        excess = self._excess(x, self.links)
        self._enter_links(self.links, excess, excess)

    def choose_points(self, x: Array, ahead: Array) -> bool:
        """As the next two: change the rows in use, and say if the step has broken any other."""
        points, mu = (self.places, self.y, self._lo, self._hi, self._q), self.mu[self._cell_blocks]
        out = self.pulls, self._is_recalled, self.fixed, *self._lists
        count, added, change = working_rows.choose_points(
            points, self._cells, mu, x, self.table, out
        )
        self.points, new = self._lists[0, :count], self._lists[1, :added]
        self.conjugates += change
        places, y, is_high = self.places[new], self.y[new], self.table[new, V] > 0
        slacks, is_broken = self._slacks(new, is_high, x[places] - y)
        self._enter_points(new, is_high, slacks, ahead[places] - y)
        return is_broken

    def choose_knots(self, v: Array) -> bool:
        bends, lines = self._chains.bends, self.table.take(self.knots + self._offsets[0], 0)
        slacks = np.minimum(lines[:, S], lines[:, T])
        limited = v, *bends.limits_of_bends
        new, least, is_broken = self._tight(limited, len(bends.order), self.knots, slacks)
        lo, hi = self._limits(new)
        self._enter_knots(new, v, 0.0, least / np.minimum(-lo, hi))
        self.knots = np.sort(np.append(self.knots, new), kind="stable")
        return is_broken

    def choose_links(self, x: Array, ahead: Array) -> bool:
        chains = self._chains
        if not len(chains.pairs):
            return False
        rows, excess = x.reshape(chains.count, -1), np.empty(len(chains.pairs) * chains.length)
        for out, (below, above) in zip(excess.reshape(-1, chains.length), chains.pairs):
            np.subtract(rows[below], rows[above], out=out)
        limits = map(frozen, np.array([[-1e300], [0.0]]))
        slacks = self.table[self.links + self._offsets[1], M]
        new, least, is_broken = self._tight((excess, *limits), 0, self.links, slacks)
        self._enter_links(new, self._excess(ahead, new), np.maximum(np.abs(excess[new]), least), 0)
        self.links = np.sort(np.append(self.links, new), kind="stable")
        return is_broken

    def _tight(
        self, limited: tuple[Array, ...], tail: int, used: Array, slacks: Array
    ) -> tuple[Array, Array, bool]:
        """The rows to come into use, the least slack for each, and whether any is broken."""
        length, room = self._chains.length, len(used) + len(limited[0]) // self._chains.length
        out = np.empty(room, int), np.empty(room)
        count = working_rows.choose_tight(limited, length, tail, used, TIGHTER * slacks, out)
        new, (values, lo, hi) = out[0][:count], limited
        is_broken = (values[new] < lo.take(new, mode="clip")) | (
            values[new] > hi.take(new, mode="clip")
        )
        taken = is_broken if self.is_closing else slice(None)
        return new[taken], LEAST_SLACK / TIGHTER * out[1][:count][taken], bool(is_broken.any())

    def _limits(self, knots: Array) -> list[Array]:
        return [limit.take(knots, mode="clip") for limit in self._chains.bends.limits_of_bends]

    def _excess(self, x: Array, links: Array) -> Array:
        below, above = self._chains.linked(links)
        return x[below] - x[above]

    def _slacks(self, points: Array, is_high: Array, r: Array) -> tuple[Array, bool]:
        """The slacks that suit these residuals, and whether any is on the other side."""
        q = self._q.take(points, mode="clip")
        margins = np.where(is_high, r - q * self._hi[points], q * self._lo[points] - r)
        mu = self.mu[self._blocks.of(self.places[points])]
        return np.minimum(mu / np.abs(margins), self.sizes[points]), bool(np.any(margins < 0))

    def _enter_points(self, points: Array, is_high: Array, slacks: Array, r: Array) -> None:
        limits, q = (self._lo[points], self._hi[points]), self._q.take(points, mode="clip")
        self._enter(points, self.places[points], 1.0, *limits, is_high, slacks, r, q)

    def _enter_knots(
        self, knots: Array, v: Array, bends: Array | float, least: Array | float
    ) -> None:
        (lo, hi), v = self._limits(knots), v[knots]
        slacks = np.maximum(np.abs(np.minimum(hi - v, v - lo)), least * np.minimum(-lo, hi))
        numbers = lo, hi, hi - v < v - lo, np.minimum(slacks, (hi - lo) / 2), bends, 0.0
        self._enter(knots + self._offsets[0], knots, self._knot_mass, *numbers)

    def _enter_links(self, links: Array, r: Array | float, apart: Array, firm: float = 1) -> None:
        v = self._link_mass / (np.abs(apart) / self.mu[self._blocks.of(links)] + firm / self._force)
        numbers = 0.0, NO_LIMIT * self._force, False, v, r, 0.0
        self._enter(links + self._offsets[1], links, self._link_mass, *numbers)

    def _enter(self, ids: Array, places: Array, mass: float, *numbers: Array | float) -> None:
        """`numbers` are lo, hi, whether the slack is that to hi, the slack, r and q."""
        given = np.empty((len(numbers), len(ids)))
        for row, values in zip(given, numbers):
            row[:] = values
        local_barrier.enter(self.table, ids, self._blocks.of(places), given, mass * self.mu)
