"""One term's share of a panel's Hessian: its design under the curvature of each row."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, collapse
from tvopt.operators import Operator
from tvopt.operators.matrices import Matrix
from tvopt.solvers.newton.kronecker import Product
from tvopt.solvers.newton.panel import Design, is_diagonal
from tvopt.solvers.newton.parts import as_table

PROBES = 8
CHUNK = 500_000  # Entries of the nodes' own designs that exist at one time.
NO_COLUMNS = np.zeros(0, int)


def probed_diagonal(operator: Operator, weights: Array) -> Array:
    """The diagonal of A' diag(weights) A: exact if no two rows read one unknown, else estimated."""
    root = np.broadcast_to(np.sqrt(weights), operator.shape)
    if is_diagonal(operator):
        return operator.adjoint(weights * operator.apply(np.ones(operator.columns)))
    random = np.random.default_rng(0)
    signs = (random.choice([-1.0, 1.0], operator.shape) for _ in range(PROBES))
    return np.mean([operator.adjoint(root * sign) ** 2 for sign in signs], axis=0)


class Weighted:
    def __init__(self, design: Design, curvature: Array) -> None:
        reading = design.reading
        if reading.tail is not None:
            curvature = probed_diagonal(reading.tail, curvature).reshape(reading.shape)
        self.design = design
        self.weights = collapse(as_table(curvature, reading.shape, reading.time))

        # The nearest weights of the form steps[t] * outputs[m], which make a Kronecker product.
        self.outputs = self.weights.mean(axis=0)
        used = self.outputs > 0
        self.steps = self.weights @ (used / np.where(used, self.outputs, 1) / max(used.sum(), 1))
        self.exact = reading.tail is None and (
            1 in self.weights.shape
            or np.allclose(np.outer(self.steps, self.outputs), self.weights, rtol=1e-12, atol=0)
        )

    @cached_property
    def nodes(self) -> Matrix:
        mix, count = self.design.mix, len(self.design.reading.parts[0].index)
        if mix is None:
            return sp.diags_array(np.broadcast_to(self.outputs, count), format="csr")
        if isinstance(mix, np.ndarray):
            return mix.T * self.outputs @ mix
        return sp.csr_array(mix.T @ (mix * self.outputs[:, None]))

    @property
    def skips_edges(self) -> bool:
        """Whether `times` can stand in for the term's operator."""
        return self.exact or (self.design.mix is None and self.design.reading.tail is None)

    def times(self, direction: Array) -> Array:
        """The term's Hessian times a table of coefficients, with the mix folded into `nodes`."""
        design = self.design
        if design.mix is not None and not design.scaled:
            return self.nodes @ direction @ self.product().features
        table = design.apply(direction)
        if design.mix is None:
            table *= self.weights.T
        else:
            table = self.nodes @ table
            table *= self.steps
        return design.adjoint(table)

    def product(self, own: Array = NO_COLUMNS) -> Product:
        """The term as a Kronecker product, with the `own` columns of each node after the others."""
        return Product(self.nodes, self.design.gram(self.steps, own))

    def nearest_product(self) -> Product:
        """The same, where a scale on many features is replaced by one of steps times nodes."""
        wide = [part for part in self.design.scaled if len(part[0]) > 1]
        if not wide:
            return self.product()
        by_node = np.sqrt(np.mean(wide[0][2] ** 2, axis=1))
        table = self.design.shared.copy()
        for columns, features, scale in wide:
            table[:, columns] += features * (by_node @ scale / (by_node @ by_node))[:, None]
        sides = sp.diags_array(by_node)
        return Product(sides @ self.nodes @ sides, table.T * self.steps @ table)

    def add_blocks(self, blocks: Array) -> None:
        """Add the entries of the Hessian that lie within one node."""
        design, count = self.design, len(blocks)
        if self.exact and not design.scaled:
            blocks += self.nodes.diagonal()[:, None, None] * self.product().features
            return
        weights, mix = self.weights, design.mix
        if mix is not None:
            weights = np.broadcast_to(weights, (len(weights), mix.shape[0])) @ (mix * mix)
        roots = np.broadcast_to(np.sqrt(weights), (len(design.shared), count)).T
        chunk = max(CHUNK // design.shared.size, 1)
        for start in range(0, count, chunk):
            nodes = slice(start, start + chunk)
            table = design.at_nodes(nodes)
            table *= roots[nodes, :, None]
            blocks[nodes] += table.transpose(0, 2, 1) @ table
