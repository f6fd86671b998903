"""tvopt bench, and the rules by which it ranks."""

import json
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from tvopt.racing.contest import contest
from tvopt.racing.race import Race
from tvopt.racing.standings import verdict

MODEL = """import cvxpy as cp
import numpy as np

print("loading")
x = cp.Variable(50)
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - {}) + cp.sum_squares(cp.diff(x))))
"""


def test_each_solver_gets_the_same_problem_in_its_own_process(cli, capfd):
    Path("model.py").write_text(MODEL.format("np.random.randn(50)"))
    done = cli("bench", "model.py", "--peer", "clarabel", "--json")
    ours, theirs = (record := json.loads(done.stdout))["runs"]
    assert done.exit_code == 0 and (ours["solver"], theirs["solver"]) == ("tvopt", "CLARABEL")

    y, steps = np.random.RandomState(0).randn(50), np.diff(np.eye(50), axis=0)
    optimum = y @ (y - np.linalg.solve(np.eye(50) + steps.T @ steps, y))
    for run in (ours, theirs):
        assert run["accurate"] and run["objective"] == pytest.approx(optimum, rel=1e-6)
        assert run["peak_bytes"] > 0
    assert record["ratio"] == pytest.approx(theirs["seconds"] / ours["seconds"])
    assert done.stderr == "loading\n" and "loading" not in "".join(capfd.readouterr())


def test_a_file_that_makes_a_new_problem_each_time_is_refused(cli):
    Path("model.py").write_text(MODEL.format("np.random.default_rng().normal(size=50)"))
    done = cli("bench", "model.py")
    assert done.exit_code == 2 and "Seed its random numbers" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--peer", "clarabell"], "Did you mean 'CLARABEL'"), (["--time-limit", "0"], "between")],
)
def test_bad_options_are_refused(cli, arguments, message):
    done = cli("bench", "model.py", *arguments)
    assert done.exit_code == 2 and message in done.stderr


@dataclass
class Given:
    problem: cp.Problem

    def maker(self, solver):
        return lambda: cp.Problem(self.problem.objective, self.problem.constraints)

    def miniature(self, solver):
        return None


def raced(objective, *constraints, **options):
    return contest(
        Race(Given(cp.Problem(objective, constraints)), ["CLARABEL"], options, quick=True)
    )


def test_an_optimum_of_zero_can_be_reached():
    x = cp.Variable(20)
    runs = raced(cp.Minimize(cp.norm1(x - np.arange(20) / 3) + cp.norm1(cp.diff(x, 2))))["runs"]
    assert len(runs) == 4 and all(run["accurate"] for run in runs)


def test_variables_that_share_a_name_are_told_apart():
    a, b = cp.Variable(name="x"), cp.Variable(name="x")
    runs = raced(cp.Maximize(-cp.abs(b - 5) - cp.abs(a - 1)), b <= 3)["runs"]
    assert [run["objective"] for run in runs] == pytest.approx([-2] * 4, abs=1e-5)


def test_a_sparse_variable_is_judged():
    diagonal = cp.Variable((3, 3), diag=True)
    runs = raced(cp.Minimize(cp.sum_squares(diagonal - 1)))["runs"]
    assert [run["objective"] for run in runs] == pytest.approx([6, 6])


def test_no_ratio_is_claimed_for_a_wrong_answer():
    x, y = cp.Variable(60), np.arange(60) % 7
    fit = cp.Minimize(cp.sum_squares(x - y) + 9 * cp.norm1(cp.diff(x, 2)))
    record = raced(fit, method="admm", max_iter=1)
    assert not record["runs"][0]["accurate"] and "no ratio counts" in verdict(record)
    alone = contest(Race(Given(cp.Problem(fit)), ["ABSENT"], {"max_iter": 1}, quick=True))
    assert "no ratio counts" in verdict(alone) and "Not installed: ABSENT" in verdict(alone)
