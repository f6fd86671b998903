"""Make SCIP's point exact: round the integers, and solve again for the rest."""

from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.solvers.scip.program import Program

DIGITS = 1e-12


def polish(program: Program, x: Array) -> Array | None:
    """The best point with x's integers, or None if Clarabel finds none.

    What a shut gate holds at zero comes back as exactly zero.
    """
    x = np.where(program.integer, np.rint(x), x)
    rest = _fixing(program, program.integer, x).with_bounds_for_rows()
    x[~program.integer] = np.clip(x[~program.integer], rest.lower, rest.upper)
    pinned = rest.lower >= rest.upper
    free = np.flatnonzero(~program.integer)[~pinned]
    rest = _fixing(rest, pinned, x[~program.integer])
    if not len(free):
        return x

    # A far bound spoils Clarabel's accuracy, so it is left out unless it turns out to matter.
    for reach in (1e3 * (1 + np.abs(x[free]).max()), np.inf):
        best = _minimise(rest, reach)
        if best is not None and np.allclose(best, np.clip(best, rest.lower, rest.upper)):
            x[free] = np.clip(best, rest.lower, rest.upper)
            return x
    return None


def _fixing(program: Program, fixed: Array, x: Array) -> Program:
    """The program in the other unknowns, up to a constant in the objective."""
    held, free = np.where(fixed, x, 0.0), ~fixed
    rows = program.A[:, free]
    b = program.b - program.A @ held
    # A linear row with no unknown left is for the final check to judge.
    b[(np.diff(rows.indptr) == 0) & (np.arange(len(b)) < program.linear_rows)] = 0
    return replace(
        program,
        P=program.P[free][:, free],
        c=(program.c + program.P @ held)[free],
        A=rows,
        b=b,
        lower=program.lower[free],
        upper=program.upper[free],
        integer=program.integer[free],
    )


def _minimise(program: Program, reach: float) -> Array | None:
    program = program.with_bounds_for_rows()
    identity = sp.eye_array(len(program.c), format="csr")
    low, high = program.lower > -reach, program.upper < reach
    rows = sp.vstack([program.A, -identity[low], identity[high]], "csc")
    b = np.concatenate([program.b, -program.lower[low], program.upper[high]])
    cones = [
        clarabel.ZeroConeT(program.equalities),
        clarabel.NonnegativeConeT(program.linear_rows - program.equalities),
        *map(clarabel.SecondOrderConeT, program.cones),
        clarabel.NonnegativeConeT(int(low.sum() + high.sum())),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = DIGITS**1.5, DIGITS, DIGITS
    curvature = sp.csc_matrix(sp.triu(program.P))
    answer = clarabel.DefaultSolver(curvature, program.c, rows, b, cones, settings).solve()
    return np.array(answer.x) if str(answer.status) in ("Solved", "AlmostSolved") else None
