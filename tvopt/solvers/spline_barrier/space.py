"""The splines on a set of knots, and least squares on some rows of the problem among them."""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels import b_splines, spline_rows
from tvopt.kernels.b_splines import FIRST
from tvopt.kernels.spline_pieces import START
from tvopt.solvers.spline_barrier.structure import OrderedChains


class SplineSpace:
    """The rows are points, then the knots' bends, then the gaps between ordered chains."""

    def __init__(self, chains: OrderedChains, knots: Array, places: Array, links: Array) -> None:
        self.order, length = chains.bends.order, chains.length
        m, heads = len(self.order), np.arange(chains.count + 1) * length
        self._bent = np.arange(len(knots)) + knots // length + 1
        """The piece that starts at each knot."""

        self._heads = np.arange(len(heads)) + knots.searchsorted(heads)
        starts = np.empty(len(knots) + len(heads), int)
        starts[self._bent], starts[self._heads] = knots + 1, heads
        self._first = np.arange(len(starts)) + (m - 1) * (starts // length)
        self.starts, self.size = starts[:-1], int(self._first[-1])
        marks, basis = np.empty((len(starts), b_splines.MARKS)), np.zeros((len(starts) - 1, m, m))
        marks[:, START], marks[:, FIRST] = starts, self._first
        self._spline = chains.bends.steps, marks, basis
        b_splines.build(self.order, self._spline, np.empty(self.size))

        self.places, self.linked = places, chains.linked(links)
        edges = np.cumsum([0, len(places), *[len(knots), len(links)] * 2]).tolist()
        points, after, below, before, above = map(slice, edges, edges[1:])
        first, values = np.empty(edges[-1], int), np.empty((edges[-1], m))
        for rows, at in zip((points, below, above), (places, *self.linked)):
            b_splines.sample(self.order, self._spline, at, first[rows], values[rows])
        for rows, pieces in ((after, self._bent), (before, self._bent - 1)):
            first[rows], values[rows] = self._first[pieces], basis[:, -1].take(pieces, 0)
        self._rows, self.parts = (first, values, edges[3]), (points, after, below)

        self._sorted, self._rank = np.arange(self.size), np.arange(self.size)
        if len(links):  # Chains that are tied together go through time side by side.
            times = np.zeros(self.size, int)
            times[self._first[:-1] + m - 1] = self.starts % length
            self._sorted = np.argsort(times, kind="stable")
            self._rank[self._sorted] = np.arange(self.size)
        widths = np.ones(self.size, int)
        spline_rows.reach(self.order, self._rows, self._rank, widths)
        self._ends = widths.cumsum()

    def factor(self, weights: Array) -> None:
        self._lower, band = np.zeros(self._ends[-1]), np.zeros((self.size, len(self.order)))
        skyline = self._rank, self._ends, self._lower
        spline_rows.factor(self.order, self._rows, weights, band, skyline)

    def solve(self, loads: Array, forces: Array, out: Array) -> Array:
        """The coefficients c for which A' W A c = A' loads - forces. A c goes to `out`."""
        total = -forces
        spline_rows.add_adjoint(self.order, self._rows, loads, total)
        total = total[self._sorted]
        spline_rows.substitute(self._ends, self._lower, total)
        total = total[self._rank]
        spline_rows.apply(self.order, self._rows, total, out)
        return total

    def project(self, forces: Array) -> Array:
        """From forces on the points to those on the coefficients."""
        m, total = len(self.order), np.empty(self.size)
        gathered = self._gather(forces, np.zeros(len(self._first)))
        total[self._first[:-1] + m - 1] = gathered[:, -1]
        heads = self._heads[:-1]
        total[self._first[heads, None] + np.arange(m)] = gathered[heads]
        return total

    def move(self, c: Array, shares: Array, ahead: Array, x: Array) -> None:
        b_splines.move(self.order, self._spline, c, shares, ahead, x)

    def add_forces(self, forces: Array, pulls: Array) -> Array:
        """Add to the forces on the points the pulls of the rows other than bends."""
        points, _, links = self.parts
        np.add.at(forces, self.places, pulls[points])
        np.add.at(forces, self.linked[0], pulls[links])
        np.add.at(forces, self.linked[1], -pulls[links])
        return forces

    def balance(self, forces: Array, pulls: Array, shares: Array, v: Array) -> None:
        """Move v towards the pulls on all bends that balance those forces and the knots' pulls."""
        at_starts = np.zeros(len(self._first))
        at_starts[self._bent] = pulls[self.parts[1]]
        gathered = self._gather(forces, at_starts)
        b_splines.balance(self.order, self._spline, forces, at_starts, gathered, shares, v)

    def _gather(self, forces: Array, pulls: Array) -> Array:
        gathered = np.zeros((len(pulls), len(self.order)))
        b_splines.gather(self.order, self._spline, forces, pulls, gathered)
        return gathered[:-1]
