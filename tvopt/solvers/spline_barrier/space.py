"""The splines on a set of knots, and least squares on some rows of the problem among them."""

from itertools import accumulate

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels import b_splines, spline_layout, spline_rows
from tvopt.solvers.spline_barrier.rows import WorkingRows
from tvopt.solvers.spline_barrier.structure import OrderedChains


class SplineSpace:
    """The rows are points, then the knots' bends, then the gaps between ordered chains."""

    def __init__(self, chains: OrderedChains, rows: WorkingRows) -> None:
        order, length, knots, links = chains.bends.order, chains.length, rows.knots, rows.links
        m, pieces = len(order), len(knots) + chains.count
        self.order, self.size = order, len(knots) + m * chains.count
        self.blocks, self._scratch = np.empty(pieces, int), np.empty(self.size)
        """That of each piece."""

        marks, basis = np.empty((pieces + 1, b_splines.MARKS)), np.zeros((pieces, m, m))
        self._spline = chains.bends.steps, marks, basis
        spline_layout.lay_pieces(order, self._spline, rows.cut, knots, self.blocks, self._scratch)
        self._bent = np.arange(1, len(knots) + 1) + knots // length
        """The piece that starts at each knot."""

        edges = [0, *accumulate([len(rows.points), *[len(knots), len(links)] * 2])]
        points, bends, below, _, above = map(slice, edges, edges[1:])
        self._places, self.parts = np.empty(edges[-1], int), (points, bends, below)
        self.linked = self._places[below], self._places[above]
        self._rows = np.empty(edges[-1], int), np.empty((edges[-1], m)), edges[3]
        in_use = rows.places, rows.points, knots, links, chains.pairs
        spline_layout.lay_rows(order, self._spline, length, in_use, self._places, self._rows)

        # Chains that are tied together go through time side by side.
        in_time = (knots % length).argsort(kind="stable") if len(links) else links
        rank, ends = np.empty(self.size, int), np.empty(self.size, int)
        spline_layout.lay_skyline(order, self._rows, length, knots, in_time, rank, ends)
        self._skyline = rank, ends, np.empty(ends[-1])

    def factor(self, weights: Array) -> None:
        self._skyline[2].fill(0.0)
        band = np.zeros((self.size, len(self.order)))
        spline_rows.factor(self.order, self._rows, weights, band, self._skyline)

    def solve(self, loads: Array, forces: Array, out: Array) -> Array:
        """The coefficients c for which A' W A c = A' loads - forces. A c goes to `out`."""
        c, given = np.empty(self.size), (self._rows, self._skyline, loads, forces)
        spline_rows.solve(self.order, *given, (c, out, self._scratch))
        return c

    def project(self, forces: Array) -> Array:
        """From forces on the points to those on the coefficients."""
        return self._gather(forces, np.zeros(len(self.blocks) + 1))[1]

    def move(self, c: Array, shares: Array, ahead: Array, x: Array) -> None:
        b_splines.move(self.order, self._spline, c, shares, ahead, x)

    def add_forces(self, forces: Array, pulls: Array) -> Array:
        """Add to the forces on the points the pulls of the rows other than bends."""
        spline_rows.add_forces(self._places, pulls, forces)
        return forces

    def balance(self, forces: Array, pulls: Array, shares: Array, v: Array) -> None:
        """Move v towards the pulls on all bends that balance those forces and the knots' pulls."""
        at_starts = np.zeros(len(self.blocks) + 1)
        at_starts[self._bent] = pulls[self.parts[1]]
        gathered = self._gather(forces, at_starts)[0]
        b_splines.balance(self.order, self._spline, forces, at_starts, gathered, shares, v)

    def _gather(self, forces: Array, pulls: Array) -> tuple[Array, Array]:
        out = np.empty((len(pulls), len(self.order))), np.empty(self.size)
        b_splines.gather(self.order, self._spline, forces, pulls, *out)
        return out
