"""A bound from SCIP that a known point beats is never called optimal."""

import cvxpy as cp
import pytest

import tvopt
from tvopt.problems import sparse_ar
from tvopt.solvers import reference


def test_an_optimum_that_scip_cut_off_is_noticed(monkeypatch):
    problem = sparse_ar.build(sparse_ar.simulate(300, {1: 0.3, 4: 0.6}, seed=0), 5, 2)
    best = tvopt.solve(problem).objective
    cut = cp.sum(cp.vec(problem.var_dict["support"], order="C")[3]) == 0
    without_the_best = cp.Problem(problem.objective, [*problem.constraints, cut])
    solve = reference._solve_conic
    monkeypatch.setattr(reference, "_solve_conic", lambda _, *rest: solve(without_the_best, *rest))
    with pytest.warns(tvopt.AccuracyWarning, match="bound is void"):
        solution = tvopt.solve(problem, "reference")
    assert (solution.status, solution.bound) == ("inaccurate", None)
    assert solution.objective == pytest.approx(best)
