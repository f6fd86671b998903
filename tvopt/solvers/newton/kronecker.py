"""Invert a sum of Kronecker products, each a matrix over the nodes times one over the features.

Two such products are diagonal in one pair of bases, and the bases outlast a change of the terms'
weights. A large sparse graph keeps its nodes, and has one sparse system for each feature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.operators.matrices import Matrix
from tvopt.solvers.newton.factors import (
    Solve,
    common_basis,
    factors_sparsely,
    invert_lower,
    positive,
    shifted,
    sparse_solver,
)
from tvopt.solvers.newton.parts import dense

MOST_DENSE_NODES = 400


class Product(NamedTuple):
    """Maps a table of nodes by features to nodes @ table @ features."""

    nodes: Matrix
    features: Array


class KroneckerSum:
    """The inverse of a sum of products, which is `exact` if they can be grouped into two."""

    def __init__(self, products: Sequence[Product], bases: dict[str, Array]) -> None:
        products = [Product(nodes, shifted(features)) for nodes, features in products]
        self.exact, pair = _two_products(products)
        self.v = bases["features"] = common_basis(
            pair[0].features, pair[1].features, bases.get("features")
        )
        weights = [_diagonal_in(self.v, product.features) for product in products]
        self.u: Array | None = None
        count = products[0].nodes.shape[0]
        if count > MOST_DENSE_NODES and all(sp.issparse(p.nodes) for p in products):
            self._solve_nodes = _sparse_systems([p.nodes for p in products], weights)
            return
        self.u = bases["nodes"] = common_basis(
            dense(pair[0].nodes), dense(pair[1].nodes), bases.get("nodes")
        )
        terms = [np.outer(_diagonal_in(self.u, p.nodes), w) for p, w in zip(products, weights)]
        rounding = 1e-14 * min(term.max() or np.inf for term in terms)
        self.spectrum = np.maximum(np.sum(terms, axis=0), rounding)

    def solve(self, table: Array) -> Array:
        if self.u is None:
            return self._solve_nodes(table @ self.v) @ self.v.T
        return self.u @ (self.u.T @ table @ self.v / self.spectrum) @ self.v.T


class Bordered:
    """The exact inverse when each node also has features of its own, by a Schur complement.

    The features of each product are the shared ones, and then those of every node in turn.
    """

    def __init__(self, inner: KroneckerSum, products: Sequence[Product], ridge: Array) -> None:
        assert inner.u is not None
        (count, own), shared = ridge.shape, len(inner.v)
        self.inner, self.root = inner, np.sqrt(inner.spectrum)
        corner, left, right = np.diag(ridge.ravel()), [], []
        for nodes, features in products:
            spread = np.repeat(dense(nodes), own, axis=1)
            corner += np.repeat(spread, own, axis=0) * features[shared:, shared:]
            left.append(spread.T @ inner.u)
            right.append(features[shared:, :shared] @ inner.v)
        border = np.stack(left, axis=2) @ np.stack(right, axis=1)
        border /= self.root
        self.border = border.reshape(count * own, -1)
        np.fill_diagonal(corner, positive(np.diag(corner)))
        self.schur = invert_lower(np.linalg.cholesky(shifted(corner) - self.border @ self.border.T))

    def solve(self, shared: Array, own: Array) -> tuple[Array, Array]:
        u, v = self.inner.u, self.inner.v
        assert u is not None
        half = (u.T @ shared @ v / self.root).ravel()
        solved = self.schur @ (own.ravel() - self.border @ half) @ self.schur
        half = (half - solved @ self.border).reshape(shared.shape)
        return u @ (half / self.root) @ v.T, solved.reshape(own.shape)


def _two_products(products: Sequence[Product]) -> tuple[bool, tuple[Product, Product]]:
    """One product and the sum of the others, exactly if the others have a side in common."""
    if len(products) == 1:
        return True, (products[0], products[0])
    splits = [
        (products[j], [*products[:j], *products[j + 1 :]]) for j in reversed(range(len(products)))
    ]
    exact = [(one, rest) for one, rest in splits if any(map(_proportional, zip(*rest)))]
    one, rest = exact[0] if exact else max(splits, key=lambda split: _coupling(split[0]))
    nodes = sum(p.nodes * np.trace(p.features) for p in rest)
    features = np.sum([p.features * p.nodes.trace() for p in rest], axis=0)
    return bool(exact), (one, Product(nodes, features))


def _proportional(matrices: Sequence[Matrix]) -> bool:
    if len(matrices) == 1:
        return True
    first, *others = (matrix / (matrix.trace() or 1.0) for matrix in matrices)
    size = abs(first).max()
    return all(abs(first - other).max() <= 1e-13 * size for other in others)


def _coupling(product: Product) -> float:
    """The weight off the diagonal of the node matrix."""
    return float((abs(product.nodes).sum() - product.nodes.trace()) * np.trace(product.features))


def _diagonal_in(basis: Array, matrix: Matrix) -> Array:
    return np.maximum(np.einsum("ij,ij->j", basis, matrix @ basis), 0.0)


def _sparse_systems(matrices: Sequence[sp.csr_array], weights: Sequence[Array]) -> Solve:
    """Solve, for each column p of a table, with the sum of weights[j][p] * matrices[j]."""
    if not factors_sparsely(sum(abs(matrix) for matrix in matrices)):
        return lambda table: _iterate(matrices, weights, table)
    solvers = [sparse_solver(sum(w * m for w, m in zip(each, matrices))) for each in zip(*weights)]
    return lambda table: np.column_stack([solve(b) for solve, b in zip(solvers, table.T)])


def _iterate(matrices: Sequence[sp.csr_array], weights: Sequence[Array], table: Array) -> Array:
    """Conjugate gradients on all columns at once. A graph with no narrow band mixes quickly."""
    diagonal = positive(np.column_stack([m.diagonal() for m in matrices]) @ np.stack(weights))
    x, residual, direction = np.zeros_like(table), table.copy(), table / diagonal
    energy = np.einsum("ij,ij->j", residual, direction)
    target = 1e-24 * energy.sum()
    for _ in range(len(table)):
        if energy.sum() <= target:
            break
        pushed = sum(m @ direction * w for m, w in zip(matrices, weights))
        length = energy / positive(np.einsum("ij,ij->j", direction, pushed))
        x += length * direction
        residual -= length * pushed
        energy, before = np.einsum("ij,ij->j", residual, residual / diagonal), energy
        direction = residual / diagonal + energy / positive(before) * direction
    return x
