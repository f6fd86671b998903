"""Round the answer so that the rows that should be zero are exactly zero in floating point.

Rounding each entry of x alone leaves every row of a penalty off by an ulp, which costs lam * eps
a row and can exceed the gap asked for. On a common grid, differences of x are exact. Rounding onto
it through the Newton factors lets later entries make up for earlier ones.
"""

from collections.abc import Iterator

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import Piecewise
from tvopt.kernels.sparse_rows import largest_in_rows
from tvopt.solvers.interior_point.iterate import BarrierIterate
from tvopt.solvers.interior_point.pivots import PivotedSystem
from tvopt.solvers.interior_point.structure import Kind

# The grid in ulps, and how much softer the few rows are that absorb the corrections. The result
# is partly luck, so there are several tries. Fourth differences are exact only from 4 ulps.
# With no grid, the try merely takes out the drift between x and the carried residuals.
TRIES = ((2, 1.0), (4, 1.0), (0, 1.0), (2, 1e2), (4, 1e2))
SOFT_SHARE, STIFFER = 0.01, 1e-6


def snapped(point: BarrierIterate) -> Iterator[Array]:
    """Points near x whose residuals are close to the carried ones. Each costs a factorisation."""
    system, model = point.system, point.model
    if isinstance(system, PivotedSystem):  # It carries no residuals.
        return
    rows, columns = slice(0, len(point.r)), slice(0, len(point.x))
    ulp = np.zeros(len(system.dx))
    for variable in model.composite.variables:
        ulp[variable.span] = np.spacing(np.abs(point.x[variable.span]).max(initial=0) + 1e-290)
    row_ulp = largest_in_rows(model.rows_of(rows), ulp)
    random = np.random.default_rng(0)
    for ulps, softer in TRIES:
        grid = ulps * ulp
        x = np.rint(point.x / grid[columns]) * grid[columns] if ulps else point.x
        stiff = np.abs(point.r) < ulps * row_ulp
        saved = system.theta.copy(), system.g.copy(), system.pull.copy()
        model.residual(x, rows, system.g[rows])
        system.g[rows] = np.where(stiff, 0.0, point.r) - system.g[rows]
        _even_out(point)
        soft = random.random(np.count_nonzero(stiff)) < SOFT_SHARE
        system.theta[rows][stiff] *= np.where(soft, softer, STIFFER)
        system.pull[:] = 0
        point.factor_with_g()
        system.find_dx(grid)
        system.theta[:], system.g[:], system.pull[:] = saved
        yield x + point.dx


def _even_out(point: BarrierIterate) -> None:
    """Give piecewise linear rows the weights of one fixed mu.

    As mu vanishes, knots become so much softer than interpolated points that corrections would
    pass through neighbouring knots as large pulses of the wrong sign.
    """
    mu = 1e-10 * abs(point.estimate)
    for run, function in zip(point.model.runs, point.model.functions):
        kinked = isinstance(function, Piecewise) and not function.q.any() and run.kind != Kind.EQUAL
        if kinked and mu and (slope := np.abs(point.v[run.rows]).max()):
            give = 1.0 if run.kind == Kind.BOXED else 1e-4  # Constraints must hold.
            point.system.theta[run.rows] = point.r[run.rows] ** 2 / mu + give * mu / slope**2
