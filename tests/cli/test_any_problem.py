"""solve, explain and verify on a Python file."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvopt.cli.scripts import file_and_name

HEAD = "import cvxpy as cp\nimport numpy as np\n"
# Soft thresholding by 1, so x = (2, 0, -1) and the objective is 2.25 + 6.
SHRINK = "cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([3, 0.5, -2])) + 2 * cp.norm1(x)))"
MODEL = f"{HEAD}x = cp.Variable(3)\nproblem = {SHRINK}\n"
OBJECTIVE, ANSWER = 8.25, [2, 0, -1]
SEVERAL = f"""{HEAD}
x, grid, level = cp.Variable(3, name="file"), cp.Variable((2, 2)), cp.Variable()
fit = cp.sum_squares(grid - np.array([[1, 2], [3, 4]])) + cp.square(level - 7)
problem = cp.Problem(cp.Minimize({SHRINK}.objective.expr + fit))
"""


@pytest.fixture
def on(cli):
    def run(source, *arguments, command="solve", name=""):
        Path("model.py").write_text(source)
        return cli(command, f"model.py{name}", *arguments)

    return run


def record(done):
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("body", "name"),
    [
        (f"problem = {SHRINK}", ""),
        (f"def build(unused=1):\n    return {SHRINK}", ""),
        (f"prob = same = {SHRINK}", ""),
        (f"def build(x):\n    return {SHRINK}\nmine = build(x)", ""),
        (f"problem = None\nother = {SHRINK}", ":other"),
        (f"def small():\n    return {SHRINK}", ":small"),
        (f"problem = {SHRINK}\nif __name__ == '__main__':\n    1 / 0", ""),
        (f"problem = {SHRINK}\nproblem.solve()\nprint(x.value[0])\nraise SystemExit\n1 / 0", ""),
        (f"import argparse\nargparse.ArgumentParser().parse_args()\nproblem = {SHRINK}", ""),
        (
            "import dataclasses, pickle\n@dataclasses.dataclass\nclass A:\n    n: 'int' = 1\n"
            f"pickle.dumps(A())\nproblem = {SHRINK}",
            "",
        ),
    ],
)
def test_a_problem_is_found_however_the_file_holds_it(on, body, name):
    found = record(on(f"{HEAD}x = cp.Variable(3)\n{body}\n", "--json", name=name))
    assert found["status"] == "optimal" and found["objective"] == pytest.approx(OBJECTIVE)
    assert found["variables"] == {"x": [3]}


@pytest.mark.parametrize(
    ("spec", "file", "name"),
    [
        (r"C:\work\model.py", r"C:\work\model.py", None),
        (r"C:\work\model.py:small", r"C:\work\model.py", "small"),
        ("C:model.py", "C:model.py", None),
        ("runs/10:30/model.py:build", "runs/10:30/model.py", "build"),
    ],
)
def test_only_the_last_colon_can_start_a_name(spec, file, name):
    assert file_and_name(spec) == (Path(file), name)


@pytest.mark.parametrize(
    "place", ["Path(__file__).parent / 'y.txt'", "'y.txt'", "'study/y.txt'", "moved()"]
)
def test_a_file_finds_its_neighbours_and_its_data(cli, place):
    Path("study").mkdir()
    Path("study/y.txt").write_text("3\n0.5\n-2\n")
    Path("study/terms.py").write_text("from cvxpy import norm1 as penalty\n")
    Path("study/model.py").write_text(
        f"{HEAD}import os\nfrom pathlib import Path\n"
        "def moved():\n    os.chdir(Path(__file__).parent)\n    return 'y.txt'\n"
        "def build():\n    import terms\n"
        f"    x, y = cp.Variable(3, name='x'), np.loadtxt({place})\n"
        "    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 2 * terms.penalty(x)))\n"
    )
    done = cli("solve", "study/model.py", "--output", "x.csv")
    assert done.exit_code == 0 and ("its own folder" in done.stderr) == (place == "'y.txt'")
    assert pd.read_csv("x.csv").x.tolist() == pytest.approx(ANSWER, abs=1e-5)
    assert "terms" not in sys.modules and "model" not in sys.modules

    refused = cli("solve", "study/model.py", "--output", "study/y.txt")
    assert refused.exit_code == 2 and Path("study/y.txt").read_text() == "3\n0.5\n-2\n"


def test_nothing_that_a_file_prints_reaches_the_json(tmp_path):
    (tmp_path / "model.py").write_text(
        "import atexit, ctypes, io, os, sys\n"
        "print('one'); os.system('echo two'); sys.__stdout__.write('three')\n"
        "ctypes.CDLL(None).puts(b'four'); atexit.register(print, 'five')\n"
        f"sys.stdout = io.TextIOWrapper(sys.stdout.buffer); print('six')\n{MODEL}"
    )
    command = [sys.executable, "-m", "tvopt", "explain", tmp_path / "model.py", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert json.loads(done.stdout)["variables"] == ["x (3)"]
    assert all(word in done.stderr for word in ("one", "two", "three", "four", "five", "six"))


@pytest.mark.parametrize("command", ["solve", "explain", "verify", "bench"])
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("\nx = (1,\n", "model.py, line 2: SyntaxError"),
        ("def build():\n    return missing\n", "model.py, line 2: NameError: name 'missing'"),
        (f"{HEAD}cp.Variable(2) + np.ones(3)\n", "model.py, line 3: ValueError"),
        ("import helper\n\nhelper.fail()\n", "model.py, line 3, then helper.py, line 2: KeyError"),
        ("import broken\n", "model.py, line 1, then broken.py, line 1: SyntaxError"),
        ("import sys\nsys.exit('no data')\n", "model.py, line 2: it exits with 'no data'"),
        ("open('absent.csv')\n", "model.py, line 1: FileNotFoundError"),
        ("def build():\n    build()\n", "model.py, line 2: RecursionError"),
        ("raise ValueError('long ' * 1000)\n", "model.py, line 1: ValueError: long"),
        ("", "model.py has no problem. Set `problem"),
        ("\nraise SystemExit(0)\n", "It exits at line 2"),
        ("if __name__ == '__main__':\n    problem = 1\n", "is not run"),
        ("\nproblem = 1.5\n", "model.py, line 2: problem is of type float"),
        ("def build():\n    pass\n", "model.py, line 1: build returned None"),
        ("def build(y, lam):\n    pass\n", "model.py, line 1: build needs y, lam"),
        (f"{HEAD}a, b = (cp.Problem(cp.Minimize(0)) for _ in 'ab')\n", "several problems: a, b"),
        (f"{HEAD}problem = cp.Problem(cp.Maximize(cp.Variable() ** 2))\n", "not convex"),
        ("\0", "not a file of Python code"),
    ],
)
def test_a_faulty_file_gets_one_line(on, command, source, message):
    Path("helper.py").write_text("def fail():\n    return {}['lam']\n")
    Path("broken.py").write_text("def\n")
    done = on(source, "--json", command=command)
    assert done.exit_code == 2 and done.stdout == ""
    assert message in done.stderr and done.stderr.count("\n") == 1 and len(done.stderr) < 500


def test_a_missing_file_or_name_is_named(on, cli):
    assert "absent.py does not exist" in cli("solve", "absent.py:build").stderr
    assert "is a folder" in cli("solve", ".").stderr
    assert "has no smal. It has problem" in on(MODEL, name=":smal").stderr


@pytest.mark.parametrize("suffix", ["npz", "json", "nc", "zarr"])
def test_variables_are_written_in_their_own_shapes(on, suffix):
    assert on(SEVERAL, "--output", f"out.{suffix}").exit_code == 0
    read = {
        "npz": lambda path: dict(np.load(path)),
        "json": lambda path: json.loads(Path(path).read_text()),
        "nc": xr.load_dataset,
        "zarr": lambda path: xr.open_zarr(path, consolidated=False),
    }
    values = read[suffix](f"out.{suffix}")
    for name, expected in {"file": ANSWER, "grid": [[1, 2], [3, 4]], "level": 7}.items():
        assert np.asarray(values[name]) == pytest.approx(np.array(expected), abs=1e-4)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [("csv", pd.read_csv), ("xlsx", pd.read_excel), ("parquet", pd.read_parquet)],
)
def test_a_table_has_the_first_axis_down_its_rows(on, suffix, read):
    assert on(SEVERAL, "--output", f"out.{suffix}").exit_code == 0
    table, nan = read(f"out.{suffix}"), np.nan
    assert list(table) == ["file", "grid_0", "grid_1", "level"]
    expected = np.array([[2, 1, 2, 7], [0, 3, 4, nan], [-1, nan, nan, nan]])
    assert table.to_numpy() == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_one_variable_goes_to_an_array_or_to_standard_output(on):
    assert on(MODEL, "--output", "x.npy").exit_code == 0
    assert np.load("x.npy") == pytest.approx(ANSWER, abs=1e-5)
    name, *rows = on(MODEL, "--output", "-").stdout.split()
    assert name == "x" and list(map(float, rows)) == pytest.approx(ANSWER, abs=1e-5)


def test_variables_that_share_a_name_are_all_written(on):
    source = f"{HEAD}xs = [cp.Variable(name='x') for _ in range(3)]\n"
    source += "problem = cp.Problem(cp.Minimize(sum((x - k) ** 2 for k, x in enumerate(xs))))"
    assert on(source, "--output", "x.json").exit_code == 0
    values = json.loads(Path("x.json").read_text())
    assert values == pytest.approx({"x": 0, "x.1": 1, "x.2": 2}, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--output", "out.npy"], "Write .npz"),
        (["--output", "out.mat"], ".npz, .json, .csv"),
        (["--output", "absent/out.csv"], "does not exist"),
        (["--output", "-", "--json"], "share standard output"),
        (["--output", "link.csv"], "would overwrite"),
        (["--checkpoint", "model.py"], "would overwrite"),
        (["--checkpoint", "out.npz", "--output", "out.npz"], "would overwrite"),
        (["--method", "newtn"], "Did you mean 'newton'"),
    ],
)
def test_a_bad_option_is_refused_and_nothing_is_written(on, arguments, message):
    Path("link.csv").symlink_to("model.py")
    done = on(SEVERAL, *arguments)
    assert done.exit_code == 2 and message in done.stderr
    assert Path("model.py").read_text() == SEVERAL and not list(Path().glob("out*"))


LONG = f"""{HEAD}x, y = cp.Variable(300), np.abs(np.arange(300) % 100 - 50.0) + np.arange(300) % 7
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 30 * cp.norm1(cp.diff(x, 2))))
"""


def test_the_options_reach_the_solve(on):
    whole = record(on(LONG, "--json", "--solver", "CLARABEL"))
    split = record(on(LONG, "--json", "--blocks", "2", "--checkpoint", "state"))
    assert (whole["method"], split["method"]) == ("reference", "consensus")
    assert split["objective"] == pytest.approx(whole["objective"], rel=1e-4)
    assert Path("state").exists()
    assert record(on(LONG, "--json", "--blocks", "2", command="explain"))["method"] == "consensus"


def test_a_solve_that_falls_short_exits_with_3(on):
    done = on(LONG, "--method", "admm", "--max-iter", "2", "--output", "x.csv", "--json")
    assert done.exit_code == 3 and json.loads(done.stdout)["status"] == "iteration_limit"
    assert len(pd.read_csv("x.csv")) == 300
    assert on(LONG, "--method", "admm", "--max-iter", "2", command="verify").exit_code == 3


def test_an_infeasible_problem_leaves_an_earlier_answer(on):
    Path("x.csv").write_text("earlier")
    source = f"{MODEL}problem = cp.Problem(problem.objective, [x >= 1, cp.sum(x) <= 0])"
    done = on(source, "--output", "x.csv", "--json")
    assert done.exit_code == 3 and json.loads(done.stdout)["status"] == "infeasible"
    assert Path("x.csv").read_text() == "earlier" and "no answer" in done.stderr


def test_verify_shows_both_paths(on):
    report = record(on(MODEL, "--json", command="verify"))
    assert report["agrees"] and report["reference"]["objective"] == pytest.approx(OBJECTIVE)
    assert report["verdict"] in on(MODEL, command="verify").stdout
