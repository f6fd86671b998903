"""The exact x step for one array whose terms each act along a single axis.

M is then a Kronecker sum. The eigenvectors of the later axes leave, for each of their modes, one
system along the first axis: a band, plus the few long rows that Woodbury's identity takes.
A term of any other form is linearised: it adds a multiple of the identity to M.
"""

from functools import reduce
from math import prod

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape
from tvopt.kernels import shifted_bands
from tvopt.solvers.first_order.iterate import SLAB, Iterate
from tvopt.solvers.first_order.rows import Rows
from tvopt.threads import parallel_map

WIDEST_BAND, MOST_LONG_ROWS, LONGEST_AXIS = 8, 256, 2048
JOINT_BASIS = 160  # With fewer modes than this, one product beats one for each axis.
SHIFT_RATIO = 1.1  # Shifts are rounded up to its powers, so that modes share Woodbury's matrix.
DAMPING = 1e-12  # Of M's largest entry: makes it definite.
SINGLE_PRECISION = 1e6  # The condition up to which d may be found in float32.


class Kronecker:
    """An error in d is corrected by the next iteration, so its precision never limits the gap."""

    def __init__(self, shape: Shape, terms: list[Rows]) -> None:
        self.shape, self.terms = shape, terms
        self.modes = prod(shape[1:])
        self.grams: list[dict[int, sp.csr_array]] = [{} for _ in shape]
        self.long: dict[int, sp.csr_array] = {}
        self.linearised: list[Rows] = []
        self.diagonal: list[int] = []
        for j, rows in enumerate(terms):
            if not self._place(j, rows):
                self.diagonal.append(j)
                if rows.variable is None:
                    self.linearised.append(rows)
        self.reason = "the linear step separates by axis"
        if self.linearised:
            self.reason += f", with {', '.join(r.term.name for r in self.linearised)} linearised"
        scratch = 8.0 * (WIDEST_BAND + 3) * shape[0] * min(self.modes, 2 * shifted_bands.TILE)
        self.memory = 8.0 * prod(shape) + scratch
        self._spectra: dict[int, tuple[Array, Array]] = {}
        self.work = np.empty((0, 0))

    def _place(self, j: int, rows: Rows) -> bool:
        if rows.form is None:
            return False
        axis, matrix = rows.form
        if axis and self.shape[axis] > LONGEST_AXIS:
            return False
        if axis or _bandwidth(matrix) <= WIDEST_BAND:
            self.grams[axis][j] = matrix.T @ matrix
        elif matrix.shape[0] + sum(m.shape[0] for m in self.long.values()) <= MOST_LONG_ROWS:
            self.long[j] = matrix
        else:
            return False
        return True

    def skips(self, rows: Rows) -> bool:
        return False

    def update(self, rho: Array) -> None:
        spectra = [self._spectrum(axis, rho) for axis in range(1, len(self.shape))]
        level = sum(rho[j] * self.terms[j].squared_norm for j in self.diagonal)
        shifts = reduce(np.add.outer, (values for values, _ in spectra), np.array([level])).ravel()
        self.band = self._band(rho)
        largest = float(self.band.max() + shifts.max()) or 1.0
        self.shifts = shifts + DAMPING * largest
        self._prepare_woodbury(rho)

        in_range = 1e-15 < largest < 1e15
        single = in_range and largest < SINGLE_PRECISION * self.shifts.min() and not self.long
        dtype = np.float32 if single else np.float64
        if self.work.dtype != dtype or not self.work.size:
            self.work = np.empty((self.shape[0], self.modes), dtype)
        bases = [(axis, basis) for axis, (_, basis) in enumerate(spectra, 1) if self.grams[axis]]
        if len(bases) > 1 and len(bases) == len(spectra) and self.modes <= JOINT_BASIS:
            bases = [(len(spectra), reduce(np.kron, (basis for _, basis in bases)))]
        self.forward = [(prod(self.shape[a + 1 :]), basis.astype(dtype)) for a, basis in bases]
        self.backward = [(after, basis.T.copy()) for after, basis in self.forward]

    def descend(self, point: Iterate, relax: float) -> None:
        work = self.work.reshape(-1)

        def to_modes(slab: slice, pull: Array) -> None:
            work[slab] = _transform(pull.astype(work.dtype, copy=False), self.forward)

        def from_modes(slab: slice) -> None:
            point.advance(slab, _transform(work[slab], self.backward), relax)

        point.map_pull(to_modes)
        tiles = -(-self.modes // shifted_bands.TILE)
        count = min(tiles, -(-work.size // SLAB), 16)
        cuts = np.minimum(np.arange(count + 1) * tiles // count * shifted_bands.TILE, self.modes)
        system = self.band, self.shifts, self.wide, self.inverses, self.which, self.work
        parallel_map(lambda k: shifted_bands.solve(*system, cuts[k : k + 2]), range(count))
        point.map_slabs(from_modes)

    def _spectrum(self, axis: int, rho: Array) -> tuple[Array, Array]:
        grams = self.grams[axis]
        if not grams:
            return np.zeros(self.shape[axis]), np.empty((0, 0))
        first = rho[next(iter(grams))]
        if len(grams) > 1 or axis not in self._spectra:
            total = sum(rho[j] / first * gram.toarray() for j, gram in grams.items())
            self._spectra[axis] = np.linalg.eigh(total)
        values, basis = self._spectra[axis]
        return first * np.maximum(values, 0), basis

    def _band(self, rho: Array) -> Array:
        band = np.zeros((self.shape[0], WIDEST_BAND + 1))
        for j, gram in self.grams[0].items():
            for k in range(min(WIDEST_BAND + 1, len(band))):
                band[k:, k] += rho[j] * gram.diagonal(k)
        width = int(np.flatnonzero(band.any(axis=0)).max(initial=0))
        return band[:, : width + 1].copy()

    def _prepare_woodbury(self, rho: Array) -> None:
        self.wide = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0)
        self.inverses, self.which = np.zeros((0, 0, 0)), np.zeros(self.modes, np.int64)
        if not self.long:
            return
        wide = sp.vstack([np.sqrt(rho[j]) * matrix for j, matrix in self.long.items()], "csr")
        least, rank = self.shifts.min(), wide.shape[0]
        powers = np.ceil(np.log(self.shifts / least) / np.log(SHIFT_RATIO) - 1e-9)
        distinct, which = np.unique(powers, return_inverse=True)
        levels = least * SHIFT_RATIO**distinct
        inverses, columns = np.empty((len(levels), rank, rank)), wide.T.toarray(order="C")
        plain, part = (self.wide, self.inverses, self.which), np.array([0, rank])
        for inverse, level in zip(inverses, levels):
            solved = columns.copy()
            shifted_bands.solve(self.band, np.full(rank, level), *plain, solved, part)
            inverse[:] = np.linalg.inv(np.eye(rank) + wide @ solved)
        self.wide = wide.indptr.astype(np.int64), wide.indices.astype(np.int64), wide.data
        self.shifts, self.inverses, self.which = levels[which], inverses, which


def _bandwidth(matrix: sp.csr_array) -> int:
    """The largest distance between two entries of a row."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    if not len(starts):
        return 0
    first, last = (end.reduceat(matrix.indices, starts) for end in (np.minimum, np.maximum))
    return int((last - first).max())


def _transform(values: Array, bases: list[tuple[int, Array]]) -> Array:
    """Multiply by each basis along its axis, which has `after` entries behind it."""
    for after, basis in bases:
        if after == 1:
            values = values.reshape(-1, len(basis)) @ basis
        else:
            values = basis.T @ values.reshape(-1, len(basis), after)
    return values.reshape(-1)
