"""Predict the seconds that this method and Clarabel take, from the pattern of the rows alone.

The constants were fitted to chains, images, graphs and dense problems, and hold to a factor of
about two. They need only tell apart costs that grow at different rates.
"""

import numpy as np

from tvopt.arrays import inner
from tvopt.solvers.interior_point.pivots import PivotOrder
from tvopt.solvers.interior_point.structure import Structure

# Clarabel orders by minimum degree, which on grids and seasons fills in far more than dissection.
# Where one front holds much of the problem, no order makes a difference.
WORSE_ORDER, MUCH = 30, 0.2


def own_seconds(structure: Structure) -> float:
    """A dozen iterations, each costing about two factorisations."""
    matrix = structure.matrix
    return 6e-3 + 1e-6 * matrix.shape[0] + 4e-7 * matrix.nnz + 24e-9 * structure.cost


def clarabel_seconds(structure: Structure) -> float:
    """cvxpy's work on each row and entry, and a dozen Cholesky factorisations.

    Clarabel can eliminate the unknowns first, which leaves a system with a row for each row that
    ties some together. Rotations always leave one with a row for each unknown.
    """
    matrix, fronts = structure.matrix, structure.sparse
    lengths = np.diff(matrix.indptr)
    posing = 1e-2 + 8e-6 * len(lengths) + 2e-6 * matrix.nnz
    if isinstance(fronts, PivotOrder):  # It factorises the same matrix, with more rows.
        return posing + 24e-9 * fronts.cost
    meeting = np.bincount(matrix.indices[np.repeat(lengths > 1, lengths)]).astype(float)
    by_rows = inner(meeting, meeting) / 2 + float(np.count_nonzero(lengths > 1)) ** 3 / 6
    by_columns = structure.ordering.operations / 2
    if fronts:
        is_dense = fronts.width >= MUCH * matrix.shape[1]
        by_columns = fronts.products * (1 if is_dense else WORSE_ORDER)
    return posing + min(3e-8 * by_rows, 5e-9 * by_columns)
