"""From the barrier's iterate to a point and multipliers that the certificate can judge.

Near the optimum the predictor leads all the way there: it takes the slack of a real knot to zero,
and the bend of any other. The kernel for squares then supplies the last digits.
"""

from math import frexp, ldexp

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Effort, judge
from tvopt.forms.solution import Status
from tvopt.kernels import knots
from tvopt.kernels.local_barrier import S, T, V
from tvopt.solvers.base import Outcome
from tvopt.solvers.chains.answers import ROUNDING, in_groups
from tvopt.solvers.chains.structure import Bends, frozen
from tvopt.solvers.spline_barrier.iterate import SplineIterate
from tvopt.solvers.spline_barrier.structure import OrderedChains
from tvopt.solvers.spline_barrier.warm_starts import WarmStart

REAL, DOUBTFUL = 0.5, 0.02  # The share of its slack that the predictor takes from such a row.
ROOM = 0.05  # Of the tolerance: how far all multipliers shrink, so that they can take up rounding.
FORCED_ROOM = 0.05  # Of that, under fixed forces.
NO_ROOM = 1e-12  # Of the most, at a place that has no data.
REFINEMENTS, REFITS = 5, 8


def kept_share(chains: OrderedChains, tol: float) -> float:
    """Of all multipliers. A seam's forces come from such an answer, and have only its room."""
    return 1 - ROOM * tol * (FORCED_ROOM if chains.forces.any() else 1)


class Conclusion:
    def __init__(self, point: SplineIterate, tol: float) -> None:
        self._point, self._tol, chains, space = point, tol, point.chains, point.space
        (self._weights, loads, dr), change = point.predict()
        s, t, self._pulls = point.rows.table.take(point.ids, 0)[:, [S, T, V]].T.copy()
        dv = dr * self._weights - loads - self._pulls
        tightening, (_, bends, links) = np.maximum(dv / s, -dv / t), space.parts
        self._is_off = tightening > REAL
        self._is_real, may_bend = self._is_off[bends], tightening[bends] > DOUBTFUL
        self._knots, self._bent = point.rows.knots[self._is_real], point.rows.knots[may_bend]

        near = point.ahead + point.level
        space.move(change, np.zeros(len(space.blocks)), near, near)
        self._x = _uncrossed(chains, self._spline_near(near, self._pulls[bends][may_bend]))

        self._room = np.bincount(point.rows.places, point.rows.sizes, len(near))
        # Nothing in a gap could balance the dust on a link that does not bind.
        in_gap = np.minimum(*map(self._room.take, space.linked)) == 0
        is_idle = in_gap & (tightening[links] > 1 - DOUBTFUL)
        self._pulls[links][is_idle] = self._weights[links][is_idle] = 0.0
        self._v = np.empty(0)

    def outcome(self, status: Status, effort: Effort) -> Outcome:
        """`status` is the one for a gap that is open."""
        chains, rows = self._point.chains, self._point.rows
        kept = kept_share(chains, self._tol)
        arrangement, numbers = chains.bends.arrangement, (rows.fixed, rows.pulls, self._pulls)
        on_points, self._v, on_links = self._balanced(*(kept * each for each in numbers))
        duals = chains.by_term(on_points - chains.tilts, self._v, on_links)

        def correct(residual: Array) -> list[Array | None]:
            forces = arrangement.lay_unknowns(residual).copy()
            return chains.by_term(*self._balanced(forces, 0 * rows.pulls, 0 * self._pulls))

        x, message = arrangement.take_unknowns(self._x), ROUNDING if status == "inaccurate" else ""
        found = judge(chains.composite, x, duals, self._tol, effort, correct=correct)
        more = {"duals": found.duals, "off_kink": self._off_kink(), "message": message}
        return Outcome.of(found.verdict, status, found.x, self._point.count, **more)

    def warm_start(self) -> WarmStart:
        return WarmStart(self._point.chains, self._x, self._bent, self._v)

    def _spline_near(self, near: Array, pulls: Array) -> Array:
        """Rounding is made up for at the knots. Drop any that this turns against its pull."""
        chains, bent = self._point.chains, self._bent
        for _ in range(REFITS):
            x = _fit(chains.bends, near, np.ones(1), bent, 0.0)[0]
            costs = pulls * chains.bends_of(x, bent)
            if -costs[costs < 0].sum() <= ROOM * self._tol * self._point.objective:
                break
            bent, pulls = bent[costs > 0], pulls[costs > 0]
        return x

    def _balanced(self, forces: Array, on_points: Array, pulls: Array) -> tuple[Array, ...]:
        """The multipliers of all points, bends and links, once `pulls` balance fixed `forces`."""
        chains, space = self._point.chains, self._point.space
        pushed, dr = space.project(forces), np.empty(len(pulls))
        for _ in range(REFINEMENTS):
            space.solve(-pulls, pushed, dr)
            pulls += self._weights * dr
        space.add_forces(forces, pulls)
        room, at_knots = self._room_for(forces), pulls[space.parts[1]][self._is_real]
        y = np.divide(forces, -room, out=forces, where=room > 0)
        v = _fit(chains.bends, y, room, self._knots, at_knots)[1]
        on_points, on_links = self._spread(pulls, on_points, 0.0)
        return on_points, v, on_links

    def _room_for(self, forces: Array) -> Array:
        """Each place's share in the rounding. Beyond all forces v is zero, so it has none."""
        acts = ((self._room > 0) | (forces != 0)).reshape(self._point.chains.count, -1)
        room = np.maximum(self._room, NO_ROOM * self._room.max()).reshape(acts.shape)
        for row, first, last in zip(room, acts.argmax(axis=1), acts[:, ::-1].argmax(axis=1)):
            row[:first] = row[len(row) - last :] = 0.0
        return room.ravel()

    def _off_kink(self) -> list[Array]:
        chains, is_knot = self._point.chains, np.zeros(len(self._x))
        is_knot[self._knots] = 1.0
        is_off, is_apart = self._spread(self._is_off, np.ones(len(self._point.rows.y)), 1.0)
        marks = zip(chains.composite.terms, chains.by_term(is_off, is_knot, is_apart))
        return [np.ones(t.operator.shape, bool) if own is None else own != 0 for t, own in marks]

    def _spread(self, values: Array, on_points: Array, idle: float) -> tuple[Array, Array]:
        """From the rows in use to all points and links."""
        chains, rows, parts = self._point.chains, self._point.rows, self._point.space.parts
        on_links = np.full(len(chains.pairs) * chains.length, idle)
        on_points[rows.points], on_links[rows.links] = values[parts[0]], values[parts[2]]
        return on_points, on_links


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
        knots.solve(order, data, whole, None, start, work, (*out, rounds[group]))

    in_groups(run, spans)
    return out[0], out[1]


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
