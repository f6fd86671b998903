"""A unit for every unknown, for a problem whose variables are not each in one unit throughout."""

import numpy as np

from tvopt.arrays import Array
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.scales import measure

PASSES = 20
UNEVEN = 1e5
WORTHWHILE = 5  # Powers of two between the corrections, below which the old units will do.


def is_uneven(model: RowModel) -> bool:
    """Whether the entries and the costs are of very different sizes, in the present units."""
    matrix, unit = model.structure.matrix, model.column_unit
    sizes = np.abs(np.concatenate([matrix.data * unit[matrix.indices], model.cost * unit]))
    return bool(sizes.max(initial=0) > UNEVEN * sizes.min(initial=np.inf, where=sizes > 0))


def equilibrated(model: RowModel) -> RowModel | None:
    """The model in better units, or None if they would hardly differ."""
    unit = model.column_unit * _corrections(model)
    cost = np.abs(model.cost)
    only_priced = (cost > 0) & ~_in_objective(model)
    if only_priced.any():  # Such an unknown matters once it has moved far enough to cost something.
        force = measure(RowModel(model.composite, model.structure, unit)).force
        unit[only_priced] = force / cost[only_priced]
    if np.ptp(np.log2(unit / model.column_unit)) < WORTHWHILE:
        return None
    return RowModel(model.composite, model.structure, unit)


def _corrections(model: RowModel) -> Array:
    """Least squares on the entries' logarithms (Curtis and Reid, 1972).

    A term of the objective has one unit for all its rows, and a constraint may have one for each.
    """
    matrix, size = model.structure.matrix, len(model.cost)
    family = np.arange(matrix.shape[0])
    for run in model.runs:
        if not model.composite.terms[run.term].is_constraint:
            family[run.rows] = run.rows.start
    stored = matrix.data != 0
    rows, at = np.repeat(family, np.diff(matrix.indptr))[stored], matrix.indices[stored]
    logs, columns = np.log2(np.abs(matrix.data[stored]) * model.column_unit[at]), np.zeros(size)
    in_row, in_column = np.bincount(rows), np.maximum(np.bincount(at, minlength=size), 1)
    for _ in range(PASSES):
        of_row = np.bincount(rows, logs + columns[at])[rows] / in_row[rows]
        columns = np.bincount(at, of_row - logs, size) / in_column
    return 2 ** np.rint(columns)


def _in_objective(model: RowModel) -> Array:
    matrix, found = model.structure.matrix, np.zeros(len(model.cost), bool)
    for run in model.runs:
        if not model.composite.terms[run.term].is_constraint:
            found[matrix[run.rows].indices] = True
    return found
