"""Arrange the unknowns as nodes by features, and each term as a design over that table."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tvopt.arrays import Array, Shape
from tvopt.operators import AxisMatrix, Chain, Operator, Stencil, Sum
from tvopt.operators.matrices import Matrix
from tvopt.solvers.newton.parts import KroneckerPart, UnreadableError, dense, links, read_parts

FEW_FEATURES = 16  # A single regression with fewer is a narrow band like any other.


@dataclass(frozen=True, eq=False)
class Reading:
    """An operator as `parts` that share one mix, followed by whatever could not be read."""

    parts: list[KroneckerPart]
    shape: Shape
    time: int
    tail: Operator | None


@dataclass(frozen=True, eq=False)
class Design:
    """A reading whose parts are placed in the `columns` of the table."""

    reading: Reading
    columns: list[Array]
    width: int
    _gram: dict[str, Array] = field(default_factory=dict)

    @property
    def mix(self) -> Matrix | None:
        return self.reading.parts[0].mix

    @cached_property
    def shared(self) -> Array:
        """The features that are the same for every node: steps by columns."""
        table = np.zeros((self.reading.parts[0].features.shape[0], self.width))
        for part, columns in zip(self.reading.parts, self.columns):
            if part.scale is None:
                table[:, _span(columns)] += dense(part.features)
        return table

    @cached_property
    def scaled(self) -> list[tuple[Array, Array, Array]]:
        """The columns, features and scale (nodes by steps) of each part that differs by node."""
        return [
            (at, dense(part.features), np.ascontiguousarray(part.scale.T))
            for part, at in zip(self.reading.parts, self.columns)
            if part.scale is not None
        ]

    def apply(self, coefficients: Array) -> Array:
        """The output before the mix: nodes by steps."""
        table = coefficients @ self.shared.T
        for at, features, scale in self.scaled:
            own = np.dot(coefficients[:, at], features.T)
            own *= scale
            table += own
        return table

    def adjoint(self, table: Array) -> Array:
        pulled = table @ self.shared
        for at, features, scale in self.scaled:
            pulled[:, at] += (table * scale) @ features
        return pulled

    def at_nodes(self, nodes: slice, columns: Array | None = None) -> Array:
        """The features of some nodes, in all columns or only some: nodes by steps by columns."""
        count = len(self.reading.parts[0].index[nodes])
        shared = self.shared if columns is None else self.shared[:, columns]
        table = np.repeat(shared[None], count, axis=0)
        for at, features, scale in self.scaled:
            at = at if columns is None else np.searchsorted(columns, at)
            table[:, :, _span(at)] += scale[nodes, :, None] * features
        return table

    def gram(self, step_weights: Array, own: Array) -> Array:
        """The weighted Gram matrix of the shared columns, then of each node's `own` columns.

        It is kept, since a sweep over the weights of the terms changes only its multiple.
        """
        kept = self._gram
        same = kept and np.array_equal(kept["own"], own)
        if not (same and np.allclose(kept["weights"], step_weights, rtol=1e-14, atol=0)):
            table = self.shared
            if len(own):
                each = self.at_nodes(slice(None), own).transpose(1, 0, 2)
                table = np.hstack([table, each.reshape(len(table), -1)])
            table = table * np.sqrt(step_weights)[:, None]
            kept.update(own=own, weights=step_weights, gram=table.T @ table)
        return kept["gram"]


@dataclass(frozen=True, eq=False)
class CoefficientPanel:
    index: Array
    """Where in x each coefficient is: nodes by features."""

    operators: Sequence[Operator]
    designs: list[Design | None]
    """None for a diagonal operator, such as a ridge, and for one that could not be read."""

    @property
    def nodes(self) -> int:
        return len(self.index)


def find_panel(
    operators: Sequence[Operator], size: int, earlier: CoefficientPanel | None
) -> CoefficientPanel | None:
    """The panel in these operators, if they hold a design matrix that is worth exploiting."""
    if not any(map(_holds_matrix, operators)):
        return None
    known = dict(zip(map(id, earlier.operators), earlier.designs)) if earlier else {}
    if earlier and all(id(operator) in known for operator in operators):
        return CoefficientPanel(
            earlier.index, operators, [known[id(operator)] for operator in operators]
        )

    readings = [[] if is_diagonal(o) else list(_readings(o)) for o in operators]
    # The plainest reading is the likeliest to have the steps and the nodes the right way round.
    ranked = sorted(
        (reading for choices in readings for reading in choices if _is_regression(reading)),
        key=lambda r: (r.tail is not None, r.parts[0].mix is not None, r.time),
    )
    index = next((t for reading in ranked if (t := _table(reading, size)) is not None), None)
    if index is None:
        return None
    if earlier is None or not np.array_equal(index, earlier.index):
        known = {}
    designs = [known.get(id(o)) or _design(r, index) for o, r in zip(operators, readings)]
    return CoefficientPanel(index, operators, designs)


def is_diagonal(operator: Operator) -> bool:
    """Whether each row reads one unknown."""
    return isinstance(operator, Stencil) and len(operator.taps) <= 1


def _holds_matrix(operator: Operator) -> bool:
    if isinstance(operator, Chain | Sum):
        return any(map(_holds_matrix, operator.parts))
    return isinstance(operator, AxisMatrix)


def _readings(operator: Operator) -> Iterator[Reading]:
    """For each choice of the time axis, the longest start of the chain that can be read."""
    chain = links(operator)
    for time in (0, 1):
        for length in range(len(chain), 0, -1):
            with suppress(UnreadableError):
                parts = read_parts(chain[:length], time)
                if parts and all(_same_mix(part.mix, parts[0].mix) for part in parts):
                    tail = Chain.of(*chain[length:]) if chain[length:] else None
                    yield Reading(parts, chain[length - 1].shape, time, tail)
                    break


def _same_mix(first: Matrix | None, second: Matrix | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    return first.shape == second.shape and not abs(first - second).sum()


def _is_regression(reading: Reading) -> bool:
    """Whether a design matrix, and not a band, accounts for most of the reading's unknowns."""
    alone = len(reading.parts[0].index) == 1
    designed = width = 0
    for part in reading.parts:
        steps, count = part.features.shape
        width += count
        designed += count * (isinstance(part.features, np.ndarray) or (steps > count and not alone))
    return 2 * designed > width and (not alone or width >= FEW_FEATURES)


def _table(reading: Reading, size: int) -> Array | None:
    """The coefficients of all the parts side by side, if that names every unknown once."""
    if len({len(part.index) for part in reading.parts}) > 1:
        return None
    index = np.hstack([part.index for part in reading.parts])
    index = index[:, np.unique(index[0], return_index=True)[1]]
    return index if index.size == size and (np.bincount(index.ravel()) == 1).all() else None


def _design(readings: list[Reading], index: Array) -> Design | None:
    width = index.shape[1]
    for reading in sorted(readings, key=lambda r: r.tail is not None):
        columns = [np.searchsorted(index[0], part.index[0]) % width for part in reading.parts]
        if all(np.array_equal(index[:, at], p.index) for at, p in zip(columns, reading.parts)):
            return Design(reading, columns, width)
    return None


def _span(columns: Array) -> slice | Array:
    """Neighbouring columns as a slice, which NumPy writes to several times faster."""
    return slice(columns[0], columns[-1] + 1) if (np.diff(columns) == 1).all() else columns
