"""The exact x step for one array whose terms each act along a single axis.

M is then a Kronecker sum. The eigenvectors of the later axes leave, for each of their modes, one
system along the first axis: a band, plus the few long rows that Woodbury's identity takes.
A term of any other form is linearised: it adds a multiple of the identity to M.
"""

from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape
from tvopt.kernels import shifted_bands
from tvopt.operators.matrices import bandwidth
from tvopt.runtime.threads import parallel_map
from tvopt.solvers.first_order.bases import LONGEST_DENSE, SHORTEST_FAST, Basis
from tvopt.solvers.first_order.iterate import SLAB, AdmmIterate, Metric
from tvopt.solvers.first_order.rows import Rows

WIDEST_BAND, MOST_LONG_ROWS = 8, 256
JOINT_BASIS = 160  # With fewer modes than this, one product beats one for each axis.
SHIFT_RATIO = 1.1  # Shifts are rounded up to its powers, so that modes share Woodbury's matrix.
DAMPING = 1e-12  # Of M's largest entry: makes it definite.
SINGLE_PRECISION = 1e6  # The condition up to which d may be found in float32.


class Kronecker(Metric):
    """An error in d is corrected by the next iteration, so its precision never limits the gap."""

    def __init__(self, shape: Shape, terms: list[Rows]) -> None:
        self.shape, self.terms = shape, terms
        self.modes = prod(shape[1:])
        self.grams: list[dict[int, sp.csr_array]] = [{} for _ in shape]
        self.long: dict[int, sp.csr_array] = {}
        self.diagonal = [j for j, rows in enumerate(terms) if not self._place(j, rows)]
        self.linearised = [j for j in self.diagonal if terms[j].variable is None]
        self.is_separable = not self.linearised
        self.tied = [list(g) for g, n in zip(self.grams[1:], shape[1:]) if g and n >= SHORTEST_FAST]
        self.reason = "the linear step separates by axis"
        if self.linearised:
            names = ", ".join(terms[j].term.name for j in self.linearised)
            self.reason += f", with {names} linearised"
        scratch = 8.0 * (WIDEST_BAND + 3) * shape[0] * min(self.modes, 2 * shifted_bands.TILE)
        self.memory = 8.0 * prod(shape) + scratch
        self._bases: dict[int, tuple[list[float], Basis]] = {}
        self.work = np.empty((0, 0))

    def _place(self, j: int, rows: Rows) -> bool:
        if rows.form is None:
            return False
        axis, matrix = rows.form
        if axis and self.shape[axis] > LONGEST_DENSE:
            return False
        if axis or bandwidth(matrix) <= WIDEST_BAND:
            self.grams[axis][j] = matrix.T @ matrix
        elif matrix.shape[0] + sum(m.shape[0] for m in self.long.values()) <= MOST_LONG_ROWS:
            self.long[j] = matrix
        else:
            return False
        return True

    def update(self, rho: Array) -> None:
        bases = {
            axis: self._basis(axis, rho) for axis in range(1, len(self.shape)) if self.grams[axis]
        }
        spectra = (
            bases[a].values if a in bases else np.zeros(n) for a, n in enumerate(self.shape) if a
        )
        level = sum(rho[j] * self.terms[j].squared_norm for j in self.diagonal)
        shifts = reduce(np.add.outer, spectra, np.array([level])).ravel()
        self.band = self._band(rho)
        self.lags = tuple(range(1, self.band.shape[1]))
        largest = float(self.band.max() + shifts.max()) or 1.0
        self.shifts = shifts + DAMPING * largest
        self._prepare_woodbury(rho)

        in_range = 1e-15 < largest < 1e15
        single = in_range and largest < SINGLE_PRECISION * self.shifts.min() and not self.long
        dtype = np.float32 if single else np.float64
        if self.work.dtype != dtype or not self.work.size:
            self.work = np.empty((self.shape[0], self.modes), dtype)
        self.bases = [basis.astype(dtype) for basis in bases.values()]
        vectors = [basis.vectors for basis in self.bases if basis.vectors is not None]
        if len(vectors) == len(self.shape) - 1 > 1 and self.modes <= JOINT_BASIS:
            self.bases = [Basis(shifts, 1, reduce(np.kron, vectors))]

    def descend(self, point: AdmmIterate, relax: float) -> None:
        work = self.work.reshape(-1)

        def to_modes(slab: slice, pull: Array) -> None:
            work[slab] = self._transform(pull.astype(work.dtype, copy=False), False)

        def from_modes(slab: slice) -> None:
            point.advance(slab, self._transform(work[slab], True), relax)

        point.map_pull(to_modes)
        tiles = -(-self.modes // shifted_bands.TILE)
        count = min(tiles, -(-work.size // SLAB), 16)
        cuts = np.minimum(np.arange(count + 1) * tiles // count * shifted_bands.TILE, self.modes)
        system = self.band, self.lags, self.shifts, self.woodbury, self.work
        parallel_map(lambda k: shifted_bands.solve(*system, cuts[k : k + 2]), range(count))
        point.map_slabs(from_modes)

    def _transform(self, values: Array, inverse: bool) -> Array:
        for basis in self.bases:
            values = basis.transform(values, inverse)
        return values

    def _basis(self, axis: int, rho: Array) -> Basis:
        grams, first = self.grams[axis], rho[next(iter(self.grams[axis]))]
        ratios = [rho[j] / first for j in grams]
        if axis not in self._bases or self._bases[axis][0] != ratios:
            total = sum(ratio * gram for ratio, gram in zip(ratios, grams.values()))
            self._bases[axis] = ratios, Basis.of(total, prod(self.shape[axis + 1 :]))
        basis = self._bases[axis][1]
        return replace(basis, values=first * basis.values)

    def _band(self, rho: Array) -> Array:
        band = np.zeros((self.shape[0], WIDEST_BAND + 1))
        for j, gram in self.grams[0].items():
            for k in range(min(WIDEST_BAND + 1, len(band))):
                band[k:, k] += rho[j] * gram.diagonal(k)
        width = int(np.flatnonzero(band.any(axis=0)).max(initial=0))
        return band[:, : max(width, 2) + 1].copy()  # Each width is compiled anew, so share one.

    def _prepare_woodbury(self, rho: Array) -> None:
        no_rows = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0)
        self.woodbury = no_rows, np.zeros((0, 0, 0)), np.zeros(0, np.int64)
        if not self.long:
            return
        wide = sp.vstack([np.sqrt(rho[j]) * matrix for j, matrix in self.long.items()], "csr")
        least, rank = self.shifts.min(), wide.shape[0]
        powers = np.ceil(np.log(self.shifts / least) / np.log(SHIFT_RATIO) - 1e-9)
        distinct, which = np.unique(powers, return_inverse=True)
        levels = least * SHIFT_RATIO**distinct
        inverses, columns = np.empty((len(levels), rank, rank)), wide.T.toarray(order="C")
        part = np.array([0, rank])
        for inverse, level in zip(inverses, levels):
            solved = columns.copy()
            shifted_bands.solve(
                self.band, self.lags, np.full(rank, level), self.woodbury, solved, part
            )
            inverse[:] = np.linalg.inv(np.eye(rank) + wide @ solved)
        rows = wide.indptr.astype(np.int64), wide.indices.astype(np.int64), wide.data
        self.shifts, self.woodbury = levels[which], (rows, inverses, which)
