"""The volatility model's speed: against Clarabel, on two threads, and on a hemisphere."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, case, study
from tvopt.arrays import Shape
from tvopt.errors import AccuracyWarning
from tvopt.problems import volatility

HEMISPHERE = 2661, 90, 360
HEMISPHERE_LAMS = 4, 2  # The paper's choice for its own hemisphere.
TINY = 60, 3, 4
TIMED_FROM, TIMED_TO = 10, 30


@case("speed", "volatility 780 x 5 x 7", target=40, accuracy=1e-4, options={"tol": 1e-4})
def paper_cube(context: Context) -> Any:
    y = volatility.simulate(context.size((780, 5, 7), TINY)).y
    return lambda: volatility.build(y, 5, 0.1)


@study("speed", "volatility by method")
def by_method(context: Context) -> pd.DataFrame:
    """Where ADMM overtakes the interior point method, with each at its default gap."""
    rows = []
    for shape in context.size([(780, 2, 2), (780, 3, 3), (780, 4, 4), (780, 5, 7)], [TINY]):
        y = volatility.simulate(shape).y
        for lam_time in context.size((5, 100), (5,)):
            row = {"shape": _spell(shape), "lam_time": lam_time}
            for method in ("interior_point", "admm", "linearized_admm")[: 3 - (lam_time > 5)]:
                solves = (tvopt.solve(volatility.build(y, lam_time, 0.1), method) for _ in range(2))
                row[f"{method} (s)"] = min(solution.seconds for solution in solves)
            rows.append(row)
    return pd.DataFrame(rows)


@study("scaling", "volatility on two threads")
def two_threads(context: Context) -> pd.DataFrame:
    shape = context.size((520, 45, 90), TINY)
    seconds = [
        _measured(context, _fit, shape, 1e-3, TVOPT_THREADS=threads)[0]["seconds"]
        for threads in "12"
    ]
    row = {"shape": _spell(shape), "one thread (s)": seconds[0], "two threads (s)": seconds[1]}
    return pd.DataFrame([row | {"ratio": seconds[0] / seconds[1], "target": 1.6}])


@study("scaling", "volatility on a hemisphere")
def hemisphere(context: Context) -> pd.DataFrame:
    """A whole `fit`. The peak counts the data and everything that cvxpy holds."""
    shape = context.size(HEMISPHERE, TINY)
    row, peak = _measured(context, _fit, shape, 1e-3)
    return pd.DataFrame([{"shape": _spell(shape), **row, "peak (GB)": peak / 1e9}])


@study("scaling", "volatility iteration in copies")
def iteration_in_copies(context: Context) -> pd.DataFrame:
    shape = context.size(HEMISPHERE, TINY)
    row, _ = _measured(context, _time_iterations, shape)
    return pd.DataFrame([{"shape": _spell(shape), **row, "target": 25}])


def _measured(context: Context, function: Any, *arguments: Any, **environment: str) -> Any:
    if context.quick:
        return function(*arguments), np.nan
    result = context.measure(function, *arguments, time_limit=3600, environment=environment)
    return result.value, result.peak_bytes


def _fit(shape: Shape, tol: float) -> dict[str, Any]:
    y = volatility.simulate(shape).y
    volatility.fit(y[:60, :20, :20], *HEMISPHERE_LAMS, method="admm", tol=0.1)  # Loads kernels.
    began = time.perf_counter()
    solution = volatility.fit(y, *HEMISPHERE_LAMS, wrap=True, method="admm", tol=tol).solution
    return {
        "status": solution.status,
        "iterations": solution.iterations,
        "gap a cell": (solution.objective - solution.bound) / y.size,
        "seconds": time.perf_counter() - began,
    }


def _time_iterations(shape: Shape) -> dict[str, float]:
    """The mean iteration, with its share of the gap checks, against `copy` and `copyto`."""
    y = volatility.simulate(shape).y
    copy = _fastest(y.copy)
    target = y.copy()
    overwrite = _fastest(lambda into=target: np.copyto(into, y))
    del target
    clock: dict[int, float] = {}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        tvopt.solve(
            volatility.build(y, *HEMISPHERE_LAMS, wrap=True),
            "admm",
            tol=1e-9,
            max_iter=TIMED_TO,
            progress=lambda iteration, _: clock.update({iteration: time.perf_counter()}),
        )
    seconds = (clock[TIMED_TO] - clock[TIMED_FROM]) / (TIMED_TO - TIMED_FROM)
    return {
        "iteration (s)": seconds,
        "copy (s)": copy,
        "in copies": seconds / copy,
        "in overwrites": seconds / overwrite,
    }


def _fastest(call: Any) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def _spell(shape: Shape) -> str:
    return " x ".join(map(str, shape))
