"""What surrounds a solve: starting up, reading a file, and compiling a loop of scalar terms."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from tvopt.io import read
from tvopt.racing.isolation import peak_bytes


@study("speed", "cold start")
def cold_start(context: Context) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.csv"
        np.savetxt(path, np.random.default_rng(0).normal(size=1000).cumsum())
        fit = ["trend", str(path), "--lam", "10"]
        runs = {"--help": ["--help"], "trend, empty cache": fit, "trend, warm cache": fit}
        rows = []
        with patch.dict("os.environ", NUMBA_CACHE_DIR=folder):
            for name, arguments in list(runs.items())[: context.size(3, quick=1)]:
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "tvopt", *arguments], check=True, capture_output=True
                )
                rows.append({"tvopt": name, "seconds": time.perf_counter() - began})
    return pd.DataFrame(rows)


def _read(path: Path, ours: bool) -> tuple[float, float]:
    before, began = peak_bytes(), time.perf_counter()
    read(path) if ours else pd.read_csv(path, parse_dates=["time"])
    return time.perf_counter() - began, (peak_bytes() - before) / 1e6


@study("scaling", "reading a CSV")
def reading(context: Context) -> pd.DataFrame:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in context.size((100_000, 1_000_000), quick=(1000,)):
            values = np.random.default_rng(0).normal(size=(count, 2)).round(5)
            times = pd.date_range("2024-01-01", periods=count, freq="s", name="time")
            pd.DataFrame(values, times, ["a", "b"]).to_csv(path := Path(folder) / "table.csv")
            (ours, memory), (theirs, _) = (
                _read(path, each) if context.quick else context.measure(_read, path, each).value
                for each in (True, False)
            )
            rows.append(
                {"rows": count, "seconds": ours, "MB": memory, "times read_csv's": ours / theirs}
            )
    return pd.DataFrame(rows)


@study("scaling", "a Python loop of scalar terms")
def scalar_terms(context: Context) -> pd.DataFrame:
    rows = []
    for count in context.size((1000, 1000, 10_000), quick=(50, 50)):
        y, x = np.random.default_rng(0).normal(size=count // 2), cp.Variable(count // 2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cvxpy advises against such loops.
            began, total = time.perf_counter(), 0
            for t in range(count // 2):
                total += cp.square(x[t] - y[t]) + cp.abs(x[t] - x[t - 1])
            problem = cp.Problem(cp.Minimize(total))
        building = time.perf_counter() - began
        rows.append(
            {"terms": count, "cvxpy's loop, s": building, "solve, s": tvopt.solve(problem).seconds}
        )
    return pd.DataFrame(rows[1:])  # The first only loads the kernels.
