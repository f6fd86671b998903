"""The Newton system  A dx - diag(theta) dv = g,  A' dv = pull,  solved by Givens rotations.

theta spans some thirty orders of magnitude, which breaks Cholesky on the normal equations.
A long band is eliminated from both ends at once, which costs no extra arithmetic. What the two
lanes leave of the columns they share is a small dense system of the same form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels import givens, narrow_givens, sparse_rows
from tvopt.runtime.threads import Item, Value, parallel_map
from tvopt.solvers.interior_point.ordering import Ordering, csr

# In rotations. Two lanes also halve the run over which rounding builds up, so they start well
# before a second thread pays for waking it.
LEAST_TO_SPLIT, LEAST_TO_SPREAD = 60_000, 250_000


@dataclass(frozen=True, eq=False)
class BandLayout:
    """Where one lane's rows and columns are. It depends on the matrix alone."""

    rows: givens.Rows
    values: Array
    count: Array
    columns: Array
    """The system's column at each of the lane's: its own, then the shared ones, then the border."""

    own: int
    padded: int = 0
    """The length of R's rows for the narrow kernel, or 0 for the general one."""

    @property
    def length(self) -> int:
        return len(self.count)

    @property
    def dense(self) -> int:
        return len(self.columns) - self.length


def lay_out(ordering: Ordering, left_out: Sequence[slice] = ()) -> list[BandLayout]:
    """One lane, or two that meet in the middle. The choice never depends on the cores."""
    length, dense, first, stop = (
        ordering.length,
        ordering.dense,
        ordering.first.copy(),
        ordering.stop,
    )
    for rows in left_out:
        first[rows] = -1
    column_at = np.empty(len(ordering.place), np.uint32)
    column_at[ordering.place] = np.arange(len(column_at), dtype=np.uint32)

    spans = ordering.spans
    widest = spans.max(initial=0)
    padded = 0 if dense else next((n for n in narrow_givens.LENGTHS if widest <= n + 1), 0)

    def lane(cut: int, mirrored: bool, end: int, band: Array, own: int) -> BandLayout:
        rows, count = sparse_rows.arrange(first, stop, cut, mirrored, end, dense)
        columns = np.concatenate([band, column_at[length:]])
        local = np.zeros(len(column_at), np.int32)
        givens.scatter(np.arange(len(columns), dtype=np.int32), columns, local)
        values = np.zeros(rows[2][-1] + padded)
        sparse_rows.pack(csr(ordering.matrix), rows, local, len(band), dense, values)
        return BandLayout(rows, values, count, columns, own, padded)

    cut = length // 2
    seam = int(stop.max(initial=cut, where=(first >= 0) & (first < cut)))
    if spans.sum() + dense * len(first) < LEAST_TO_SPLIT or 8 * (seam - cut) >= length:
        return [lane(length + 1, False, length, column_at[:length], len(column_at))]
    left = (cut, False, seam, column_at[:seam], cut)
    right = (cut, True, length, column_at[cut:length][::-1], length - seam)
    return parallel_map(lambda side: lane(*side), (left, right))


def is_worth_threads(layouts: list[BandLayout]) -> bool:
    return sum(len(layout.values) for layout in layouts) >= LEAST_TO_SPREAD


class Lane:
    """The factors of one lane, in buffers that are allocated once."""

    def __init__(self, layout: BandLayout, prior: Array) -> None:
        self.layout, self.prior = layout, prior[layout.columns]
        count, size = len(layout.rows[0]), len(layout.columns)
        self.narrow = (0,) * layout.padded  # numba compiles for a tuple's length.
        room = np.maximum(layout.count, layout.padded)
        self.home = np.cumsum(room, dtype=np.int64) - room
        self.band, self.border = np.empty(room.sum()), np.empty((size, layout.dense))
        self.e, self.z, self.reduced, self.u, self.dx = np.empty((5, size))
        self.triangle = self.home, layout.count, self.band, self.border, self.e
        cos, sin, lead = np.empty((3, len(layout.values)))
        self.rotations, self.rest = (cos, sin, lead, np.empty(count)), np.empty(count)

    def factor(self, theta: Array, g: Array, pull: Array) -> None:
        """Also substitute forward. On shared columns, `reduced` is left with this lane's part."""
        layout, own = self.layout, self.layout.columns[: self.layout.own]
        given = layout.rows, layout.values, theta, g, self.prior
        factors = self.triangle, self.rotations, self.z, self.rest
        if self.narrow:
            narrow_givens.factor(*given, *factors, pull, own, self.reduced, self.narrow)
            return
        givens.factor(*given, *factors)
        givens.gather(pull, own, self.reduced)
        self.reduced[layout.own :] = 0
        givens.substitute_forward(self.triangle, layout.own, self.reduced)

    def rotate(self, g: Array) -> None:
        givens.rotate(self.layout.rows, self.layout.dense, g, self.rotations, self.z, self.rest)

    def find_dv(self, dv: Array) -> None:
        self.u[:] = self.reduced
        rows, given = self.layout.rows, (self.rotations, self.rest, self.u, dv)
        if self.narrow:
            narrow_givens.rotate_back(rows, *given, self.narrow)
        else:
            givens.rotate_back(rows, self.layout.dense, *given)

    def find_dx(self, dx: Array, grid: Array | None) -> None:
        own, columns = self.layout.own, self.layout.columns
        if self.narrow and grid is None:
            known = self.z, self.reduced, self.dx[own:]
            narrow_givens.substitute_back(self.triangle, columns[:own], *known, dx, self.narrow)
            return
        local_grid = None if grid is None else grid[columns]
        givens.substitute_back(self.triangle, own, self.z, self.reduced, local_grid, self.dx)
        givens.scatter(self.dx, columns[:own], dx)

    def shared_rows(self) -> Array:
        """The rows of R that involve only shared columns, dense."""
        own, (places, entries) = self.layout.own, self._shared_entries
        rows = np.zeros((len(self.e) - own,) * 2)
        rows[places], rows[:, self.layout.length - own :] = self.band[entries], self.border[own:]
        rows.flat[:: len(rows) + 1] = 1.0
        return rows

    @cached_property
    def _shared_entries(self) -> tuple[tuple[Array, Array], Array]:
        """Their places in those rows, and in `band`."""
        count, home = self.layout.count[self.layout.own :], self.home[self.layout.own :]
        row, along = np.nonzero(np.arange(count.max(initial=0)) < count[:, None])
        return (row, row + 1 + along), home[row] + along


class NewtonSystem:
    """The caller fills `theta`, `g` and `pull`, and reads `dv` and `dx`.

    Each column has a weak prior, dx_j near 0 with variance prior[j], so that the system can be
    solved even where the problem leaves x undetermined. Of the `count` rows, those that the layouts
    leave out have no dv.
    """

    def __init__(
        self, layouts: list[BandLayout], count: int, prior: Array, changing: tuple[Array, Array]
    ) -> None:
        self.theta, self.g, self.dv = np.zeros((3, count))
        self.pull, self.dx = np.zeros((2, len(prior)))
        self.entries = np.zeros(len(changing[0]))
        """The values at the (rows, columns) of `changing`, which the caller also fills."""

        if len(self.entries):
            layouts = [replace(layout, values=layout.values.copy()) for layout in layouts]
        self._slots = [_locate(layout, *changing, count, len(prior)) for layout in layouts]
        self._lanes = [Lane(layout, prior) for layout in layouts]
        self._seam = _Seam(self._lanes, prior) if len(layouts) > 1 else None
        self._is_long = is_worth_threads(layouts)

    def map(self, action: Callable[[Item], Value], parts: Sequence[Item]) -> list[Value]:
        """Act on one part for each lane: on threads, if the band is long enough to gain."""
        return parallel_map(action, parts) if self._is_long else list(map(action, parts))

    def set_prior(self, prior: Array, stiffness: Array) -> None:
        """`stiffness` adds to the inverse variances. A shared column takes it once, at the seam."""

        def set_lane(lane: Lane) -> None:
            columns, own = lane.layout.columns, lane.layout.own
            givens.combine_prior(prior, stiffness, columns[:own], lane.prior)
            lane.prior[own:] = prior[columns[own:]]

        self.map(set_lane, self._lanes)
        if self._seam:
            set_lane(self._seam.top)

    def factor(self) -> None:
        """Factorise for `theta`, and take in `g` and `pull`."""

        def factor_lane(index: int) -> None:
            lane, (which, slots) = self._lanes[index], self._slots[index]
            if len(slots):
                lane.layout.values[slots] = self.entries[which]
            lane.factor(self.theta, self.g, self.pull)

        self.map(factor_lane, range(len(self._lanes)))
        if self._seam:
            self._seam.factor(self.pull)

    def load(self) -> None:
        """Take in a new `g`."""
        self.map(lambda lane: lane.rotate(self.g), self._lanes)
        if self._seam:
            self._seam.load()

    def find_dv(self) -> None:
        self.map(lambda lane: lane.find_dv(self.dv), self._lanes)

    def find_dx(self, grid: Array | None = None) -> None:
        if self._seam:
            self._seam.find_dx(self.dx, grid)
        self.map(lambda lane: lane.find_dx(self.dx, grid), self._lanes)


class _Seam:
    """The dense system on the columns that both lanes touch. Its rows are the ends of their Rs."""

    def __init__(self, lanes: list[Lane], prior: Array) -> None:
        self.lanes = lanes
        self.tails = [slice(lane.layout.own, None) for lane in lanes]
        left, right = (lane.layout.columns[tail] for lane, tail in zip(lanes, self.tails))
        size = len(left)
        sorter = np.argsort(left)
        self.places = [np.arange(size), sorter[np.searchsorted(left, right, sorter=sorter)]]
        numbers = np.arange(2 * size + 1)
        rows = numbers[:-1].astype(np.uint32), np.zeros(2 * size, np.uint32), numbers * size
        layout = BandLayout(rows, np.zeros(2 * size * size), np.zeros(0, np.int32), left, size)
        self.top = Lane(layout, prior)
        self.dv = np.zeros((2, size))
        self._pull = np.empty(len(prior))  # Only its shared columns are ever touched.

    def factor(self, pull: Array) -> None:
        size = self.dv.shape[1]
        for lane, place, rows in zip(
            self.lanes, self.places, self.top.layout.values.reshape(2, size, size)
        ):
            rows[:, place] = lane.shared_rows()
        shared = self.top.layout.columns
        self._pull[shared] = pull[shared]
        for lane, tail in zip(self.lanes, self.tails):
            self._pull[lane.layout.columns[tail]] += lane.reduced[tail]
        self.top.factor(self._joined("e"), self._joined("z"), self._pull)
        self._hand_down()

    def load(self) -> None:
        self.top.rotate(self._joined("z"))
        self._hand_down()

    def find_dx(self, dx: Array, grid: Array | None) -> None:
        self.top.find_dx(dx, grid)
        for lane, tail, place in zip(self.lanes, self.tails, self.places):
            lane.dx[tail] = self.top.dx[place]

    def _joined(self, name: str) -> Array:
        return np.concatenate([getattr(lane, name)[t] for lane, t in zip(self.lanes, self.tails)])

    def _hand_down(self) -> None:
        """The multipliers of this system's rows are the lanes' u on the shared columns."""
        self.top.find_dv(self.dv.ravel())
        for lane, tail, dv in zip(self.lanes, self.tails, self.dv):
            lane.reduced[tail] = dv


def _locate(
    layout: BandLayout, rows: Array, columns: Array, count: int, size: int
) -> tuple[Array, Array]:
    """Which of the given entries are in this lane, and where in its values."""
    if not len(rows):
        return rows, rows
    source, first, start = layout.rows
    rank, local = np.full(count, -1), np.zeros(size, np.int64)
    rank[source], local[layout.columns] = np.arange(len(source)), np.arange(len(layout.columns))
    which = np.flatnonzero(rank[rows] >= 0)
    i, at = rank[rows[which]], local[columns[which]]
    in_border = start[i + 1] - len(layout.columns) + at
    return which, np.where(at < layout.length, start[i] + at - first[i], in_border)
