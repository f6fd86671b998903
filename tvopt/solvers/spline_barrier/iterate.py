"""A primal-dual barrier on the rows that matter, which are chosen anew after every step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.kernels import local_barrier
from tvopt.kernels.local_barrier import M, P, T, V
from tvopt.runtime.threads import parallel_map
from tvopt.solvers.spline_barrier.blocks import Blocks
from tvopt.solvers.spline_barrier.rows import WorkingRows
from tvopt.solvers.spline_barrier.space import SplineSpace
from tvopt.solvers.spline_barrier.structure import OrderedChains
from tvopt.solvers.spline_barrier.warm_starts import WarmStart

FIRST_MU, WARM_MU = 4.0, 0.1  # Times the typical cost of a residual.
WARM_SLACK = 0.1  # Of its limit: the least for a knot at a warm start.
CENTRING, BOUNDARY = 0.3, 0.93
JAMMED, MOST_RELIEF = 0.2, 10.0  # After a shorter step, mu aims higher by up to this factor.
WORTH_TWO_LANES = 30_000  # Rows or points.


class SplineIterate:
    """x and `ahead` are measured from `level`, and v holds the multipliers of all bends.

    The blocks take steps of unlike lengths, so x is no spline. Steps are measured from `ahead`,
    which is one: it is where the last step would have led in full.
    """

    def __init__(self, chains: OrderedChains, start: WarmStart | None) -> None:
        self.chains, self._blocks, y = chains, Blocks(chains), chains.points[1]
        self.level = float(np.median(y[:: 1 + len(y) // 1000]))
        self.rows = WorkingRows(chains, self._blocks, self.level)
        self.x, self.ahead, self.v = np.zeros((3, chains.composite.size))
        self.count, self.gap, self.objective, self.is_ready = 0, np.inf, 0.0, False
        self._lengths = np.ones((2, self._blocks.count))
        spread = self._cost(self.rows.y)
        misfit = self._start_cold(spread) if start is None else self._start_warm(start)
        self.misfit = np.divide(misfit, spread)
        """The share of the data's spread that the start leaves unexplained."""

    def _cost(self, residuals: Array) -> float:
        return float(inner(self.rows.sizes, np.abs(residuals))) / len(residuals)

    def _start_cold(self, spread: float) -> float:
        """With multipliers of zero, and a mu that suits the residuals of a smooth fit."""
        rows, count = self.rows, len(self.rows.y)
        rows.mu[:] = spread
        rows.begin(self.x, self.v, 1.0, is_cold=True)
        self._settle()
        links = self.ids[self.space.parts[2]]
        rows.table[links, V] = 0.0  # They would push the chains apart, and off the data.
        misfit = self._cost(self.predict()[0][2][:count] - rows.y)
        rows.table[links, V] = rows.table[links, T]
        shrink = np.divide(FIRST_MU * misfit, spread)
        rows.mu *= shrink
        for lines in (slice(count), self.ids[count:]):
            for column in (P, M):
                rows.table[lines, column] *= shrink
        return misfit

    def _start_warm(self, start: WarmStart) -> float:
        rows = self.rows
        self.x[:] = self.ahead[:] = start.x - self.level
        self.v[:] = start.multipliers(self.chains)
        misfit = self._cost(self.x[rows.places] - rows.y)
        rows.mu[:], rows.knots = WARM_MU * misfit, np.union1d(rows.knots, start.knots)
        rows.begin(self.x, self.v, WARM_SLACK, is_cold=False)
        rows.choose_points(self.x, self.ahead)
        self._settle()
        return misfit

    def _settle(self) -> None:
        self.ids, self._masses = self.rows.listed()
        self.space = SplineSpace(self.chains, self.rows)

    def _both(self, *runs: Callable[[], Any]) -> list[Any]:
        if len(self.x) < WORTH_TWO_LANES:
            return [run() for run in runs]
        return parallel_map(lambda run: np.errstate(all="ignore")(run)(), runs)

    def _in_lanes(self, run: Callable[[int, slice], Any]) -> list[Any]:
        """The lanes do not depend on the cores, so the answer does not either."""
        half = len(self.ids) // 2
        lanes = [slice(half), slice(half, None)] if 2 * half >= WORTH_TWO_LANES else [slice(None)]
        return parallel_map(lambda k: run(k, lanes[k]), range(len(lanes)))

    def predict(self) -> tuple[tuple[Array, ...], Array]:
        """The rows' weights, loads and changes in the step to mu = 0, and the coefficients'."""
        table, ids, (weights, loads, dr) = self.rows.table, self.ids, np.empty((3, len(self.ids)))
        self._in_lanes(
            lambda _, at: local_barrier.linearise(table, ids[at], weights[at], loads[at])
        )
        space, fixed = self.space, self.rows.fixed
        self._pushed = self._both(lambda: space.project(fixed), lambda: space.factor(weights))[0]
        return (weights, loads, dr), self.space.solve(loads, self._pushed, dr)

    def step(self, aim: float) -> None:
        """Mehrotra's corrector, towards a relative gap that is no lower than half of `aim`."""
        rows, table, faded = self.rows, self.rows.table, self._blocks.faded
        _, loads, dr, _ = arrays = (*self.predict()[0], np.empty((len(self.ids), 2)))

        def part(at: slice) -> tuple[Array, ...]:
            return tuple(array[at] for array in (self.ids, self._masses, *arrays))

        mu = np.maximum(CENTRING * rows.mu, aim * self.objective / (4 * self._masses.sum()))
        mu *= np.clip(JAMMED / self._lengths.min(axis=0), 1, MOST_RELIEF)
        self._in_lanes(lambda _, at: local_barrier.correct(table, part(at), mu))
        change = self.space.solve(loads, self._pushed, dr)

        inverses, sums = np.zeros((2, 2, 2, self._blocks.count))
        self._in_lanes(lambda k, at: local_barrier.limit(table, part(at), inverses[k]))
        self._lengths = lengths = np.minimum(BOUNDARY / faded(inverses.max(axis=0)), 1)
        costs = self._in_lanes(
            lambda k, at: local_barrier.advance(table, part(at), lengths, sums[k])
        )
        products, masses = sums.sum(axis=0)
        rows.mu[:] = faded(products / np.maximum(masses, 1))
        self.gap, self.count = float(products.sum()), self.count + 1
        rows.is_closing = self.gap <= aim * self.objective
        self._follow(change, loads, sum(costs))

    def _follow(self, change: Array, pulls: Array, cost: float) -> None:
        """Carry the step over to all rows, and choose those for the next."""
        rows, space = self.rows, self.space
        primal, dual = self._lengths.take(space.blocks, axis=1)
        space.move(change, primal, self.ahead, self.x)
        self.objective = cost + float(inner(rows.fixed, self.x)) - rows.conjugates
        fixed = rows.fixed.copy()

        def others() -> bool:
            space.balance(space.add_forces(fixed, pulls), pulls, dual, self.v)
            return rows.choose_knots(self.v) | rows.choose_links(self.x, self.ahead)

        is_broken = self._both(others, lambda: rows.choose_points(self.x, self.ahead))
        self.is_ready = rows.is_closing and self._lengths.min() == 1 and not any(is_broken)
        self._settle()
