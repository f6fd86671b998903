"""From the barrier's iterate to a point and multipliers that the certificate can judge.

Near the optimum the predictor leads all the way there: it takes the slack of a real knot to zero,
and the bend of any other. The kernel for squares then supplies the last digits.
"""

from math import frexp, ldexp

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Judgement, judge
from tvopt.kernels import knots
from tvopt.kernels.local_barrier import S, T, V
from tvopt.solvers.chains import in_groups
from tvopt.solvers.chains.structure import Bends, frozen
from tvopt.solvers.spline_barrier.iterate import SplineIterate
from tvopt.solvers.spline_barrier.structure import OrderedChains

REAL, DOUBTFUL = 0.5, 0.02  # The share of its slack that the predictor takes from such a row.
ROOM = 0.05  # Of the tolerance: how far all multipliers shrink, so that they can take up rounding.
NO_ROOM = 1e-12  # Of the most, at a place that has no data.
REFINEMENTS = 3


class Conclusion:
    def __init__(self, point: SplineIterate, tol: float) -> None:
        self._point, self._tol, chains, space = point, tol, point.chains, point.space
        (self._weights, loads, dr), change = point.predict()
        s, t, self._pulls = point.table.take(point.ids, 0)[:, [S, T, V]].T.copy()
        dv = dr * self._weights - loads - self._pulls
        tightening, (_, bends, links) = np.maximum(dv / s, -dv / t), space.parts
        self._is_real = tightening[bends] > REAL
        self.knots = point.knots[self._is_real]

        near = point.ahead + point.level
        space.move(change, np.zeros(len(space.starts)), near, near)
        may_bend = tightening[bends] > DOUBTFUL
        slight = ROOM * tol * point.objective
        x = _spline_near(chains.bends, near, point.knots[may_bend], self._pulls[bends][may_bend], slight)
        self.x = _uncrossed(chains, x)

        places, _, lo, hi, _ = chains.points
        self._room = np.bincount(places, np.minimum(-lo, hi), len(near))
        # Nothing in a gap could balance the dust on a link that does not bind.
        is_idle = (self._room[space.linked].min(axis=0) == 0) & (tightening[links] > 1 - DOUBTFUL)
        self._pulls[links][is_idle] = self._weights[links][is_idle] = 0.0

    def judge(self) -> Judgement:
        point, tol, kept = self._point, self._tol, 1 - ROOM * self._tol
        chains, lay = point.chains, point.chains.bends.arrangement.lay_unknowns
        duals = self._balanced(kept * point.fixed, kept * point.pulls, kept * self._pulls)
        if chains.tilts.any():
            duals[chains.composite.terms.index(chains.loss.term)] -= chains.loss.duals(chains.tilts)

        def correct(residual: Array) -> list[Array | None]:
            return self._balanced(lay(residual), 0 * point.pulls, 0 * self._pulls)

        x = chains.bends.arrangement.take_unknowns(self.x)
        return judge(chains.composite, x, duals, tol, correct=correct)

    def _balanced(self, forces: Array, on_points: Array, pulls: Array) -> list[Array | None]:
        """Each term's multipliers, once the `pulls` of the rows in use balance fixed `forces`."""
        point, dr = self._point, np.empty(len(pulls))
        chains, space, pushed = point.chains, point.space, point.space.project(forces)
        for _ in range(REFINEMENTS):
            space.solve(-pulls, pushed, dr)
            pulls += self._weights * dr
        (points, bends, links), forces = space.parts, space.forces(forces, pulls)
        acts = ((self._room > 0) | (forces != 0)).reshape(chains.count, -1)
        room = np.maximum(self._room, NO_ROOM * self._room.max()).reshape(acts.shape)
        for row, first, last in zip(room, acts.argmax(axis=1), acts[:, ::-1].argmax(axis=1)):
            row[:first] = row[len(row) - last :] = 0.0  # There v must be exactly zero.
        room = room.ravel()
        y = np.divide(forces, -room, out=forces, where=room > 0)
        v = _fit(chains.bends, y, room, self.knots, pulls[bends][self._is_real])[1]
        on_links = np.zeros(len(chains.pairs) * chains.length)
        on_points[point.points], on_links[point.links] = pulls[points], pulls[links]
        return chains.by_term(on_points, v, on_links)


def _fit(bends: Bends, y: Array, w: Array, bent: Array, pulls: Array | float) -> tuple[Array, ...]:
    """The least-squares spline with these pulls on its knots, and the pulls on all its bends.

    On even times its other bends are exactly zero.
    """
    order, spans, size = bends.order, bends.spans, len(y)
    start, lo, hi = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
    start[bent], lo[bent], hi[bent] = 1.0, pulls, pulls
    data = (*map(frozen, (y, w, lo, hi)), bends.steps)
    out, rounds = [np.empty(size) for _ in range(3)], np.empty(len(spans), int)

    def run(group: slice) -> None:
        work, whole = knots.workspace(order, bends.longest), np.hstack([spans[group]] * 2)
        knots.solve(order, data, whole, 1, start, work, (*out, rounds[group]))

    in_groups(run, spans)
    return out[0], out[1]


def _spline_near(bends: Bends, near: Array, bent: Array, pulls: Array, slight: float) -> Array:
    """Rounding is made up for at the knots. Drop any that this turns against its pull."""
    for _ in range(REFINEMENTS):
        x = _fit(bends, near, np.ones(1), bent, 0.0)[0]
        taps, gains = bends.taps.take(bent, 0, mode="clip"), bends.gains.take(bent, mode="clip")
        costs = pulls / gains * np.sum(taps * x[bent[:, None] + np.arange(taps.shape[1])], axis=1)
        if -costs[costs < 0].sum() <= slight:
            break
        bent, pulls = bent[costs > 0], pulls[costs > 0]
    return x


def _uncrossed(chains: OrderedChains, x: Array) -> Array:
    """Lift chains that are below others by a sliver. A power of two adds without rounding."""
    rows = x.reshape(chains.count, -1)
    for _ in range(chains.count):
        is_lifted = False
        for below, above in chains.pairs:
            if (excess := (rows[below] - rows[above]).max()) > 0:
                least = 32 * np.spacing(np.abs(rows[above]).max())
                rows[above] += ldexp(1.0, frexp(max(excess, least))[1])
                is_lifted = True
        if not is_lifted:
            break
    return x
