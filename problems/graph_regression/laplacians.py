"""Write the Laplacian's quadratic form as a sum of squares."""

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, collapse
from tvopt.operators.matrices import Matrix
from tvopt.problems.graph_regression.adjacency import Graph

DENSE = 0.1  # The share of all pairs of nodes from which a square root beats the list of edges.


def laplacian_root(graph: Graph, known: Array, differences: bool) -> tuple[Matrix, Array]:
    """R and w with s_t' L_t s_t = the sum of w[t] * (s_t @ R)^2, each edge counted once.

    R has a column for each edge, or for each node if that is far fewer. An edge is left out of a
    step at which one of its ends lacks a feature.
    """
    known = collapse(known[1:] & known[:-1] if differences else known)
    size, count = len(graph.nodes), len(graph.ends)
    places = graph.ends.ravel(), np.repeat(np.arange(count), 2)
    incidence = sp.csr_array((np.tile([1.0, -1.0], count), places), (size, count))
    usable = known if known.shape[1] == 1 else known[:, graph.ends].all(axis=2)
    if graph.weights.ndim == 2 or known.shape[1] > 1:
        return incidence, graph.weights * usable

    root = sp.csr_array(incidence * np.sqrt(graph.weights))
    if count > max(2 * size, DENSE * size**2 / 2):
        values, vectors = np.linalg.eigh((root @ root.T).toarray())
        kept = values > size * np.finfo(float).eps * values[-1]
        return vectors[:, kept] * np.sqrt(values[kept]), usable
    return root, usable
