"""The Laplacian's quadratic form, as sums of squares in cvxpy."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.operators.matrices import Matrix
from tvopt.problems.common.graphs import Graph
from tvopt.problems.graph_regression.losses import weighted_squares

DENSE = 0.1  # The share of all pairs of nodes from which a square root beats the list of edges.
UNDERFLOW = 1e-200  # A Gaussian kernel gives weights too small to divide by.


def roughness(signal: cp.Expression, graph: Graph, known: Array) -> cp.Expression:
    """The sum over steps and edges of weight * (signal_i - signal_j)^2, where both are `known`."""
    count, weights = len(graph.ends), graph.weights * (graph.weights > UNDERFLOW)
    places = graph.ends.ravel(), np.repeat(np.arange(count), 2)
    incidence = sp.csr_array((np.tile([1.0, -1.0], count), places), (len(graph.nodes), count))
    whole = np.asarray(known.all(axis=1, keepdims=True)) & (weights.ndim == 1)
    terms = []
    if whole.any() and weights.any():
        terms.append(weighted_squares(signal @ _root(incidence * np.sqrt(weights)), whole))

    # A step with a graph of its own, or with an unknown node, needs a weight for each edge.
    others = np.flatnonzero(~whole[:, 0] & known.any(axis=1))
    if len(others) and weights.any():
        usable = known[others][:, graph.ends].all(axis=2)
        weights = usable * (weights if weights.ndim == 1 else weights[others])
        if len(others) < len(known):
            signal = sp.eye_array(len(known), format="csr")[others] @ signal
        terms.append(weighted_squares(signal @ incidence, weights))
    return sum(terms[1:], terms[0]) if terms else cp.Constant(0.0)


def _root(edges: sp.sparray) -> Matrix:
    """R with R R' = edges edges' = L: a column for each edge, or each node if that is far fewer."""
    size, count = edges.shape
    if count <= max(2 * size, DENSE * size**2 / 2):
        return sp.csr_array(edges)
    values, vectors = np.linalg.eigh((edges @ edges.T).toarray())
    kept = values > size * np.finfo(float).eps * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])
