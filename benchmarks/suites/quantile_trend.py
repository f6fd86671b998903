"""The quantile trend filter: speed, scaling, agreement and the cost of choosing lam."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from benchmarks.registry import Context, case, study
from benchmarks.suites.trend import by_length
from tvopt.problems import quantile_trend
from tvopt.problems.quantile_trend.criteria import Criterion, check_loss
from tvopt.racing.timing import timed

LOW = (0.01, 0.05, 0.1)
TIMED = (0.05, 0.1, 0.15)  # The quantiles of the paper's timing study.


def sensor_day(context: Context) -> pd.DataFrame:
    """The paper's three sensors, or else one simulated."""
    file, n = context.file("spod_2017-04-13_1hz.csv.gz"), context.size(86_401, quick=600)
    if file is None:
        return pd.DataFrame({"simulated": quantile_trend.simulate(n, "sensor", seed=1).y})
    return pd.read_csv(file, usecols=["a", "b", "c"], nrows=n)


def timing_problem(n: int) -> Callable[[], cp.Problem]:
    return partial(quantile_trend.build, quantile_trend.simulate(n, seed=0).y, TIMED, n / 5)


@case("speed", "quantile_trend, 3 quantiles, n = 12,000", target=25)
def twelve_thousand(context: Context) -> Callable[[], Any]:
    return timing_problem(context.size(12_000, quick=200))


@case("speed", "quantile_trend, 3 quantiles, n = 55,000", target=25)
def fifty_five_thousand(context: Context) -> Callable[[], Any]:
    return timing_problem(context.size(55_000, quick=300))


@case("agreement", "quantile_trend, gaps, a lam for each quantile")
def with_gaps(context: Context) -> Callable[[], Any]:
    y = quantile_trend.simulate(context.size(1000, quick=150), seed=1).y
    y[40:60] = np.nan
    return partial(quantile_trend.build, y, LOW, [250, 1000, 2000])


def sensor_problem(n: int) -> Callable[[], cp.Problem]:
    y = quantile_trend.simulate(n, "sensor", seed=1).y
    return partial(quantile_trend.build, y, LOW, np.exp(10))


@study("scaling", "quantile_trend from six hours to a week")
def up_to_a_week(context: Context) -> pd.DataFrame:
    return by_length(context, sensor_problem, (21_600, 86_400, 604_800))


@study("speed", "quantile_trend, choosing lam over 15 values against 15 separate fits")
def choosing_lam(context: Context) -> pd.DataFrame:
    """The target is 2.5. The search's time includes its final fit, which the 15 fits leave out."""
    day, n = sensor_day(context), context.size(12_000, quick=300)
    sensor = day.columns[len(day.columns) // 2]
    tasks = {
        "peaks": (quantile_trend.simulate(n, seed=0).y, n ** np.linspace(0, 1.4, 15)),
        f"sensor {sensor}": (day[sensor].to_numpy(), np.exp(np.arange(3.0, 18))),
    }
    quantile_trend.fit(tasks["peaks"][0][:300], LOW, 100)
    return pd.DataFrame({"series": name, **_compare(*task)} for name, task in tasks.items())


def _compare(y: Any, grid: Any) -> dict[str, Any]:
    chosen, search = timed(lambda: quantile_trend.fit(y, LOW, grid=grid))
    fits, separate = timed(lambda: [quantile_trend.fit(y, LOW, lam) for lam in grid])
    seen, tau = ~np.isnan(y), np.array(LOW)
    ebic = Criterion("ebic", tau, chosen.selection.scale, seen.sum(), len(y) - 3)
    scores = np.array(
        [ebic(check_loss((y[:, None] - f.trend)[seen], seen[seen], tau), f.df) for f in fits]
    )
    steps = np.searchsorted(grid, chosen.lam)
    return {
        "n": len(y),
        "search seconds": search,
        "separate seconds": separate,
        "ratio": separate / search,
        "steps chosen": str(steps.tolist()),
        "best steps": str(scores.argmin(axis=0).tolist()),
        "eBIC above the best, %": 100 * np.max(scores[steps, range(3)] / scores.min(axis=0) - 1),
    }
