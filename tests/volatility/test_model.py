"""The builder against its formula, and every method against the reference path."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.oracle import optimum_of
from tvopt.errors import InputError
from tvopt.problems import volatility
from tvopt.runtime import machine

Y = volatility.simulate((26, 3, 4)).y
GAPPY = np.where(np.random.default_rng(1).random(Y.shape) < 0.15, np.nan, Y)
GAPPY[:, 0, :2] = np.nan
RING = np.roll(np.diag([1.0, 2.0, 0.5, 1.0]), 1, axis=1)
RING += RING.T


def edited(edit):
    problem = volatility.build(Y, 2, 0.3)
    extra, constraints = edit(problem.var_dict["log_variance"])
    return cp.Problem(cp.Minimize(problem.objective.expr + extra), constraints)


CASES = {
    "plain": lambda: volatility.build(Y, 2, 0.3),
    "series": lambda: volatility.build(Y[:, 0, 0], 2, lam_year=1, period=5),
    "years and wrap": lambda: volatility.build(Y, 2, 0.3, lam_year=1, period=6, wrap=True),
    "gaps and land": lambda: volatility.build(GAPPY, 2, 0.3),
    "stations": lambda: volatility.build(Y[:, 0], 2, 0.3, adjacency=RING),
    "capped": lambda: edited(lambda h: (0, [h <= 1.5])),
    "third differences": lambda: edited(lambda h: (cp.sum_squares(cp.diff(h, 3, axis=0)), [])),
    "diagonals": lambda: edited(lambda h: (cp.sum(cp.abs(h[:, 1:, 1:] - h[:, :-1, :-1])), [])),
}


@cache
def optimum(name):
    return optimum_of(CASES[name]())


def test_the_objective_is_the_formula():
    h = np.random.default_rng(0).normal(size=Y.shape)
    problem = volatility.build(GAPPY, 2, 3, lam_year=5, period=6, wrap=True)
    problem.var_dict["log_variance"].value = h
    years = h[:24].reshape(4, 6, 3, 4).sum(axis=1)
    space = np.abs(np.diff(h, axis=1)).sum() + np.abs(h - np.roll(h, 1, axis=2)).sum()
    time, year = (np.abs(np.diff(values, 2, axis=0)).sum() for values in (h, years))
    loss = np.nansum(h + GAPPY**2 * np.exp(-h))
    assert problem.objective.value == pytest.approx(loss + 2 * time + 3 * space + 5 * year)


@pytest.mark.parametrize("method", ["admm", "linearized_admm"])
@pytest.mark.parametrize("name", CASES)
def test_the_admms_agree_with_the_reference_to_the_tolerance_a_cell(name, method):
    problem = CASES[name]()
    solution, cells = tvopt.solve(problem, method), problem.variables()[0].size
    assert solution.status == "optimal"
    assert solution.bound <= optimum(name) + 1e-5
    assert abs(solution.objective - optimum(name)) <= 1e-4 * cells
    assert solution.objective - solution.bound <= 1e-4 * cells


@pytest.mark.parametrize("name", ["plain", "gaps and land", "capped"])
def test_consensus_agrees_with_the_reference(name):
    solution = tvopt.solve(CASES[name](), "consensus", blocks=(1, 1, 2))
    assert solution.status == "optimal"
    assert abs(solution.objective - optimum(name)) <= 1e-4 * Y.size


def test_a_graph_that_is_a_grid_gives_the_grids_answer():
    line = np.eye(4, k=1) + np.eye(4, k=-1)
    on_graph = volatility.fit(Y[:, 0], 2, 0.3, adjacency=line)
    on_grid = volatility.fit(Y[:, :1], 2, 0.3)
    np.testing.assert_allclose(on_graph.log_variance, on_grid.log_variance[:, 0], atol=1e-4)


@pytest.mark.parametrize("method", ["admm", "linearized_admm"])
@pytest.mark.parametrize("unit", [1e-40, 1e-6, 0.27, 1e9])
def test_units_only_shift_the_log_variance(unit, method):
    plain, scaled = (volatility.fit(y, 2, 0.3, method=method) for y in (Y, Y * unit))
    assert scaled.solution.iterations == plain.solution.iterations
    np.testing.assert_allclose(scaled.sd / unit, plain.sd, rtol=1e-4)


@pytest.mark.parametrize("method", ["admm", "linearized_admm", "interior_point"])
def test_without_penalties_the_variance_is_the_square(method):
    fit = volatility.fit(Y[:, 0], 0, 0, method=method, tol=1e-9)
    np.testing.assert_allclose(fit.sd, np.abs(Y[:, 0]), rtol=1e-3)


def test_large_penalties_leave_one_line_that_balances_the_squares():
    h = volatility.fit(Y, 1e5, 1e5, method="admm", tol=1e-8).log_variance
    np.testing.assert_allclose(h, np.linspace(h[0, 0, 0], h[-1, 0, 0], 26)[:, None, None] + 0 * h)
    score = (1 - Y**2 * np.exp(-h)).mean(axis=(1, 2))
    np.testing.assert_allclose([score.mean(), score @ np.arange(26) / 26**2], 0, atol=1e-4)


def test_data_and_lam_as_parameters_take_new_values():
    y, lam = cp.Parameter(Y.shape, value=Y[::-1] * 3), cp.Parameter(nonneg=True, value=9)
    problem = volatility.build(y, lam, 0.3)
    tvopt.solve(problem, "admm")
    y.value, lam.value = Y, 2
    assert abs(tvopt.solve(problem, "admm").objective - optimum("plain")) <= 1e-4 * Y.size


def test_a_memory_mapped_cube_gives_the_same_answer(tmp_path):
    np.save(tmp_path / "y.npy", GAPPY)
    on_disk = volatility.fit(np.load(tmp_path / "y.npy", mmap_mode="r"), 2, 0.3, method="admm")
    assert on_disk.y is None
    assert abs(on_disk.solution.objective - optimum("gaps and land")) <= 1e-4 * Y.size


def test_auto_takes_admm_for_a_cube_and_interior_point_for_a_series_or_a_fine_gap():
    y = volatility.simulate().y
    cube = volatility.build(y, 5, 0.1, lam_year=5, wrap=True)
    assert "linearised" not in str(tvopt.explain(cube))
    assert tvopt.explain(cube).method == "admm"
    assert tvopt.explain(volatility.build(y, 5, 0.1)).method == "admm"
    assert tvopt.explain(volatility.build(y, 5, 0.1), tol=1e-8).method == "interior_point"
    assert tvopt.explain(volatility.build(y[:, 0, 0], 5)).method == "interior_point"


@pytest.mark.parametrize("method", ["admm", "linearized_admm"])
def test_a_cube_too_large_for_memory_is_refused_with_the_estimate(method, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 10**8)
    with pytest.raises(InputError, match=r"needs about 1\d\d MB.*`blocks`"):
        volatility.fit(volatility.simulate((500, 50, 80)).y, 4, 2, method=method)


def test_the_known_optimum_of_the_us_weekly_cube(data_file):
    xr = pytest.importorskip("xarray")
    with xr.open_dataset(data_file("us_tmax_weekly_2deg_2010-2019.nc")) as dataset:
        by_year = dataset.tmax.to_numpy().astype(float).reshape(10, 52, 8, 16)
    y = (by_year - by_year.mean(axis=0)).reshape(520, 8, 16)
    for method in ("auto", "linearized_admm"):
        solution = volatility.fit(y, 4, 2, method=method).solution
        assert solution.status == "optimal"
        assert solution.bound <= 222165.57
        assert 222165.52 <= solution.objective <= 222165.52 + 1e-4 * y.size
