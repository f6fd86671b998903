"""Files that a release wrote open in every later one. Add files to stored/; never replace one."""

import json
import shutil
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.oracle import optimum_of
from tests.stored import problems
from tests.stored.contents import describe_calls, differences
from tvopt.problems import load
from tvopt.solvers.checkpoint import Checkpoint

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())
RECORDS = [json.loads(line) for line in (STORED / "records.jsonl").read_text().splitlines()]


def each(suffix):
    records = [record for record in RECORDS if record["file"].endswith(suffix)]
    return pytest.mark.parametrize("record", records, ids=lambda record: record["file"])


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_has_its_answer(name):
    fit, expected = load(STORED / name), EXPECTED[name]
    assert type(fit).__name__ == expected["class"]
    assert fit.solution.objective == expected["objective"]
    assert np.nansum(np.asarray(getattr(fit, expected["field"]))) == pytest.approx(expected["sum"])


@each(".fit")
def test_a_saved_fit_opens_whole(record, tmp_path):
    fit = load(STORED / record["file"])
    assert type(fit).__name__ == record["class"]
    assert fit.summary() and np.ravel(fit.plot())[0].figure.axes
    fit.save(tmp_path / "again")
    again = load(tmp_path / "again")
    assert again.summary() == fit.summary()
    for opened in (fit, again):
        assert list(differences(opened, record["fit"])) == []
        assert list(differences(describe_calls(opened), record["calls"], "calls")) == []


def test_a_lost_or_changed_part_would_be_noticed():
    (record,) = (record for record in RECORDS if record["file"] == "trend-auto-pandas-1.fit")
    fit = load(STORED / record["file"])
    vars(fit).update(selection=None, trend=fit.trend[::-1].set_axis(fit.trend.index))
    found = "\n".join(differences(fit, record["fit"]))
    assert "fit.selection.score is gone" in found and "fit.trend is" in found


def checkpointed_problem():
    x = cp.Variable(400, name="x")
    y = np.abs(np.arange(400) % 100 - 50.0) + np.arange(400) * 37 % 11
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 30 * cp.norm1(cp.diff(x, 2))))


CHECKPOINTS = {"admm": {}, "linearized_admm": {}, "consensus": {"blocks": 2}}


@pytest.fixture
def states(monkeypatch):
    """What each solve read from its checkpoint."""
    states, read = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda self: states.append(read(self)) or states[-1])
    return states


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("method", CHECKPOINTS)
def test_a_checkpoint_resumes(method, version, tmp_path, states):
    path = shutil.copy(STORED / f"{method}-{version}.checkpoint", tmp_path)
    problem = checkpointed_problem()
    resumed = tvopt.solve(problem, method, checkpoint=path, **CHECKPOINTS[method])
    assert states[0] is not None
    assert resumed.objective == pytest.approx(tvopt.solve(problem).objective, rel=1e-4)


@pytest.mark.parametrize("name", problems.FITS)
def test_a_checkpoint_that_a_fit_wrote_resumes(name, tmp_path, states):
    path, fit = shutil.copy(STORED / f"{name}-1.checkpoint", tmp_path), problems.FITS[name]
    resumed, exact = fit(checkpoint=path).solution, fit(method="reference", blocks=None).solution
    assert states[0] is not None and resumed.status == "optimal"
    assert resumed.objective == pytest.approx(exact.objective, rel=2e-4)


def test_blocks_resume_from_the_files_beside_a_checkpoint(tmp_path):
    path = shutil.copy(STORED / "consensus_admm-3.checkpoint", tmp_path)
    shutil.copytree(STORED / "consensus_admm-3.checkpoint.blocks", f"{path}.blocks")
    problem, seen = checkpointed_problem(), []
    options = {"checkpoint": path, "progress": lambda *now: seen.append(now)}
    resumed = tvopt.solve(problem, "consensus_admm", **options)
    assert seen[0][0] == 5
    assert resumed.objective == pytest.approx(tvopt.solve(problem).objective, rel=1e-4)


@each(".checkpoint")
def test_an_interrupted_solve_goes_on_from_where_it_was(record, tmp_path, states):
    build, options = problems.CHECKPOINTS[record["solve"]]
    exact, problem = build(), build()
    optimum = optimum_of(exact)

    def saved():
        return shutil.copy(STORED / record["file"], tmp_path)

    def error_after_a_step(**start):
        with warnings.catch_warnings(action="ignore", category=tvopt.AccuracyWarning):
            tvopt.solve(problem, max_iter=1, **options, **start)
        pairs = zip(problem.variables(), exact.variables())
        return sum(np.abs(ours.value - theirs.value).sum() for ours, theirs in pairs)

    resumed = tvopt.solve(problem, checkpoint=saved(), **options)
    assert states[0] is not None
    assert resumed.status == "optimal" and resumed.objective == pytest.approx(optimum, rel=2e-4)
    if record["iterations"] > 2:  # Windows are exact from their first round.
        assert resumed.iterations >= record["iterations"]
        assert error_after_a_step(checkpoint=saved()) < error_after_a_step() / 3
