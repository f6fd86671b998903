"""The work of a split solve beside that of the whole, by default and by consensus ADMM."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import product
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from tvopt.forms.solution import Solution
from tvopt.problems import quantile_trend, volatility
from tvopt.solvers.first_order.iterate import AdmmIterate
from tvopt.solvers.interior_point.iterate import BarrierIterate
from tvopt.solvers.spline_barrier.iterate import SplineIterate

REAL_CUTS = [(4, 0.5), (32, 0.125)], [2, 4, (1, 2, 2)]


def counted(problem: cp.Problem, **options: Any) -> tuple[Solution, int]:
    """A solve to 1e-4, and the unknowns of all its inner iterations added up."""
    sizes: list[int] = []

    def counting(step: Callable[..., None]) -> Callable[..., None]:
        def noted(point: Any, *given: Any, **named: Any) -> None:
            sizes.append(len(point.x))
            step(point, *given, **named)

        return noted

    with ExitStack() as stack:
        for kind in (AdmmIterate, BarrierIterate, SplineIterate):
            stack.enter_context(patch.object(kind, "step", counting(kind.step)))
        return tvopt.solve(problem, tol=1e-4, **options), sum(sizes)


def cases(context: Context) -> Iterator[tuple[str, cp.Problem, dict[str, dict[str, Any]]]]:
    y = quantile_trend.simulate(context.size(110_000, quick=2000), "peaks", seed=0).y
    # The paper's ADMM does not reach the gap on windows, so it gets a limit on its rounds.
    by_paper = {"method": "consensus_admm", "blocks": 4, "overlap": 500}
    cuts: dict[str, dict[str, Any]] = {"default": {"blocks": 4}}
    for rounds in context.size((5, 20), quick=(2,)):
        cuts[f"consensus_admm, {rounds} rounds"] = by_paper | {"max_iter": rounds}
    yield "windows", quantile_trend.build(y, [0.05, 0.1], len(y) / 10), cuts
    for name, shape, blocks in context.size(
        [("time", (1040, 20, 28), (4, 1, 1)), ("space", (156, 40, 56), (1, 2, 2))],
        quick=[("space", (26, 4, 4), (1, 2, 1))],
    ):
        cuts = {
            "default": {"blocks": blocks},
            "consensus_admm": {"method": "consensus_admm", "blocks": blocks},
        }
        yield name, volatility.build(volatility.simulate(shape, seed=0).y, 4, 2), cuts


@study("scaling", "splitting: work by cut, by default and by consensus ADMM")
def work_by_cut(context: Context) -> pd.DataFrame:
    rows = []
    for name, problem, cuts in cases(context):
        whole, alone = counted(problem)  # It also warms up.
        best = problem.variables()[0].value.copy()
        for label, options in {"whole": {}, **cuts}.items():
            began, cpu = time.perf_counter(), time.process_time()
            with warnings.catch_warnings(action="ignore", category=tvopt.AccuracyWarning):
                solution, work = counted(problem, warm_start=False, **options)
            difference = problem.variables()[0].value - best
            rows.append(
                {
                    "cut": name,
                    "solve": label,
                    "status": solution.status,
                    "rounds or iterations": solution.iterations,
                    "excess": solution.objective / whole.objective - 1,
                    "rms difference over sd": np.sqrt(np.mean(difference**2)) / best.std(),
                    "work over the whole's": work / alone,
                    "seconds": time.perf_counter() - began,
                    "CPU seconds": time.process_time() - cpu,
                }
            )
    return pd.DataFrame(rows)


def against_whole(problem: cp.Problem, clock: Callable[[], float], **options: Any) -> list[float]:
    """The seconds in one piece and with these options, and the rounds, or NaN if it fell short."""
    seconds = []
    for given in ({}, options):
        began = clock()
        with warnings.catch_warnings(action="ignore", category=tvopt.AccuracyWarning):
            solution = tvopt.solve(problem, tol=1e-4, warm_start=False, **given)
        seconds.append(clock() - began)
    return [*seconds, solution.iterations if solution.status == "optimal" else np.nan]


@study("scaling", "splitting: four windows by length")
def windows_by_length(context: Context) -> pd.DataFrame:
    rows = []
    for n in context.size((110_000, 220_000, 440_000, 1_100_000), quick=(2000,)):
        y = quantile_trend.simulate(n, "peaks", seed=0).y
        problem = quantile_trend.build(y, [0.05, 0.1], min(n / 10, 11_000))
        repeats = range(context.size(6, quick=2))
        runs = [against_whole(problem, time.perf_counter, blocks=4) for _ in repeats]
        rows.append([n, *np.median(runs[1:], axis=0)])
    table = pd.DataFrame(rows, columns=["n", "whole, s", "split, s", "rounds"])
    return table.assign(ratio=table["split, s"] / table["whole, s"])


@study("scaling", "splitting: real cubes")
def real_cubes(context: Context) -> pd.DataFrame:
    import xarray as xr

    rows = []
    for name in ("us_tmax_weekly_2deg_2010-2019.nc", "ostia_sst_monthly.nc"):
        if (file := context.file(name)) and not context.quick:
            with xr.open_dataset(file) as cubes:
                y = volatility.fit(next(iter(cubes.values())), 4, 0.5, detrend=True, tol=0.1).y
        else:
            name, y = "simulated", volatility.simulate((26, 4, 4), seed=0).y
        for lams, blocks in product(*context.size(REAL_CUTS, quick=([(4, 0.5)], [2]))):
            problem = volatility.build(y, *lams)
            found = against_whole(problem, time.process_time, blocks=blocks, time_limit=60)
            rows.append([name, str(lams), str(blocks), *found])
    table = pd.DataFrame(rows, columns=["cube", "lams", "blocks", "whole, s", "split, s", "rounds"])
    return table.assign(ratio=table["split, s"] / table["whole, s"])
