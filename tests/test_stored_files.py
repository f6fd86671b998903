"""Files that a release wrote open in every later one. Add files to stored/; never replace one."""

import json
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tvopt.problems import load
from tvopt.solvers.checkpoint import Checkpoint

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_opens_whole(name, tmp_path):
    fit, expected = load(STORED / name), EXPECTED[name]
    assert type(fit).__name__ == expected["class"]
    assert fit.solution.objective == expected["objective"]
    assert np.nansum(np.asarray(getattr(fit, expected["field"]))) == pytest.approx(expected["sum"])
    assert fit.summary() and np.ravel(fit.plot())[0].figure.axes
    fit.save(tmp_path / "again")
    assert load(tmp_path / "again").summary() == fit.summary()


def checkpointed_problem():
    x = cp.Variable(400, name="x")
    y = np.abs(np.arange(400) % 100 - 50.0) + np.arange(400) * 37 % 11
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 30 * cp.norm1(cp.diff(x, 2))))


CHECKPOINTS = {"admm": {}, "linearized_admm": {}, "consensus": {"blocks": 2}}


@pytest.mark.parametrize("method", CHECKPOINTS)
def test_a_checkpoint_resumes(method, tmp_path, monkeypatch):
    states, read = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda self: states.append(read(self)) or states[-1])
    path, problem = shutil.copy(STORED / f"{method}-1.checkpoint", tmp_path), checkpointed_problem()
    resumed = tvopt.solve(problem, method, checkpoint=path, **CHECKPOINTS[method])
    assert states[0] is not None
    assert resumed.objective == pytest.approx(tvopt.solve(problem).objective, rel=1e-4)
