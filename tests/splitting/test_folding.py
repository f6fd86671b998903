"""An axis that wraps is cut as if it did not."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.splitting.test_agreement import assert_agrees, cube, noise, wave
from tvopt.compiler import compile_problem
from tvopt.errors import AccuracyWarning
from tvopt.problems.volatility import build as volatility_build
from tvopt.solvers.base import Outcome
from tvopt.splitting import consensus
from tvopt.splitting.folding import AxisFold
from tvopt.splitting.restating import restate


def globe(wrap=True):
    y = cube(12, 3, 33)
    y[:, 1, -2:] = y[3:6, :, 0] = np.nan
    return volatility_build(y if wrap is True else y.transpose(0, 2, 1), 2, 0.3, wrap=wrap)


def ring(n=300):
    """Rises cost more than falls, and each step has its own price."""
    x, at = cp.Variable(n), np.arange(n)
    steps, bends = x[at - 1] - x, x[at - 2] - 2 * x[at - 1] + x
    costs = cp.multiply(1 + at % 3, cp.pos(steps - 0.01 * noise(n))) + 5 * cp.abs(bends)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - wave(n)) + cp.sum(costs)), [x <= 0.9])


def torus():
    x = cp.Variable((24, 26))
    steps = [cp.diff(x, axis=0), cp.diff(x, axis=1), x[0] - x[-1], x[:, 0] - x[:, -1]]
    misfit = cp.multiply(1 + noise(24, 26, seed=1) ** 2, x - noise(24, 26))
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit) + sum(cp.sum(cp.abs(s)) for s in steps)))


def composite_of(problem):
    return restate(compile_problem(problem).composite)


@pytest.mark.parametrize(
    ("problem", "axis"), [(globe(), 2), (globe("rows"), 1), (ring(), 0), (torus(), 0), (torus(), 1)]
)
def test_the_folded_problem_is_the_same_row_for_row(problem, axis):
    fold = AxisFold.of(given := composite_of(problem), axis)
    x = noise(given.size, seed=2) - 4
    rows = [term.residual(x) for term in fold.composite.terms]
    back = fold.unfolded(Outcome("feasible", x, 0.0, None, 0, duals=rows))
    assert fold.composite.objective(x) == pytest.approx(given.objective(back.x), rel=1e-12)
    for term, residual in zip(given.terms, back.duals, strict=True):
        np.testing.assert_allclose(residual, term.residual(back.x), atol=1e-12)


def test_only_a_ring_is_folded():
    x, at = cp.Variable(200), np.arange(200)
    far = cp.Minimize(cp.sum_squares(x - wave(200)) + cp.norm1(x[at * 77 % 200] - x))
    assert AxisFold.of(composite_of(cp.Problem(far)), 0) is None
    assert AxisFold.of(composite_of(globe()), 0) is None


@pytest.mark.parametrize(
    ("problem", "size", "blocks"), [(globe(), 1188, 2), (ring(), None, 3), (torus(), None, (2, 2))]
)
def test_a_cut_ring_agrees_with_the_reference(problem, size, blocks):
    assert "folded" in str(tvopt.explain(problem, blocks=blocks))
    assert_agrees(problem, size, blocks=blocks)


def test_a_solve_that_began_unfolded_resumes(tmp_path, monkeypatch):
    options = {"method": "consensus_admm", "blocks": 2, "checkpoint": tmp_path / "state"}
    with monkeypatch.context() as patch, pytest.warns(AccuracyWarning):
        patch.setattr(consensus, "_folds", lambda *_: [])
        tvopt.solve(globe(), max_iter=4, **options)
    rounds = []
    resumed = tvopt.solve(globe(), progress=lambda count, _: rounds.append(count), **options)
    assert resumed.status == "optimal" and rounds[0] >= 4
