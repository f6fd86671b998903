"""Problems that differ only in numbers share a template, and no others do."""

import cvxpy as cp
import numpy as np
import pytest

from tests.oracle import optimum_of
from tvopt.compiler.masking import without_gaps
from tvopt.compiler.templates import Template, added_constraints
from tvopt.frontend.alike import AlikeSolver

Y = np.random.default_rng(0).normal(size=12)


def build(lam=1.0, y=Y, start=1, limit=0.5, cap=None, **attributes):
    x = cp.Variable(12, name="x", **attributes)
    objective = cp.sum(cp.huber(x - y, limit)) + lam * cp.norm1(x[start : start + 9] - x[:9])
    return cp.Problem(cp.Minimize(objective), [] if cap is None else [x <= cap])


def test_each_problem_gets_its_own_answer():
    settings = [{}, {"lam": 0.2}, {"y": Y**2}, {"y": -Y}, {"start": 2}, {"limit": 2}]
    settings += [{"nonneg": True}, {"cap": 0.1}, {"cap": -0.1}, {"lam": 0.0}, {}]
    problems = [build(**setting) for setting in settings]
    for setting, problem, found in zip(settings, problems, AlikeSolver().each(problems)):
        optimum = optimum_of(build(**setting))
        assert found.objective == pytest.approx(optimum, abs=1e-6)
        assert problem.objective.value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("other", [{"start": 2}, {"limit": 2}, {"nonneg": True}, {"cap": 1}])
def test_a_different_structure_does_not_fit(other):
    template = Template(build(), [build(2), build(**other)])
    assert len(template.problem.parameters()) == 1 and template.fit(build(3))
    assert template.fit(build(**other)) is None


def test_added_constraints_are_found_only_on_the_same_problem():
    assert added_constraints(build(cap=1), build()) == [0]
    assert added_constraints(build(), build(cap=1)) is None
    assert added_constraints(build(1.001, cap=1), build()) is None


def test_a_gap_drops_its_residual_and_its_row_of_a_constraint():
    y, seen = np.where(Y > 1, np.nan, Y), Y <= 1
    x = cp.Variable(12)
    gappy = cp.Problem(cp.Minimize(cp.norm1(y - x) + 3 * cp.tv(x)), [x <= y + 0.2])
    kept = cp.Minimize(cp.norm1(Y[seen] - x[seen]) + 3 * cp.tv(x)), [x[seen] <= Y[seen] + 0.2]
    assert not seen.all()
    assert optimum_of(without_gaps(gappy)) == pytest.approx(optimum_of(cp.Problem(*kept)))
    assert without_gaps(cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - y @ x))) is None
