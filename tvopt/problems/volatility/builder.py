"""The log-variance of a series, a grid or a network (Khodadadi and McDonald 2019)."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.compiler.leaves import stored
from tvopt.problems.common.inputs import check_count, read_weight
from tvopt.problems.volatility.field import LEAST_YEARS, Field


def build(
    y: Any,
    lam_time: Any,
    lam_space: Any = 0,
    *,
    lam_year: Any = 0,
    period: int = 52,
    wrap: bool | str = "auto",
    adjacency: Any = None,
) -> cp.Problem:
    """Minimise, over the variable `log_variance` (h),

        sum(h + y^2 exp(-h)) + lam_time |second differences in time|_1
                             + lam_space |differences between neighbours|_1
                             + lam_year |second differences of yearly sums|_1

    Parameters
    ----------
    y
        Values of mean zero: (T), (T, stations) or (T, rows, columns). NaN is missing. Squares
        below 1e-12 of the mean square are raised to that, or a run of zeros would have no optimum.
    lam_time, lam_space, lam_year
        Numbers or parameters. Raising them gives fewer bends in time, larger patches in space, and
        a straighter course from year to year. None depends on the units of y.
    period
        The steps in a year. Steps after the last whole year are outside the yearly penalty.
    wrap
        Whether the last column of a grid lies next to the first. `"auto"` says so for an xarray
        whose longitudes circle the globe, and `"rows"` joins the last row to the first instead.
    adjacency
        For stations: the symmetric matrix of the weights between them, or one of
        `graph_regression`'s graphs.
    """
    field = Field.read(y, wrap, adjacency)
    lam_time, lam_year = read_weight(lam_time, "lam_time"), read_weight(lam_year, "lam_year")
    lam_space = read_weight(lam_space, "lam_space")
    period, steps = check_count(period, "period", 1), field.shape[0]

    h = cp.Variable(field.shape, name="log_variance")
    level = h if field.complete else cp.multiply(stored(field.seen), h)
    objective = cp.sum(level) + cp.sum(cp.multiply(stored(field.squares), cp.exp(-h)))

    if _is_on(lam_time) and steps > 2:
        objective += _penalty(lam_time, cp.diff(h, 2, axis=0), "time")
    if _is_on(lam_space):
        for label, differences in field.space.differences(h).items():
            objective += _penalty(lam_space, differences, label)
    if _is_on(lam_year):
        years = field.years(period, least=LEAST_YEARS)
        yearly_sums = sp.kron(sp.eye_array(years), np.ones((1, period)), "csr")
        bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(years - 2, years))
        by_place = cp.reshape(h, (steps, h.size // steps), order="C")[: years * period]
        objective += _penalty(lam_year, (bends @ yearly_sums) @ by_place, "year")
    return cp.Problem(cp.Minimize(objective))


def _penalty(lam: Any, differences: cp.Expression, label: str) -> cp.Expression:
    return lam * cp.sum(cp.abs(differences)).set_label(label)


def _is_on(lam: Any) -> bool:
    return isinstance(lam, cp.Expression) or lam > 0
