"""The Hessian, the sum of A_j' diag(curvature_j) A_j: products with it, and a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, spread
from tvopt.operators import Operator
from tvopt.solvers.base import Memory
from tvopt.solvers.newton.factors import (
    Solve,
    factors_sparsely,
    inverse_roots,
    positive,
    sparse_solver,
)
from tvopt.solvers.newton.kronecker import Bordered, KroneckerSum, Product
from tvopt.solvers.newton.panel import CoefficientPanel, is_diagonal
from tvopt.solvers.newton.weighting import Weighted, probed_diagonal

MOST_ENTRIES, MOST_PRODUCTS = 3e7, 2e9  # For a Hessian that is formed as a sparse matrix.
SMALL = 3_000  # Unknowns that factor quickly, however much they fill in.
MOST_BORDER = 2e7
MOST_DRIFT = 8.0  # The factor by which a row's curvature may change before the blocks are renewed.


class Hessian(ABC):
    reason: str
    """The structure, for `explain`."""

    memory: float
    drift = 1.0
    """The most by which the preconditioner may overstate a fresh one."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = operators

    def update(self, curvatures: list[Array]) -> None:
        """Move to the point at which the rows have these curvatures."""
        self.matrix_free = list(zip(self.operators, curvatures))
        self._inverse: Solve = np.copy  # Frees the old factors before the new ones are made.
        self._inverse = self._factor(curvatures)

    def product(self, direction: Array) -> Array:
        total = np.zeros_like(direction)
        for operator, curvature in self.matrix_free:
            move = operator.apply(direction)
            move *= curvature
            total += operator.adjoint(move)
        return total

    def precondition(self, residual: Array) -> Array:
        return self._inverse(residual)

    @abstractmethod
    def _factor(self, curvatures: list[Array]) -> Solve:
        """An approximate inverse that is positive definite."""


class GeneralHessian(Hessian):
    """A sparse factorisation where that is within reach, and the diagonal where it is not."""

    def __init__(self, operators: Sequence[Operator], size: int) -> None:
        super().__init__(operators)
        entries = [operator.entries for operator in operators]
        products = sum(n * n / max(operator.rows, 1) for n, operator in zip(entries, operators))
        self.size = size
        self.formed = sum(entries) <= MOST_ENTRIES and products <= MOST_PRODUCTS
        way = "formed as a sparse matrix" if self.formed else "too large to form"
        self.reason = f"every term is smooth, and the Hessian is {way}"
        self.memory = 40.0 * (sum(entries) + min(products, size * size)) if self.formed else 0.0

    @cached_property
    def _matrices(self) -> list[sp.csr_array]:
        return [operator.to_sparse() for operator in self.operators]

    def _factor(self, curvatures: list[Array]) -> Solve:
        if not self.formed:
            return _jacobi(np.sum(list(map(probed_diagonal, self.operators, curvatures)), axis=0))
        total = sp.csr_array((self.size, self.size))
        for operator, matrix, curvature in zip(self.operators, self._matrices, curvatures):
            total = total + matrix.T @ (sp.diags_array(spread(curvature, operator.shape)) @ matrix)
        if self.size <= SMALL or factors_sparsely(total):
            return sparse_solver(total)
        return _jacobi(total.diagonal())


class PanelHessian(Hessian):
    """The exact inverse where the terms are Kronecker products, and otherwise a sum of two.

    The nearest Kronecker sum is right about what the nodes do together. The blocks on the diagonal
    are right about each node's own weights, gaps and features. Adding their inverses covers both.
    """

    def __init__(self, panel: CoefficientPanel, kept: Memory) -> None:
        super().__init__(panel.operators)
        self.panel, self.kept = panel, kept
        count, width = panel.index.shape
        self.reason = f"every term is smooth, with a dense design of {width:,} features"
        if count > 1:
            self.reason += f" at each of {count:,} nodes: a Kronecker structure"
        steps = sum(d.reading.parts[0].features.shape[0] for d in panel.designs if d)
        self.memory = 32.0 * width * (count * width + steps)

    def product(self, direction: Array) -> Array:
        total, index = super().product(direction), self.panel.index
        for term in self.condensed:
            total[index] += term.times(direction[index])
        return total

    def _factor(self, curvatures: list[Array]) -> Solve:
        index = self.panel.index
        terms, ridge, exact = [], np.zeros(index.shape), True
        self.matrix_free, self.condensed, self.drift = [], [], 1.0
        for operator, design, curvature in zip(self.operators, self.panel.designs, curvatures):
            if design is None:
                ridge += probed_diagonal(operator, curvature)[index]
                exact = exact and is_diagonal(operator)
                self.matrix_free.append((operator, curvature))
                continue
            terms.append(term := Weighted(design, curvature))
            exact = exact and term.exact
            if term.skips_edges:
                self.condensed.append(term)
            else:
                self.matrix_free.append((operator, curvature))
        solve = self._table_solver(terms, ridge, exact and bool((ridge == ridge[0]).all()))

        def inverse(residual: Array) -> Array:
            solved = np.empty_like(residual)
            solved[index] = solve(residual[index])
            return solved

        return inverse

    def _table_solver(self, terms: list[Weighted], ridge: Array, exact: bool) -> Solve:
        count, width = ridge.shape
        scaled = [at for term in terms for at, _, _ in term.design.scaled]
        own = np.unique([c for at in scaled if len(at) == 1 for c in at]).astype(int)
        shared = np.setdiff1d(np.arange(width), own)
        exact = exact and all(len(at) == 1 for at in scaled)
        exact = exact and count * len(own) * count * width <= MOST_BORDER
        coupled = any(term.design.mix is not None for term in terms)
        if count == 1 or not len(shared) or not (exact or coupled):
            return _node_blocks(terms, ridge)

        full = [term.product(own) if exact else term.nearest_product() for term in terms]
        products = [Product(nodes, features[np.ix_(shared, shared)]) for nodes, features in full]
        if ridge[:, shared].any():
            products.append(Product(sp.eye_array(count).tocsr(), np.diag(ridge.mean(0)[shared])))
        together = KroneckerSum(products, self.kept)
        if exact and together.exact and not len(own):
            return together.solve

        if exact and together.exact and together.u is not None:
            kept = np.r_[shared, width : width + count * len(own)]
            full = [Product(nodes, features[np.ix_(kept, kept)]) for nodes, features in full]
            with suppress(np.linalg.LinAlgError):  # Own features that the shared ones nearly span.
                bordered = Bordered(together, full, ridge[:, own])
                back = np.argsort(np.r_[shared, own])
                return lambda t: np.hstack(bordered.solve(t[:, shared], t[:, own]))[:, back]

        apart = self._recent_blocks(terms, ridge)

        def both(table: Array) -> Array:
            solved = apart(table)
            solved[:, shared] += together.solve(table[:, shared])
            return solved

        return both

    def _recent_blocks(self, terms: list[Weighted], ridge: Array) -> Solve:
        """They cost tens of products to form, and beside an inexact sum need not be exact."""
        designs, weights = [term.design for term in terms], [ridge, *(t.weights for t in terms)]
        if self.kept.get("designs") == designs:
            drift = max(map(_drift, self.kept["weights"], weights))
            if drift <= MOST_DRIFT:
                self.drift = drift
                return self.kept["blocks"]
        self.kept.update(designs=None, blocks=None)  # Frees the old ones first.
        self.kept.update(designs=designs, weights=weights, blocks=_node_blocks(terms, ridge))
        return self.kept["blocks"]


def _drift(old: Array, new: Array) -> float:
    """The largest factor between two weights, which bounds that between their Hessians."""
    with np.errstate(all="ignore"):
        ratio = np.where(old == new, 1.0, new / old)
        return float(np.nan_to_num(np.maximum(ratio.max(), 1 / ratio.min()), nan=np.inf))


def _jacobi(diagonal: Array) -> Solve:
    divisor = positive(diagonal)
    return lambda residual: residual / divisor


def _node_blocks(terms: list[Weighted], ridge: Array) -> Solve:
    blocks = ridge[:, :, None] * np.eye(ridge.shape[1])
    for term in terms:
        term.add_blocks(blocks)
    roots = inverse_roots(blocks)
    return lambda table: ((roots @ table[:, :, None]).transpose(0, 2, 1) @ roots)[:, 0]
