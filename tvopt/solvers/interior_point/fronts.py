"""The Newton system of `band`, factorised front by front where no order gives a narrow band.

The rotations are the band's, so equalities, undetermined directions and weights thirty orders of
magnitude apart need no regularisation and no refinement, as a sparse Cholesky factor would.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels import front_givens
from tvopt.runtime.threads import Item, Value, parallel_map
from tvopt.solvers.interior_point.front_layout import FrontLayout


class FrontalSystem:
    """The caller fills `theta`, `g`, `pull` and `entries`, and reads `dv` and `dx`."""

    def __init__(self, layout: FrontLayout, prior: Array, changing: tuple[Array, Array]) -> None:
        matrix, (start, _, _, _, _, passes, turns) = layout.matrix, layout.tree
        (height, size), self._layout, self._home = matrix.shape, layout, layout.storage[0]
        self._weight, self._z, self._u = np.zeros((3, len(self._home)))
        self.theta, self.g, self.dv = np.zeros(height), self._z[:height], self._u[:height]
        self.pull, self.dx, self._reduced = np.zeros((3, size))
        self.entries = np.zeros(len(changing[0]))

        self._work = np.empty(layout.room)
        self._work[: matrix.nnz] = matrix.data
        keys = np.repeat(np.arange(height) * size, np.diff(matrix.indptr)) + matrix.indices
        sorter = np.argsort(keys, kind="stable")
        wanted = changing[0].astype(np.int64) * size + changing[1]
        self._slots = sorter[np.searchsorted(keys, wanted, sorter=sorter)]
        self._rotations = np.empty((turns[-1], 4, 3))
        self._leftover, self._rest = np.empty((2, len(passes), 4))
        self._empty = np.flatnonzero(np.diff(matrix.indptr) == 0)
        self._widest = int(np.diff(start).max())
        self.set_prior(prior, np.zeros(size))

    def map(self, action: Callable[[Item], Value], parts: Sequence[Item]) -> list[Value]:
        """Act on one part for each lane."""
        return parallel_map(action, parts)

    def set_prior(self, prior: Array, stiffness: Array) -> None:
        self._prior = (1 / prior + stiffness) / self._layout.births

    def factor(self) -> None:
        """Factorise for `theta`, and take in `g` and `pull`."""
        layout, work = self._layout, self._work
        work[self._slots] = self.entries
        np.reciprocal(np.maximum(self.theta, 1e-200), out=self._weight[: len(self.theta)])

        def eliminate(fronts: Array, pull: Array) -> Array:
            given = fronts, layout.tree, layout.storage, self._prior, work, self._weight
            rows = np.empty((4, self._widest))
            front_givens.factor(*given, self._rotations, self._leftover, rows)
            front_givens.substitute_forward(fronts, layout.tree, self._home, work, pull)
            self._rotate(fronts)
            return pull

        # The lanes both reduce the columns above them, so each has a copy.
        pulls = self.pull * ~layout.on_right, self.pull * layout.on_right
        self.map(lambda part: eliminate(*part), list(zip(layout.lanes, pulls)))
        eliminate(layout.top, np.add(*pulls, out=self._reduced))

    def load(self) -> None:
        """Take in a new `g`."""
        self.map(self._rotate, self._layout.lanes)
        self._rotate(self._layout.top)

    def find_dv(self) -> None:
        given = self._rotations, self._leftover, self._rest, self._reduced, self._u
        self._downwards(front_givens.rotate_back, *given)
        self.dv[self._empty] = -self.g[self._empty] / self.theta[self._empty]

    def find_dx(self, grid: Array | None = None) -> None:
        given = self._home, self._work, self._weight, self._z, self._reduced
        rounding = np.zeros(0) if grid is None else grid
        self._downwards(front_givens.substitute_back, *given, rounding, self.dx)

    def _rotate(self, fronts: Array) -> None:
        front_givens.rotate(fronts, self._layout.tree, self._rotations, self._z, self._rest)

    def _downwards(self, kernel: Callable[..., None], *given: Array) -> None:
        layout = self._layout
        kernel(layout.top, layout.tree, *given)
        self.map(lambda fronts: kernel(fronts, layout.tree, *given), layout.lanes)
