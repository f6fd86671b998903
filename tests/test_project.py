"""The package list, the notebooks and the benchmarks."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import tvopt
from benchmarks.gallery import GALLERY
from tests.oracle import optimum_of
from tvopt.racing.formulations import in_parts, weights_inside
from tvopt.racing.isolation import deadline, in_fresh_process

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def test_every_folder_of_code_is_a_package_and_so_is_shipped():
    folders = {path.parent for path in (ROOT / "tvopt").rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.delenv("TVOPT_DATA", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_are_stored_with_small_clean_outputs(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 250_000
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    text = "".join(o.get("text") or o.data["text/plain"] for o in outputs)
    assert re.findall(r"/\w+/\w+|Warning|and \S+ s\b", text) == []


def benchmarks(tmp_path, *arguments):
    command = [sys.executable, "-m", "benchmarks", "--output", tmp_path, *arguments]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return json.loads((tmp_path / "results.json").read_text())["benchmarks"]


@pytest.mark.parametrize("suite", ["speed", "scaling", "agreement", "quality", "papers"])
def test_the_quick_benchmarks_run(suite, tmp_path, monkeypatch):
    monkeypatch.delenv("TVOPT_DATA", raising=False)
    records = benchmarks(tmp_path, "--quick", suite)
    assert records and all(record["runs"][0]["accurate"] for record in records if "runs" in record)


def test_a_case_of_ones_own_runs_in_fresh_processes(tmp_path):
    manual = (ROOT / "docs/benchmarks.md").read_text()
    (tmp_path / "mine.py").write_text(
        manual.split("```py\n")[1].split("```")[0].replace("100_000", "300")
    )
    (record,) = benchmarks(tmp_path, "--file", tmp_path / "mine.py", "--peer", "clarabel")
    assert [run["solver"] for run in record["runs"]] == ["tvopt", *["CLARABEL"] * 3]
    assert all(run["accurate"] and run["peak_bytes"] > 0 for run in record["runs"])


COMPILING_STUDIES = """
import numpy as np
import pandas as pd

from benchmarks.registry import study
from tvopt.kernels.jit import kernel, on_first_compile


@kernel
def double(x):
    return 2 * x


def count_compilations(x):
    compiled = []
    with on_first_compile(lambda: compiled.append(True)):
        double(x)
    return pd.DataFrame({"compilations": [len(compiled)]})


@study("speed", "in this process")
def here(context):
    return count_compilations(1)


@study("speed", "in a fresh process")
def there(context):
    return context.measure(count_compilations, np.ones(2)).value
"""


def test_a_run_that_compiled_a_kernel_is_not_the_one_reported(tmp_path, monkeypatch):
    (tmp_path / "studies.py").write_text(COMPILING_STUDIES)
    (tmp_path / "mine.py").write_text("import studies")  # A fresh process imports it by name.
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    records = benchmarks(tmp_path, "--file", tmp_path / "mine.py")
    assert [record["tables"][""]["data"] for record in records] == [[[0]], [[0]]]


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.parametrize("restate", [weights_inside, in_parts])
def test_a_peers_formulation_is_the_same_problem(name, restate):
    problem = GALLERY[name](60)()
    optimum = tvopt.solve(problem).objective
    assert optimum_of(restate(problem)) == pytest.approx(optimum, rel=1e-6)
    assert problem.objective.value == pytest.approx(optimum, rel=1e-6)


def _overstay():
    with deadline(0.05):
        time.sleep(60)


def test_a_deadline_ends_the_process():
    with pytest.raises(TimeoutError, match="its own deadline"):
        in_fresh_process(_overstay, (), 300, {})
