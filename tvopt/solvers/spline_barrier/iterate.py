"""A primal-dual barrier on the rows that matter, which are chosen anew after every step.

Ids number the points, then the bends, then the links between ordered chains. A point that is not
in use pulls with a fixed force, a bend that is not in use is zero, and such a link is ignored.
"""

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.kernels import local_barrier, working_rows
from tvopt.kernels.local_barrier import BLOCK, COLUMNS, M, P, Q, R, S, T, V
from tvopt.solvers.chains.structure import frozen
from tvopt.solvers.spline_barrier.space import SplineSpace
from tvopt.solvers.spline_barrier.structure import OrderedChains

CELL = 2.0  # In spans. The first knots are two cells apart.
CELLS_IN_BLOCK = 4
KNOT_MASS, LINK_MASS = 10.0, 3.0  # Each stands for its neighbours too.
FIRST_MU = 4.0  # Times the typical cost of a residual.
CENTRING, BOUNDARY = 0.3, 0.95
FADING = 1.5  # From one block to the next, of mu and of the steps' lengths.
JAMMED, MOST_RELIEF = 0.2, 10.0  # After a shorter step, mu aims higher by up to this factor.
TIGHTER = 0.2  # Of its neighbours' slack: by how much less a row must have to come into use.
NO_LIMIT = 1e20  # Times the first multiplier of a link.
LEAST_SLACK = 0.3


class SplineIterate:
    def __init__(self, chains: OrderedChains) -> None:
        self.chains, size, length = chains, chains.composite.size, chains.length
        places, y, lo, hi, q = chains.points
        self._cell = cell = int(np.clip(CELL * chains.span, 2, length // 8))
        self._blocks = 1 if len(chains.pairs) else chains.count, -(-length // (cell * CELLS_IN_BLOCK))
        cells = _every(cell, 0, length, chains.count, length)
        self._cells = places.searchsorted(np.append(cells[1:], size))
        self._cell_blocks = self._block_of(cells)

        self._offsets = len(y), len(y) + size
        self.table = np.empty((len(y) + size + len(chains.pairs) * length, COLUMNS))
        self.points, self._is_recalled = np.arange(len(y)), np.zeros(len(y), bool)
        self.pulls, self._conjugates = np.zeros(len(y)), 0.0
        self.knots = _every(2 * cell, 2 * cell - 1, length - cell - 3, chains.count, length)
        self.links = _every(cell, cell // 2, length, len(chains.pairs), length)
        self.fixed, self.v = np.zeros((2, size))
        self._lists = np.empty((2, len(y)), int)
        self._force = float(np.minimum(-lo, hi).mean())

        self.level = float(np.median(y[:: 1 + len(y) // 1000]))
        self._data = places, frozen(y - self.level), lo, hi, q
        self.x, self.ahead = np.zeros((2, size))
        """Less the level: the iterate, and where full steps would have led."""

        self.count, self.gap, self.objective, self.is_feasible = 0, np.inf, np.inf, False
        self._lengths = np.ones((2, np.prod(self._blocks)))
        self._start()

    def _block_of(self, places: Array) -> Array:
        chain, position = np.divmod(places, self.chains.length)
        block = position // (self._cell * CELLS_IN_BLOCK)
        return block + self._blocks[1] * chain if self._blocks[0] > 1 else block

    def _faded(self, values: Array) -> Array:
        """The least that are no smaller, and change by at most FADING from block to block."""
        slope = np.log(FADING) * np.arange(self._blocks[1])
        logs = np.log(values).reshape(-1, self._blocks[1])
        logs = np.maximum.accumulate(logs + slope, axis=1) - 2 * slope
        logs = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1] + slope
        return np.exp(logs).reshape(values.shape)

    def _limits(self, knots: Array) -> list[Array]:
        return [limit.take(knots, mode="clip") for limit in self.chains.bends.limits_of_bends]

    def _enter(self, ids: Array, places: Array, mass: float, *numbers: Array | float) -> None:
        """Put rows on the central path. `numbers` are their s, t, v, r and q."""
        lines, blocks = np.empty((len(ids), COLUMNS)), self._block_of(places)
        for column, values in zip((S, T, V, R, Q, BLOCK), (*numbers, blocks)):
            lines[:, column] = values
        product = mass * self.mu[blocks]
        lines[:, P], lines[:, M] = product / lines[:, S], product / lines[:, T]
        self.table[ids] = lines

    def _enter_knots(self, knots: Array, slack: Array) -> None:
        lo, hi = self._limits(knots)
        is_high, other = hi - self.v[knots] < self.v[knots] - lo, hi - lo - slack
        s, t = np.where(is_high, slack, other), np.where(is_high, other, slack)
        v = np.where(is_high, hi - slack, lo + slack)
        self._enter(knots + self._offsets[0], knots, KNOT_MASS, s, t, v, 0.0, 0.0)

    def _enter_links(self, links: Array, v: Array | float) -> None:
        pair, position = np.divmod(links, self.chains.length)
        below, above = self.chains.pairs[pair].T * self.chains.length + position
        numbers = NO_LIMIT * self._force, v, v, self.ahead[below] - self.ahead[above], 0.0
        self._enter(links + self._offsets[1], position, LINK_MASS, *numbers)

    def _start(self) -> None:
        """With multipliers of zero, and a mu that suits the residuals of a smooth fit."""
        places, y, lo, hi, q = self._data
        sizes = np.minimum(-lo, hi)
        rough = float(np.mean(sizes * np.abs(y)))
        self.mu = np.full(self._lengths.shape[1], rough)
        self._enter(self.points, places, 1.0, hi, -lo, 0.0, -y, q)
        self._enter_knots(self.knots, np.minimum(*np.abs(self._limits(self.knots))))
        self._enter_links(self.links, LINK_MASS * self._force)
        self.settle()
        misses = self.predict()[0][2][: len(y)] - y
        shrink = FIRST_MU * float(np.mean(sizes * np.abs(misses))) / rough
        self.mu *= shrink
        self.table[: len(y), P : M + 1] *= shrink
        self.table[self.ids[len(y) :], P : M + 1] *= shrink

    def settle(self) -> None:
        """Form the space of the rows now in use."""
        parts = self.points, self.knots + self._offsets[0], self.links + self._offsets[1]
        self.ids = np.concatenate(parts)
        self._masses = np.repeat([1.0, KNOT_MASS, LINK_MASS], [len(part) for part in parts])
        places = self._data[0][self.points]
        self.space = SplineSpace(self.chains, self.knots, places, self.links)
        self._pushed = self.space.project(self.fixed)

    def predict(self) -> tuple[Array, Array, Array]:
        weights, loads, dr = np.empty((3, len(self.ids)))
        local_barrier.linearise(self.table, self.ids, weights, loads)
        self.space.factor(weights)
        return (weights, loads, dr), self.space.solve(loads, self._pushed, dr)

    def step(self, least_gap: float) -> None:
        """Mehrotra's corrector, towards a gap that is no lower than `least_gap`."""
        space, table, ids = self.space, self.table, self.ids
        step = (*self.predict()[0], np.empty((len(ids), 2)))
        target = np.maximum(CENTRING * self.mu, least_gap / (2 * self._masses.sum()))
        target *= np.clip(JAMMED / self._lengths.min(axis=0), 1, MOST_RELIEF)
        local_barrier.correct(table, ids, self._masses, target, step)
        change = space.solve(step[1], self._pushed, step[2])

        inverses, sums = np.full(self._lengths.shape, 1e-3), np.full(self._lengths.shape, 1e-300)
        local_barrier.limit(table, ids, step, inverses)
        self._lengths = np.minimum(BOUNDARY / self._faded(inverses), 1)
        cost = local_barrier.advance(table, ids, self._masses, step, self._lengths, sums)
        self.mu = self._faded(np.where(sums[1] > 0.5, sums[0] / sums[1], 1e-300))
        self.gap, self.count = float(sums[0].sum()), self.count + 1

        primal, dual = self._lengths.take(self._block_of(space.starts), axis=1)
        space.move(change, primal, self.ahead, self.x)
        space.balance(self.fixed, step[1], dual, self.v)
        self.objective = cost + float(inner(self.fixed, self.x)) - self._conjugates

    def choose(self) -> None:
        """Change the rows in use, and note whether the step broke nothing."""
        self.wrong = self._choose_points(), self._choose_knots(), self._choose_links()
        self.is_feasible = self._lengths.min() == 1 and not any(self.wrong)

    def _choose_points(self) -> int:
        places, y, lo, hi, q = self._data
        out = self.pulls, self._is_recalled, self.fixed, *self._lists
        count, added, change = working_rows.choose_points(
            self._data, self._cells, self.mu[self._cell_blocks], self.x, self.table, out
        )
        self._conjugates += change
        self.points, new = self._lists[0, :count], self._lists[1, :added]
        at, y, lo, hi, q = places[new], y[new], lo[new], hi[new], q.take(new, mode="clip")
        was_high = self.table[new, V] > 0
        margin = np.where(was_high, self.x[at] - y - q * hi, y - self.x[at] + q * lo)
        slack = np.minimum(self.mu[self._block_of(at)] / np.abs(margin), np.minimum(-lo, hi))
        s, t = np.where(was_high, slack, hi - lo - slack), np.where(was_high, hi - lo - slack, slack)
        v = np.where(was_high, hi - slack, lo + slack)
        self._enter(new, at, 1.0, s, t, v, self.ahead[at] - y, q)
        return np.count_nonzero(margin < 0)

    def _tight(self, limited: tuple[Array, ...], tail: int, ids: Array, slacks: Array) -> tuple[Array, Array]:
        room = len(ids) + len(limited[0]) // self.chains.length
        out = np.empty(room, int), np.empty(room)
        count = working_rows.choose_tight(limited, self.chains.length, tail, ids, TIGHTER * slacks, out)
        return out[0][:count], out[1][:count] / TIGHTER

    def _choose_knots(self) -> int:
        bends, ids = self.chains.bends, self.knots + self._offsets[0]
        slacks = np.minimum(self.table[ids, S], self.table[ids, T])
        new, beside = self._tight((self.v, *bends.limits_of_bends), len(bends.order), self.knots, slacks)
        (lo, hi), v = self._limits(new), self.v[new]
        slack = np.minimum(hi - v, v - lo)
        self._enter_knots(new, np.minimum(np.maximum(np.abs(slack), LEAST_SLACK * beside), (hi - lo) / 2))
        self.knots = np.insert(self.knots, self.knots.searchsorted(new), new)
        return np.count_nonzero(slack < 0)

    def _choose_links(self) -> int:
        chains = self.chains
        if not len(chains.pairs):
            return 0
        x, excess = self.x.reshape(chains.count, -1), np.empty((len(chains.pairs), chains.length))
        for row, (below, above) in zip(excess, chains.pairs):
            np.subtract(x[below], x[above], out=row)
        limited = excess.ravel(), frozen(np.array([-1e300])), frozen(np.zeros(1))
        slacks = self.table[self.links + self._offsets[1], M]
        new, beside = self._tight(limited, 0, self.links, slacks)
        slack = np.maximum(np.abs(limited[0][new]), LEAST_SLACK * beside)
        self._enter_links(new, LINK_MASS * self.mu[self._block_of(new)] / slack)
        self.links = np.insert(self.links, self.links.searchsorted(new), new)
        return np.count_nonzero(limited[0][new] > 0)


def _every(stride: int, start: int, stop: int, count: int, length: int) -> Array:
    """The same positions in each of `count` runs of `length`."""
    return (np.arange(count)[:, None] * length + np.arange(start, stop, stride)).ravel()
