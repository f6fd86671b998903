"""Windows: their time, their accuracy on the sensor day, and their memory on a month of data."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from tvopt.problems import quantile_trend
from tvopt.racing.timing import timed

DAY = 86_400
SENSOR_QUANTILES, SENSOR_LAM = (0.01, 0.05, 0.1), float(np.exp(10))


def crossing(problem: Any) -> float:
    """How far a trend rises above that of the next quantile."""
    return max(-float(np.diff(problem.var_dict["trend"].value).min()), 0.0)


@study("papers", "quantile_trend: time by number of windows")
def time_by_windows(context: Context) -> pd.DataFrame:
    """Figure 5 of Brantley, Guinness and Chi: the peaks design, lam = n / 5, overlap 500."""
    tvopt.solve(quantile_trend.build(np.sin(np.arange(400)), [0.1, 0.2], 5), blocks=2)  # Warm up.
    rows = []
    for n in context.size((12_000, 55_000), quick=(3000,)):
        for seed in range(context.size(25, quick=1)):
            y = quantile_trend.simulate(n, "peaks", seed=seed).y
            problem = quantile_trend.build(y, (0.05, 0.1, 0.15), n / 5)
            whole, alone = timed(partial(tvopt.solve, problem, "interior_point", tol=1e-4))
            rows.append((n, 1, alone, 1.0, whole.gap, whole.status == "optimal"))
            for windows in context.size((2, 3, 4), quick=(2,)):
                split, seconds = timed(partial(tvopt.solve, problem, blocks=windows, overlap=500))
                proved = split.status == "optimal"
                rows.append((n, windows, seconds, alone / seconds, split.gap, proved))
    table = pd.DataFrame(rows, columns=["n", "windows", "seconds", "speed-up", "gap", "optimal"])
    summary = {"seconds": "median", "speed-up": "median", "gap": "max", "optimal": "all"}
    return table.groupby(["n", "windows"]).agg(summary).reset_index()


@study("agreement", "quantile_trend: four windows on the sensor day")
def sensor_day(context: Context) -> pd.DataFrame:
    file = None if context.quick else context.file("spod_2017-04-13_1hz.csv.gz")
    if file is None:
        n = context.size(DAY, quick=4000)
        series = {"simulated": quantile_trend.simulate(n, "sensor", seed=0).y}
    else:
        series = {name: y.to_numpy() for name, y in pd.read_csv(file)[["a", "b", "c"]].items()}
    rows = []
    for name, y in series.items():
        problem = quantile_trend.build(y, SENSOR_QUANTILES, SENSOR_LAM * len(y) / (DAY + 1))
        whole, split = tvopt.solve(problem), tvopt.solve(problem, blocks=4)
        rows.append(
            {
                "sensor": name,
                "whole": whole.objective,
                "four windows": split.objective,
                "excess": split.objective / whole.objective - 1,
                "proved gap": split.gap,
                "rounds": split.iterations,
                "crossing": crossing(problem),
            }
        )
    return pd.DataFrame(rows)


def solve_seconds(n: int, windows: int) -> dict[str, Any]:
    y = quantile_trend.simulate(n, "sensor", seed=0).y
    problem = quantile_trend.build(y, SENSOR_QUANTILES, min(SENSOR_LAM, n / 5))
    began = time.process_time()
    solution = (
        tvopt.solve(problem, blocks=windows) if windows > 1 else tvopt.solve(problem, tol=1e-4)
    )
    return {
        "status": solution.status,
        "objective": solution.objective,
        "gap": solution.gap,
        "crossing": crossing(problem),
        "CPU seconds": time.process_time() - began,
    }


@study("scaling", "quantile_trend: memory by window on a month of seconds")
def memory_by_window(context: Context) -> pd.DataFrame:
    """On one thread, so that one window is in memory at a time."""
    month = [(30 * DAY, windows) for windows in (30, 8)]
    rows = []
    for n, windows in context.size([(DAY, 1), *month], quick=[(4000, 4)]):
        run = context.measure(
            solve_seconds, n, windows, time_limit=3600, environment={"TVOPT_THREADS": "1"}
        )
        size = {"points": n, "windows": windows, "window": n // windows}
        rows.append({**size, "peak GB": run.peak_bytes / 1e9, **run.value})
    return pd.DataFrame(rows)
