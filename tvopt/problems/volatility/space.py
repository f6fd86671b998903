"""Which places are neighbours: on a grid, which may wrap, or on a graph of stations."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tvopt.arrays import Array, Shape
from tvopt.errors import InputError
from tvopt.problems.common.graphs import GraphFamily, read_fixed_graph
from tvopt.problems.common.inputs import is_auto
from tvopt.problems.common.labels import Labels, or_numbered

LONGITUDES = ("lon", "long", "longitude")


@dataclass(frozen=True, eq=False)
class Space:
    shape: Shape
    """The data's shape without time."""

    ring: int | None = None
    """The data's axis whose two ends are neighbours."""

    adjacency: sp.csr_array | None = None
    given: Any = None
    """The adjacency as the user gave it."""

    @classmethod
    def read(cls, shape: Shape, labels: Labels, wrap: Any, adjacency: Any) -> "Space":
        if isinstance(wrap, str) and wrap == "rows" and len(shape) == 2:
            return cls(shape, 1 if shape[0] > 2 else None)
        if not (is_auto(wrap) or isinstance(wrap, bool | np.bool_)):
            raise InputError(f'`wrap` must be True, False or "auto", not {wrap!r}.')
        if len(shape) != 2 and wrap and not is_auto(wrap):
            raise InputError("`wrap` needs a grid, but `y` is not (T, rows, columns). Drop it.")
        if adjacency is not None:
            if len(shape) != 1:
                raise InputError(
                    "`adjacency` needs `y` of shape (T, stations). Reshape or drop it."
                )
            return cls(
                shape, None, _read_adjacency(adjacency, shape[0], labels.index(1)), adjacency
            )
        if len(shape) != 2:
            return cls(shape)
        axis = longitude_axis(labels)
        if is_auto(wrap):
            wrap = axis is not None and _circles_the_globe(labels.index(axis))
        axis = axis or 2
        return cls(shape, axis if wrap and shape[axis - 1] > 2 else None)

    @property
    def has_neighbours(self) -> bool:
        if self.adjacency is not None:
            return bool(self.adjacency.nnz)
        return len(self.shape) == 2 and max(self.shape) > 1

    def differences(self, h: cp.Expression) -> dict[str, cp.Expression]:
        """The weighted differences between neighbours, with each pair once, by name."""
        if self.adjacency is not None:
            return {"space": h @ self._incidence()} if self.adjacency.nnz else {}
        if len(self.shape) == 1 and self.shape[0] > 1:
            raise InputError(
                f"`lam_space` needs to know which of the {self.shape[0]:,} series are neighbours. "
                "Give `adjacency`, or a grid of shape (T, rows, columns), or lam_space=0."
            )
        named = zip(("rows", "columns"), self.shape, (1, 2))
        found = {name: cp.diff(h, axis=axis) for name, length, axis in named if length > 1}
        if self.ring is not None:
            found["wrap"] = h[:, 0] - h[:, -1] if self.ring == 1 else h[:, :, 0] - h[:, :, -1]
        return found

    def reached_from(self, observed: Array) -> Array:
        """The places that some path joins to an observed one."""
        if self.adjacency is None:
            return np.ones_like(observed) if self.has_neighbours else observed
        _, component = connected_components(self.adjacency)
        return np.isin(component, component[observed])

    def within(self, box: tuple[slice, ...]) -> "Space":
        """A box of a grid."""
        shape = tuple(len(range(length)[part]) for length, part in zip(self.shape, box))
        return self if shape == self.shape else replace(self, shape=shape, ring=None)

    def _incidence(self) -> sp.csr_array:
        """A column for each edge, with its weight at one end and minus that at the other."""
        edges = sp.triu(self.adjacency, 1, "coo")
        at = np.append(edges.row, edges.col), np.tile(np.arange(edges.nnz), 2)
        return sp.csr_array((np.append(edges.data, -edges.data), at), (self.shape[0], edges.nnz))


def fullest(counts: Array) -> tuple[int, ...]:
    """Of the places with the largest count, the one nearest the centre."""
    places = np.argwhere(counts == counts.max())
    return tuple(places[np.abs(2 * places + 1 - counts.shape).sum(axis=1).argmin()])


def longitude_axis(labels: Labels) -> int | None:
    axes = (k for k, dim in enumerate(labels.dims) if k and str(dim).casefold() in LONGITUDES)
    return next(axes, None)


def _circles_the_globe(degrees: pd.Index | None) -> bool:
    if degrees is None or degrees.dtype.kind not in "iuf" or len(degrees) < 3:
        return False
    values = degrees.to_numpy(float)
    steps = (np.diff(values, append=values[0]) + 180) % 360 - 180
    return bool(np.allclose(np.abs(steps), 360 / len(values), rtol=0.01))


def _read_adjacency(adjacency: Any, count: int, names: pd.Index | None) -> sp.csr_array:
    if isinstance(adjacency, GraphFamily):
        raise InputError('`adjacency` has decay="auto". Give `decay` as a number.')
    matrix = read_fixed_graph(adjacency, or_numbered(names, count)).to_sparse()
    matrix.eliminate_zeros()
    return matrix
