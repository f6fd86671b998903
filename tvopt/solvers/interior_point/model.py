"""A Composite as stacked rows: minimise constant + cost.x + the sum of f_i(a_i.x - b_i)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from tvopt.arrays import Array, Shape, spread
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Function, GroupNorm, Piecewise
from tvopt.kernels import sparse_rows
from tvopt.solvers.interior_point.structure import Kind, Structure, TermRows, row_kinds


class RowModel:
    """The data of one solve, laid along a Structure."""

    def __init__(
        self, composite: Composite, structure: Structure, units: Array | None = None
    ) -> None:
        self.composite, self.structure = composite, structure
        self.runs, self.row_unit = structure.runs, structure.row_unit
        self.column_unit = structure.column_unit if units is None else units
        if units is not None:
            largest = sparse_rows.largest_in_rows(self.rows_of(slice(0, len(self.row_unit))), units)
            self.row_unit = np.where(largest > 0, largest, 1.0)
        self.cost, self.constant = np.zeros(composite.size), composite.constant
        self.known_multipliers = list(map(_known_multipliers, composite.terms))
        for term, known in zip(composite.terms, self.known_multipliers):
            if known.any():
                self.cost += term.operator.adjoint(np.broadcast_to(known, term.operator.shape))
                self.constant -= float(
                    np.broadcast_to(known * term.offset, term.operator.shape).sum()
                )

        self.b = np.empty(structure.matrix.shape[0])
        self.functions: list[Function] = []
        for run in self.runs:
            term = composite.terms[run.term]
            pick = partial(_pick, shape=term.operator.shape, run=run)
            self.b[run.rows] = pick(term.offset)
            function = term.function.map_parameters(pick)
            if isinstance(function, GroupNorm):
                function = GroupNorm(function.weight[:: run.group_size, None].copy())
            self.functions.append(function)

    @property
    def is_tightly_held(self) -> bool:
        """Whether constraints, more than the data's pull, say where x is."""
        kinds = {run.kind for run in self.runs}
        if kinds & {Kind.EQUAL, Kind.CONE} or len(self.structure.dense_rows):
            return True
        limits = [self.composite.terms[run.term].is_constraint for run in self.runs]
        fitted = (self.b[run.rows].any() for run, hard in zip(self.runs, limits) if not hard)
        return any(limits) and Kind.SMOOTH not in kinds and not any(fitted)

    @property
    def has_budget(self) -> bool:
        """Whether an inequality is dense. A trial that holds it at zero overstates forces."""
        dense = self.structure.dense_rows
        limits = (run.rows for run in self.runs if run.kind in (Kind.CAPPED, Kind.FLOORED))
        return any(np.any((rows.start <= dense) & (dense < rows.stop)) for rows in limits)

    def stretches(self, joins: bool) -> Iterator[tuple[int, TermRows, Function]]:
        """Each run with its number and function. With `joins`, like neighbours come as one."""

        def likeness(k: int) -> Hashable:
            run, function = self.runs[k], self.functions[k]
            if not (joins and isinstance(function, Piecewise)) or run.diagonal:
                return k
            starts, is_hard = self.structure.matrix.indptr, function.is_constraint
            are_bounds = is_hard and starts[run.rows.stop] - starts[run.rows.start] <= run.count
            return run.kind, is_hard, are_bounds

        for _, (k, *others) in groupby(range(len(self.runs)), likeness):
            run, function = self.runs[k], self.functions[k]
            if others:
                run = replace(run, rows=slice(run.rows.start, self.runs[others[-1]].rows.stop))
                parts = map(attrgetter("lo", "hi", "q"), self.functions[k : others[-1] + 1])
                function = Piecewise(*map(np.concatenate, zip(*parts)))
            yield k, run, function

    def rows_of(self, rows: slice) -> sparse_rows.Csr:
        matrix = self.structure.matrix
        return matrix.indptr[rows.start : rows.stop + 1], matrix.indices, matrix.data

    def residual(self, x: Array, rows: slice, out: Array) -> None:
        sparse_rows.residual(self.rows_of(rows), x, self.b[rows], out)

    def dual_residual(self, v: Array, out: Array, size: Array | None = None) -> None:
        """out = -(cost + A' v), and size += |A|' |v|."""
        np.negative(self.cost, out=out)
        sparse_rows.subtract_adjoint(self.rows_of(slice(0, len(v))), v, out, size)

    def by_row(self, values: Sequence[Any]) -> Array:
        """The terms' values on the stacked rows."""
        return np.concatenate([np.zeros(0), *(values[r.term].ravel()[r.chosen] for r in self.runs)])

    def by_term(self, values: Array, fill: list[Array]) -> list[Array]:
        """Hand the rows' values back to their terms, with `fill` on the rows that were left out."""
        shapes = [term.operator.shape for term in self.composite.terms]
        out = [np.full(shape, value, values.dtype) for value, shape in zip(fill, shapes)]
        for run in self.runs:
            out[run.term].reshape(-1)[run.chosen] = values[run.rows]
        return out


def _known_multipliers(term: Term) -> Array:
    """The multipliers of a term's linear rows, and zero on the others."""
    if not isinstance(term.function, Piecewise):
        return np.zeros(())
    return np.where(row_kinds(term) == Kind.CONSTANT.value, term.function.lo, 0.0)


def _pick(values: Array, shape: Shape, run: TermRows) -> Array:
    if values.size == 1:
        return np.full(run.count, values.item(), float)
    return np.require(spread(values, shape)[run.chosen], float, ["C", "W"])
