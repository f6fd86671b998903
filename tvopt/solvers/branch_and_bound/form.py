"""Recognise plain sparse least squares in a Composite.

    minimise the sum over blocks of |A_b w_b - y_b|^2
    subject to lower_bj z_j <= w_bj <= upper_bj z_j, z boolean, sum z <= budget

Blocks share nothing but the gates z, so with z fixed each is a small problem of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tvopt.arrays import Array, spread
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise
from tvopt.operators import AxisMatrix, Chain, Operator, Stencil
from tvopt.operators.matrices import Matrix
from tvopt.solvers.branch_and_bound.gates import Gates, read_gates


class Squares(NamedTuple):
    """weight * |design x[unknowns] - target|^2."""

    design: Matrix
    target: Array
    unknowns: Array
    weight: float
    name: str


@dataclass(frozen=True, eq=False)
class SparseLeastSquares:
    """Arrays have a row for each block and a column for each gate."""

    blocks: list[list[Squares]]
    gates: Gates
    places: Array
    """Where each weight is in x, or -1 where a block has none for that gate."""

    lower: Array
    upper: Array
    constant: float

    def point(self, support: tuple[int, ...], weights: Array) -> Array:
        """The x with the gates of `support` open."""
        x, present = np.zeros(len(self.gates.gate_of)), self.places >= 0
        x[self.places[present]] = weights[present]
        x[self.gates.places[list(support)]] = 1
        return x


def recognise(composite: Composite) -> SparseLeastSquares:
    """Return the form, or raise UnsupportedProblemError naming what does not fit it."""
    if not composite.integer_variables:
        raise UnsupportedProblemError("the problem has no boolean variable to search over")
    losses = [term for term in composite.terms if not term.is_constraint]
    for term in losses:
        if not (isinstance(term.function, Piecewise) and term.function.is_quadratic):
            raise UnsupportedProblemError(f"the term {term.name} is not a sum of squares")
    gates = read_gates(composite, [term for term in composite.terms if term.is_constraint])
    parts = [_read_squares(term) for term in losses]
    for part in parts:
        if np.any(gates.gate_of[part.unknowns] < 0):
            raise UnsupportedProblemError(f"the term {part.name} holds a boolean variable")

    block_of = _assign_blocks(parts, gates)
    blocks: list[list[Squares]] = [[] for _ in range(block_of.max(initial=0) + 1)]
    for part in parts:
        for block, piece in _split(part, block_of):
            blocks[block].append(piece)
    places, fitted = np.full((len(blocks), len(gates.places)), -1), np.flatnonzero(block_of >= 0)
    places[block_of[fitted], gates.gate_of[fitted]] = fitted
    lower, upper = (np.where(places >= 0, end[places], 0.0) for end in (gates.lower, gates.upper))
    return SparseLeastSquares(blocks, gates, places, lower, upper, composite.constant)


def _read_squares(term: Term) -> Squares:
    function, shape = term.function, term.operator.shape
    assert isinstance(function, Piecewise)
    weight, target = function.stiffness / 2, spread(term.offset, shape)
    dense = _dense_product(term.operator)
    if dense is not None and weight.size == 1:
        design, unknowns, factor = dense
        return Squares(design, target / factor, unknowns, weight.item() * factor**2, term.name)
    root = np.sqrt(spread(weight, shape))
    matrix = sp.csr_array(sp.diags_array(root) @ term.operator.to_sparse())
    matrix.eliminate_zeros()
    unknowns = np.unique(matrix.indices)
    return Squares(matrix[:, unknowns], root * target, unknowns, 1.0, term.name)


def _dense_product(operator: Operator) -> tuple[Array, Array, float] | None:
    """(matrix, unknowns, factor) if the map is factor * matrix @ x[unknowns], without a copy."""
    parts, factor = list(operator.parts) if isinstance(operator, Chain) else [], 1.0
    if parts and isinstance(last := parts[-1], Stencil):
        identity = Stencil.identity(last.shape)
        if last.columns != last.rows or not last.same_views(identity):
            return None
        if last.taps[0].weight.size > 1 or not last.taps[0].weight.all():
            return None
        factor = parts.pop().taps[0].weight.item()  # type: ignore[attr-defined]
    if len(parts) < 2 or not isinstance(product := parts[-1], AxisMatrix):
        return None
    if (
        not isinstance(product.matrix, np.ndarray)
        or product.columns != product.input_shape[product.axis]
    ):
        return None
    rows, unknowns, values = Chain.of(*parts[:-1]).triplets()
    picks = np.array_equal(rows, np.arange(product.columns)) and np.all(values == 1)
    if not picks or len(np.unique(unknowns)) < len(unknowns):
        return None
    return product.matrix, unknowns, factor


def _assign_blocks(parts: list[Squares], gates: Gates) -> Array:
    """The block of each entry of x, or -1: unknowns that share a row are in one block."""
    size, ends = len(gates.gate_of), [np.zeros((2, 0), int)]
    for design, _, unknowns, _, _ in parts:
        if isinstance(design, np.ndarray):
            ends.append(np.stack([unknowns[:-1], unknowns[1:]]))
        else:
            leaders = np.repeat(design.indptr[:-1], np.diff(design.indptr))
            ends.append(unknowns[np.stack([design.indices[leaders], design.indices])])
    links, labels = np.concatenate(ends, axis=1), np.zeros(size, int)
    if [type(part.design) for part in parts] != [np.ndarray]:  # One dense design ties them all.
        graph = sp.csr_array((np.ones(links.shape[1], bool), tuple(links)), (size, size))
        labels = connected_components(graph, directed=False)[1]
    fitted = np.unique(np.concatenate([links[0, :0], *(part.unknowns for part in parts)]))
    fitted = fitted[np.argsort(labels[fitted], kind="stable")]

    # Unconnected sets with different gates share a block, or a diagonal would need one for each.
    block_of, next_free = np.full(size, -1), np.zeros(len(gates.places), int)
    for members in np.split(fitted, np.flatnonzero(np.diff(labels[fitted])) + 1):
        own = gates.gate_of[members]
        if len(np.unique(own)) < len(own):
            name = next(p.name for p in parts[::-1] if np.isin(p.unknowns, members).any())
            raise UnsupportedProblemError(f"the term {name} ties together unknowns with one gate")
        block_of[members] = block = next_free[own].max(initial=0)
        next_free[own] = block + 1
    return block_of


def _split(part: Squares, block_of: Array) -> list[tuple[int, Squares]]:
    """The rows of `part` in each block. Rows with no unknown go with block 0."""
    design, blocks = part.design, block_of[part.unknowns]
    if not blocks.size or blocks.min() == blocks.max():
        return [(int(blocks.max(initial=0)), part)]
    assert not isinstance(design, np.ndarray)
    row_blocks, filled = np.zeros(len(part.target), int), np.diff(design.indptr) > 0
    row_blocks[filled] = blocks[design.indices[design.indptr[:-1][filled]]]
    pieces = []
    for block in np.unique(row_blocks):
        rows, columns = row_blocks == block, blocks == block
        own = design[rows][:, columns], part.target[rows], part.unknowns[columns]
        pieces.append((int(block), Squares(*own, part.weight, part.name)))
    return pieces
