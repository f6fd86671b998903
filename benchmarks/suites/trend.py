"""The trend filter: speed, scaling and agreement."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, case, study
from tvopt.arrays import Array
from tvopt.problems import trend
from tvopt.racing.isolation import peak_bytes
from tvopt.racing.timing import saving

LAM = 5000.0


def broken_line(n: int) -> Array:
    """A line that takes a new slope every hundred points or so, under noise of sd 20."""
    rng = np.random.default_rng(0)
    slopes = rng.uniform(-0.5, 0.5, n)[np.cumsum(rng.random(n) < 0.01)]
    return np.cumsum(slopes) + 20 * rng.standard_normal(n)


def _million(context: Context) -> Array:
    return broken_line(context.size(1_000_000, quick=500))


def _plainly(degree: int, context: Context, solver: str) -> Callable[[], Any]:
    """Without the builder's weights, which would give a general solver more to do."""
    y = _million(context)

    def build() -> cp.Problem:
        x = cp.Variable(len(y), name="trend")
        roughness = cp.norm1(cp.diff(x, degree + 1))
        return cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + LAM * roughness))

    return build


@case("speed", "trend, degree 1, n = 1,000,000", target=40, peer_builder=partial(_plainly, 1))
def lines(context: Context) -> Callable[[], Any]:
    return partial(trend.build, _million(context), LAM)


@case("speed", "trend, degree 0, n = 1,000,000", peer_builder=partial(_plainly, 0))
def steps(context: Context) -> Callable[[], Any]:
    return partial(trend.build, _million(context), LAM, degree=0)


@case("agreement", "trend, degree 2, uneven times, weights")
def uneven(context: Context) -> Callable[[], Any]:
    n, rng = context.size(2000, quick=200), np.random.default_rng(1)
    settings = {"times": rng.integers(0, 2 * n, n), "weights": rng.uniform(0, 2, n)}
    return partial(trend.build, broken_line(2 * n)[settings["times"]], LAM, degree=2, **settings)


def growth(build: Callable[[int], Callable[[], cp.Problem]], n: int) -> dict[str, Any]:
    """Time and memory for one size, to be called in a fresh process."""
    tvopt.solve(build(300)())
    problem, before, began = build(n), peak_bytes(), time.perf_counter()
    solution = tvopt.solve(problem())
    seconds = time.perf_counter() - began
    return {
        "n": n,
        "status": solution.status,
        "iterations": solution.iterations,
        "seconds": seconds,
        "ns a point and iteration": 1e9 * seconds / n / solution.iterations,
        "peak MB": peak_bytes() / 1e6,
        "added bytes a point": (peak_bytes() - before) / n,
    }


def by_length(context: Context, build: Any, sizes: tuple[int, ...]) -> pd.DataFrame:
    if context.quick:
        return pd.DataFrame([growth(build, 1000)])
    return pd.DataFrame(context.measure(growth, build, n).value for n in sizes)


def of_length(degree: int, n: int) -> Callable[[], cp.Problem]:
    return partial(trend.build, broken_line(n), LAM, degree=degree)


@study("scaling", "trend by length")
def trend_by_length(context: Context) -> dict[str, pd.DataFrame]:
    sizes = (10_000, 100_000, 1_000_000)
    return {f"degree {d}": by_length(context, partial(of_length, d), sizes) for d in (0, 1)}


@study("speed", "trend, a path and cross-validation against separate fits")
def against_separate_fits(context: Context) -> pd.DataFrame:
    """Each row sets one call against a loop of `fit` over the problems that it answers."""
    y, lams = broken_line(context.size(20_000, quick=200)), np.geomspace(50, 5e5, 15)
    short = y[: context.size(500, quick=100)]
    trend.fit(short, LAM)

    def validate_by_hand(series: Array, grid: Array) -> None:
        for held in np.arange(len(series)) % 5 == np.arange(5)[:, None]:
            for lam in grid:
                trend.fit(np.where(held, np.nan, series), lam)

    repeats = context.size(3, quick=1)
    path = saving(lambda: trend.path(y, lams), lambda: [trend.fit(y, v) for v in lams], repeats)
    rows = [{"task": "path, 15 values", "n": len(y), **path}]
    for series in (short, y)[: context.size(2, quick=1)]:
        grid = np.geomspace(
            *trend.fit(series, folds=5).selection.lams[[0, -1]], context.size(15, quick=2)
        )
        search = saving(
            partial(trend.fit, series, folds=5), partial(validate_by_hand, series, grid), repeats
        )
        rows.append({"task": "5-fold search against 15 values", "n": len(series), **search})
    return pd.DataFrame(rows)
