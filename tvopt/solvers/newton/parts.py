"""Read an operator as a regression at every node of a panel.

The output is a table of steps by nodes (or by edges), and the sum over its parts of

    (scale * (features @ x[index].T)) @ mix.T
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape, compact
from tvopt.operators import AxisMatrix, Chain, Operator, Stencil, Sum, Tap
from tvopt.operators.matrices import Matrix

MOST_FEATURES = 4_000


class UnreadableError(Exception):
    """The operator is not of this form."""


@dataclass(frozen=True, eq=False)
class KroneckerPart:
    index: Array
    """Where in x the coefficients are: nodes by features."""

    features: Matrix
    """Steps by features, the same for every node."""

    scale: Array | None = None
    """Steps by nodes."""

    mix: Matrix | None = None
    """Outputs by nodes."""


def links(operator: Operator) -> tuple[Operator, ...]:
    return operator.parts if isinstance(operator, Chain) else (operator,)


def as_table(values: Array, shape: Shape, time: int) -> Array:
    """Values that broadcast to `shape`, as steps by nodes with constant axes left at length one."""
    table = compact(np.broadcast_to(values, shape)[(..., *[None] * (2 - len(shape)))])
    return table.T if time else table


def read_parts(chain: tuple[Operator, ...], time: int) -> list[KroneckerPart]:
    """The parts of the operators in `chain`, whose output has its steps on the axis `time`."""
    earlier, last = chain[:-1], chain[-1]
    if len(last.shape) > 2 or (time and len(last.shape) < 2):
        raise UnreadableError
    if isinstance(last, Sum):
        return [p for summand in last.parts for p in read_parts((*earlier, *links(summand)), time)]
    if isinstance(last, Stencil):
        return [
            _weighted(part, as_table(tap.weight, last.shape, time))
            for tap in last.taps
            for part in _viewed(earlier, tap, last.shape, time)
        ]
    if isinstance(last, AxisMatrix) and earlier and earlier[-1].shape == last.input_shape:
        follow = _along_steps if last.axis == time else _along_nodes
        return [follow(part, last.matrix) for part in read_parts(earlier, time)]
    raise UnreadableError


def _viewed(
    earlier: tuple[Operator, ...], tap: Tap, shape: Shape, time: int
) -> list[KroneckerPart]:
    order = slice(None, None, -1 if time else 1)
    steps, nodes = (*shape, 1, 1)[:2][order]
    step_stride, node_stride = (*tap.strides, 0, 0)[:2][order]
    if not earlier:
        if (nodes > 1 and not node_stride) or (step_stride and steps > MOST_FEATURES):
            raise UnreadableError
        first = tap.offset + node_stride * np.arange(nodes)[:, None]
        if not step_stride:
            return [KroneckerPart(first, np.ones((steps, 1)))]
        return [
            KroneckerPart(first + step_stride * np.arange(steps), sp.eye_array(steps, format="csr"))
        ]

    # The view must walk the input's steps along its own steps, and its nodes along its nodes.
    source = (*earlier[-1].shape, 1, 1)[:2]
    down = np.divmod(tap.offset + step_stride * np.arange(steps), source[1])
    across = np.divmod(tap.offset + node_stride * np.arange(nodes), source[1])
    for axis in (0, 1):
        if not (np.ptp(down[1 - axis]) or np.ptp(across[axis])):
            picks = _picks(down[axis], source[axis]), _picks(across[1 - axis], source[1 - axis])
            return [_picked(part, *picks) for part in read_parts(earlier, axis)]
    raise UnreadableError


def _picks(chosen: Array, length: int) -> Array | None:
    return None if np.array_equal(chosen, np.arange(length)) else chosen


def _picked(part: KroneckerPart, steps: Array | None, nodes: Array | None) -> KroneckerPart:
    if steps is not None:
        scale = None if part.scale is None else part.scale[steps]
        part = replace(part, features=part.features[steps], scale=scale)
    if nodes is None:
        return part
    mix = sp.eye_array(len(part.index), format="csr") if part.mix is None else part.mix
    return replace(part, mix=mix[nodes])


def _weighted(part: KroneckerPart, weight: Array) -> KroneckerPart:
    steps = part.features.shape[0]
    if weight.size == 1 and weight.item() == 1:
        return part
    if weight.shape[1] == 1:
        rows = sp.diags_array(np.broadcast_to(weight[:, 0], steps))
        return replace(part, features=rows @ part.features)
    if part.mix is None:
        scale = weight if part.scale is None else weight * part.scale
        return replace(part, scale=np.broadcast_to(scale, (steps, len(part.index))))
    if len(weight) == 1:
        return replace(part, mix=sp.diags_array(weight[0]) @ part.mix)
    raise UnreadableError


def _along_steps(part: KroneckerPart, matrix: Matrix) -> KroneckerPart:
    features = part.features
    if part.scale is None:
        return replace(part, features=matrix if _is_identity(features) else matrix @ features)
    if features.shape[1] > 1:
        raise UnreadableError
    scale = matrix @ (part.scale * dense(features))
    return replace(part, features=np.ones((len(scale), 1)), scale=scale)


def _along_nodes(part: KroneckerPart, matrix: Matrix) -> KroneckerPart:
    return replace(part, mix=matrix if part.mix is None else matrix @ part.mix)


def _is_identity(matrix: Matrix) -> bool:
    if isinstance(matrix, np.ndarray) or not matrix.shape[0] == matrix.shape[1] == matrix.nnz:
        return False
    return bool((matrix.diagonal() == 1).all())


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
