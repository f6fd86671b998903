"""A graph as a list of edges, read from whatever form it was given in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_number, read_array
from tvopt.problems.common.labels import or_numbered
from tvopt.problems.common.names import aligned, positions, real_names

ROUNDING, MOST_DENSE = 1e-12, 2_000
FARTHEST = 200  # In the exponent, so that no edge underflows and the graph stays connected.


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph with each edge once."""

    nodes: pd.Index
    ends: Array
    """Edges by 2: positions in `nodes`."""

    weights: Array
    """One for each edge, or steps by edges for a graph that changes."""

    partial: bool = False
    """Whether `nodes` lists only those with an edge, and in no meaningful order."""

    @classmethod
    def of(cls, matrix: sp.csr_array, nodes: pd.Index) -> "Graph":
        upper = sp.triu(matrix, 1, "coo")
        upper.eliminate_zeros()
        return cls(nodes, np.column_stack(upper.coords).astype(np.int64), upper.data)

    def to_sparse(self, nodes: Any = None) -> sp.csr_array:
        """The adjacency matrix, in its own order or that of `nodes`; the mean, if it changes."""
        if nodes is not None:
            return read_fixed_graph(self, pd.Index(nodes)).to_sparse()
        weights, size = np.atleast_2d(self.weights).mean(axis=0), len(self.nodes)
        half = sp.csr_array((weights, tuple(self.ends.T)), (size, size))
        return sp.csr_array(half + half.T)


@dataclass(frozen=True, eq=False)
class GraphFamily:
    """The complete graphs with weights exp(-decay * dissimilarity), for `fit` to choose among."""

    nodes: pd.Index
    dissimilarity: Array

    def at(self, decay: float) -> Graph:
        weights = np.exp(-np.minimum(check_number(decay, "decay") * self.dissimilarity, FARTHEST))
        return Graph.of(sp.csr_array(weights), self.nodes)


def as_given(matrix: sp.csr_array, given: Any) -> Any:
    """For a user's builder: sparse if the user's own matrix was, or if it is large."""
    first = given[0] if isinstance(given, list | tuple) else given
    return matrix if sp.issparse(first) or matrix.shape[0] > MOST_DENSE else matrix.toarray()


def read_fixed_graph(value: Any, nodes: pd.Index) -> Graph:
    """A matrix or a Graph, checked, on `nodes` in their order."""
    graph = value if isinstance(value, Graph) else _from_matrix(value, nodes)
    if graph.partial:
        order = positions(graph.nodes, nodes, "node in `adjacency`")
    else:
        places = np.arange(len(graph.nodes))
        order = np.argsort(aligned(places, graph.nodes, nodes, "node in `adjacency`", 0))
        if len(order) != len(nodes):
            raise InputError(
                f"`adjacency` has {len(order):,} nodes and `y` has {len(nodes):,} columns. Time "
                "is the first axis of `y`, and the nodes are the second."
            )
    return Graph(nodes, np.sort(order[graph.ends], axis=1), graph.weights)


def _from_matrix(value: Any, nodes: pd.Index) -> Graph:
    names = None
    if not sp.issparse(value):
        value, labels = read_array(value, "adjacency", ndim=2, missing=False)
        names = real_names(labels.index(1))
    if value.ndim != 2 or value.shape[0] != value.shape[1]:
        raise InputError(
            f"`adjacency` must be a square matrix, not of shape {value.shape}. For a list of "
            "edges, use `edge_graph`."
        )
    if names is not None:
        value = aligned(value, labels.index(0), names, "row of `adjacency`", 0)
    matrix = sp.csr_array(value, dtype=float)
    own = or_numbered(names, value.shape[0])
    _check_weights(matrix, nodes if names is None and len(nodes) == len(own) else own)
    return Graph.of(matrix, own)


def _check_weights(matrix: sp.csr_array, names: pd.Index) -> None:
    entries, uneven = matrix.tocoo(), abs(matrix - matrix.T).tocoo()
    if (wrong := ~(np.isfinite(entries.data) & (entries.data >= 0))).any():
        i, j = (at[np.argmax(wrong)] for at in entries.coords)
        raise InputError(
            f"`adjacency` is {matrix[i, j]:g} between nodes {str(names[i])!r} and "
            f"{str(names[j])!r}. Weights must be finite and not negative: pass the adjacency "
            "matrix, not the Laplacian."
        )
    if uneven.data.max(initial=0) > ROUNDING * entries.data.max(initial=0):
        i, j = (at[np.argmax(uneven.data)] for at in uneven.coords)
        raise InputError(
            f"`adjacency` is not symmetric: it is {matrix[i, j]:g} from node {str(names[i])!r} to "
            f"{str(names[j])!r}, and {matrix[j, i]:g} back. Use (A + A.T) / 2."
        )
