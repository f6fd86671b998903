"""Order the unknowns so that the rows are short, and take what is dense out of the band.

A dense column goes to a border. A dense row becomes a chain of short rows that pass a running
sum along: unlike a low-rank update, that stays accurate when the band alone is singular.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tvopt.arrays import Array
from tvopt.forms.composite import Variable
from tvopt.kernels.sparse_rows import Csr, row_ranges

LEAST_DENSE = 32  # Fewer entries than this never make a row or a column dense.
MOST_BORDER = 512
LONG_AND_FEW = 6  # Rows that are this many times as long as they are many always gain from chains.
LEAST_STRETCH = 8  # Entries of a dense row in each link of its chain.
MOST_TO_SEARCH = 30_000_000  # Entries; beyond this a graph search costs more than it can save.


def csr(matrix: sp.csr_array) -> Csr:
    return matrix.indptr, matrix.indices, matrix.data


def pattern_of(matrix: sp.sparray) -> tuple[Array, Array]:
    """One index type, so that the kernels compile once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


@dataclass(frozen=True, eq=False)
class Ordering:
    """A matrix, with any chains appended as rows and columns, and a place for each column."""

    matrix: sp.csr_array
    place: Array
    length: int
    """The places from here on are the border."""

    first: Array
    stop: Array
    links: Array
    """For each appended row and column, the dense row that it is part of."""

    @classmethod
    def of(cls, matrix: sp.csr_array, band: Array, border: Array, links: Array) -> "Ordering":
        place = np.empty(matrix.shape[1], np.int32)
        place[np.concatenate([band, border])] = np.arange(len(place), dtype=np.int32)
        first, stop = row_ranges(csr(matrix), place, len(band))
        return cls(matrix, place, len(band), first, stop, links)

    @property
    def dense(self) -> int:
        return len(self.place) - self.length

    @property
    def spans(self) -> Array:
        return self.stop - self.first

    @cached_property
    def operations(self) -> float:
        """Multiplications in one factorisation, roughly."""
        return _sum_of_squares(self.spans + self.dense)

    def holders(self, rows: Array, columns: Array) -> Array:
        """The rows that now hold these entries: for a dense row, mostly links of its chain."""
        if not (len(rows) and len(self.links)):
            return rows
        first_link, size = self.matrix.shape[0] - len(self.links), self.matrix.shape[1]
        moved = self.matrix[first_link:].tocoo()
        keys, wanted = self.links[moved.row] * size + moved.col, rows * size + columns
        sorter = np.argsort(keys)
        at = sorter[np.minimum(np.searchsorted(keys, wanted, sorter=sorter), len(keys) - 1)]
        return np.where(keys[at] == wanted, first_link + moved.row[at], rows)

    @property
    def cost(self) -> float:
        """Nanoseconds for one factorisation as a band, roughly."""
        rotations = float(self.spans.sum()) + self.dense * len(self.spans)
        return 12.0 * rotations + 0.15 * self.operations


def time_keys(variables: tuple[Variable, ...]) -> Array:
    """How far along its variable's longest axis each unknown is, from 0 to 1."""
    keys = np.full(variables[-1].span.stop, 0.5)
    for variable in variables:
        if variable.size > 1:
            axis = int(np.argmax(variable.shape))
            along = np.indices(variable.shape, sparse=True)[axis]
            variable.take(keys)[...] = (along + 0.5) / variable.shape[axis]
    return keys


def dense_columns(counts: Array) -> Array:
    return standing_out(counts, MOST_BORDER, np.inf)


def order(
    matrix: sp.csr_array, keys: Array, border: Array, long_rows: Array, real_columns: int
) -> Ordering:
    """The cheaper of the order in time and the reverse Cuthill-McKee order."""
    in_band = np.ones(len(keys), bool)
    in_band[border] = False
    local = without_rows(matrix, long_rows)
    none = np.zeros(0, np.int64)
    band = np.argsort(keys, kind="stable")
    band = band[in_band[band]] if len(border) else band
    best = Ordering.of(local, band, border, none)
    least = _sum_of_squares(_counts(local, border) + len(border))
    if best.operations > max(12 * least, 1e5) and local.nnz <= MOST_TO_SEARCH:
        searched = _by_graph_search(local, in_band)
        other = Ordering.of(local, searched, border, none)
        if other.operations < best.operations:
            best, band = other, searched
    if not len(long_rows):
        return best
    return chain(matrix, long_rows, band, border, real_columns, int(best.spans.max(initial=0)))


def dense_rows(matrix: sp.csr_array, border: Array) -> Array:
    """The numbers of the rows that need chains."""
    return standing_out(_counts(matrix, border), matrix.shape[0], 16.0 * matrix.shape[1])


def without_rows(matrix: sp.csr_array, rows: Array) -> sp.csr_array:
    return matrix[np.delete(np.arange(matrix.shape[0]), rows)] if len(rows) else matrix


def _counts(matrix: sp.csr_array, border: Array) -> Array:
    counts = np.diff(matrix.indptr)
    return counts - np.diff(matrix[:, border].indptr) if len(border) else counts


def _sum_of_squares(counts: Array) -> float:
    return float(np.einsum("i,i", counts, counts, dtype=float))


def standing_out(counts: Array, most: int, most_entries: float) -> Array:
    """The largest set, within the limits, whose counts are all four times those of the rest."""
    large = np.flatnonzero(counts > LEAST_DENSE)
    large = large[np.argsort(-counts[large], kind="stable")]
    if not len(large):
        return large
    following = np.append(counts[large[1:]], counts[counts <= LEAST_DENSE].max(initial=0))
    rank = np.arange(len(large))
    few = (np.cumsum(counts[large]) <= most_entries) | (counts[large] > LONG_AND_FEW * rank)
    allowed = few & (rank < most)
    cuts = np.flatnonzero(allowed & (counts[large] >= 4 * following))
    return np.sort(large[: cuts[-1] + 1 if len(cuts) else 0])


def _by_graph_search(matrix: sp.csr_array, in_band: Array) -> Array:
    """Search the graph of rows and columns, which unlike A'A is no larger than the matrix."""
    columns = np.flatnonzero(in_band)
    links = matrix[:, columns].astype(bool)
    links = links[np.diff(links.indptr) > 1]
    graph = sp.block_array([[None, links.T], [links, None]], format="csr")
    visited = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return columns[visited[visited < len(columns)]]


def chain(
    matrix: sp.csr_array,
    long_rows: Array,
    band: Array,
    border: Array,
    real_columns: int,
    width: int = 0,
) -> Ordering:
    """Replace each long row a.x by s_k = s_(k-1) + (a.x over stretch k), and keep the last s."""
    rows, columns = matrix.shape
    entries = matrix.tocoo()
    number = np.full(rows, -1)
    number[long_rows] = np.arange(len(long_rows))
    at = np.argsort(np.concatenate([band, border]))[entries.col]
    moved = (number[entries.row] >= 0) & (at < len(band)) & (entries.col < real_columns)
    stretch_length = max(LEAST_STRETCH, width, int(moved.sum()) // max(len(band), 1))
    owner, stretch = number[entries.row[moved]], at[moved] // stretch_length

    low, high = np.full(len(long_rows), len(band)), np.full(len(long_rows), -1)
    np.minimum.at(low, owner, stretch)
    np.maximum.at(high, owner, stretch)
    counts = np.maximum(high - low + 1, 0)
    ends = np.cumsum(counts)
    link_owner = np.repeat(np.arange(len(long_rows)), counts)
    link = np.arange(len(link_owner))
    link_stretch = link - (ends - counts - low)[link_owner]

    row = entries.row.astype(np.int64)
    row[moved] = rows + (ends - counts - low)[owner] + stretch
    reader = np.where(link == ends[link_owner] - 1, long_rows[link_owner], rows + link + 1)
    ones = np.ones(len(link))
    where = (
        np.concatenate([row, rows + link, reader]),
        np.concatenate([entries.col, columns + link, columns + link]),
    )
    shape = (rows + len(link), columns + len(link))
    chained = sp.csr_array((np.concatenate([entries.data, -ones, ones]), where), shape)
    keys = np.concatenate([np.arange(len(band)), (link_stretch + 1) * stretch_length - 0.5])
    band = np.concatenate([band, columns + link])[np.argsort(keys, kind="stable")]
    return Ordering.of(chained, band, border, long_rows[link_owner])
