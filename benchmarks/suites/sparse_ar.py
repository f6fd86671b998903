"""Sparse autoregression: the search against SCIP, the paper's Tables II and III, and scaling."""

import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.registry import Context, case, study
from tvopt.problems import sparse_ar
from tvopt.racing.timing import timed

CHICAGO = "chicago_rideshare_hourly_2018-2024.csv.gz"
PUBLISHED_SECONDS = {196_720: 2.88, 816_612: 11.77, 3_343_628: 48.55}  # Table III.


def pickups(context: Context) -> tuple[pd.Series, str]:
    """Hourly pickups at O'Hare from 2019 to 2023, or a simulation like them, and which it is."""
    if not context.quick and (path := context.file(CHICAGO)):
        table = pd.read_csv(path, index_col="time", parse_dates=True)
        return table.ohare_pickups["2019":"2023"].astype(float), "O'Hare"
    hours = pd.date_range("2019-01-01", "2023-12-31 23:00", freq="h")
    weights = {1: 0.33, 24: 0.18, 72: 0.15, 168: 0.3}
    rhythm = 300 + 200 * np.sin(np.arange(len(hours)) * np.pi / 12)
    noise = sparse_ar.simulate(len(hours), weights, noise=50, seed=0)
    return pd.Series(rhythm + noise, hours), "simulated"


def order_of(context: Context) -> int:
    return context.size(168, quick=12)


def a_year(sparsity: int, context: Context) -> Callable[[], cp.Problem]:
    x = pickups(context)[0]["2023"].to_numpy()
    return lambda: sparse_ar.build(x, order_of(context), sparsity)


def compressed(sparsity: int, context: Context, peer: str) -> Callable[[], cp.Problem]:
    """SCIP's best formulation: the QR factor, scaled to one, with a tight M."""
    x, order = pickups(context)[0]["2023"].to_numpy(), order_of(context)

    def build() -> cp.Problem:
        rows = sliding_window_view(x, order + 1)
        factor = np.linalg.qr(np.column_stack([rows[:, -2::-1], rows[:, -1]]), "r")
        factor /= np.linalg.norm(factor[:, -1])
        w, z = cp.Variable(order, name="coef"), cp.Variable(order, name="support", boolean=True)
        loss = cp.sum_squares(factor[:, :-1] @ w - factor[:, -1])
        return cp.Problem(cp.Minimize(loss), [w >= 0, w <= z, cp.sum(z) <= sparsity])

    return build


for _sparsity in (4, 6):
    case(
        "speed",
        f"sparse_ar, a year of hours, order 168, sparsity {_sparsity}",
        target=100,
        accuracy=1e-5,  # SCIP's own tolerances reach no further, with the right lags.
        peer_builder=partial(compressed, _sparsity),
    )(partial(a_year, _sparsity))


@study("papers", "sparse_ar, Table II")
def table_two(context: Context) -> dict[str, pd.DataFrame]:
    (x, source), order = pickups(context), order_of(context)
    ways: dict[str, dict[str, Any]] = {
        "pursuit": {"method": "subspace_pursuit"},
        "SCIP, prune=5": {"solver": "SCIP", "prune": 5},
        "SCIP, prune=10": {"solver": "SCIP", "prune": 10},
        "SCIP": {"solver": "SCIP", "time_limit": 300},  # Reaching it warns.
        "search": {},
    }
    for options in ways.values():  # Loads the libraries and kernels.
        sparse_ar.fit(x[:100], 12, 1, **options)
    records = []
    for year in context.size(range(2019, 2024), quick=range(2023, 2024)):
        for sparsity in context.size((4, 6), quick=(4,)):
            for way, options in ways.items():
                if options.get("prune", sparsity) >= sparsity:
                    call = partial(sparse_ar.fit, x[str(year)], order, sparsity, **options)
                    fit, seconds = timed(call)
                    records.append((year, sparsity, way, fit.solution.objective / 1e7, seconds))
    table = pd.DataFrame(records, columns=["year", "sparsity", "way", "objective", "seconds"])
    objectives = table.pivot_table("objective", ["year", "sparsity"], "way", sort=False)
    times = table.pivot_table("seconds", "sparsity", "way", sort=False)
    months, seconds = timed(lambda: sparse_ar.fit(x["2019-02":], order, 4, segments="month"))
    solution = months.solution
    segmented = {"lags": str(months.lags), "objective": solution.objective, "seconds": seconds}
    return {
        f"Objective / 1e7 ({source})": objectives.reset_index(),
        "Mean seconds": times.reset_index(),
        "59 months by the search": pd.DataFrame([segmented | {"status": solution.status}]),
    }


def time_panel(series: int, dtype: str) -> dict[str, float]:
    random = np.random.default_rng(0)
    ranges = {1: (0.1, 0.3), 11: (0, 0.2), 12: (0.2, 0.5)}
    weights = {lag: random.uniform(*ends, series) for lag, ends in ranges.items()}
    x = sparse_ar.simulate(120, weights, seed=0, dtype=dtype)
    sparse_ar.fit_panel(x[:, :100], 12, 3)
    seconds = timed(lambda: sparse_ar.fit_panel(x, 12, 3), 3)[1]
    summing = timed(x.sum, 3)[1]
    tracemalloc.start()
    sparse_ar.fit_panel(x, 12, 3)
    extra = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "seconds": seconds,
        "times x.sum()": seconds / summing,
        "extra memory": extra / x.nbytes,
    }


@study("scaling", "sparse_ar, panels of 120 months")
def panels(context: Context) -> pd.DataFrame:
    """Targets at full size: 15 times x.sum(), 25% more memory, and a gain of 1.6 on two threads."""
    if context.quick:
        return pd.DataFrame([time_panel(2000, "float64")])
    records = []
    for series, dtype in [*((n, "float32") for n in PUBLISHED_SECONDS), (3_343_628, "float64")]:
        one, two = (
            context.measure(time_panel, series, dtype, environment={"TVOPT_THREADS": count}).value
            for count in "12"
        )
        gain = {"gain over one thread": one["seconds"] / two["seconds"]}
        published = {"published seconds": PUBLISHED_SECONDS[series]}
        records.append({"series": series, "dtype": dtype} | two | gain | published)
    return pd.DataFrame(records)


@study("scaling", "sparse_ar, easy and hard searches")
def searches(context: Context) -> pd.DataFrame:
    """The search is quick where a few lags stand out, and exponential where none do."""
    x, source = pickups(context)
    noise = np.random.default_rng(0).standard_normal(8760)
    settings: dict[str, tuple[Any, dict[str, Any]]] = {
        f"{source}, a year": (x["2023"], {}),
        f"{source}, 59 months": (x["2019-02":], {"segments": "month"}),
        f"{source}, a year, free signs": (x["2023"], {"nonnegative": False}),
        "white noise": (noise, {}),
    }
    sparse_ar.fit(noise, 2, 1)
    records = []
    for name, (series, options) in settings.items():
        for sparsity in context.size((2, 4, 6, 8), quick=(2,)):
            with warnings.catch_warnings(action="ignore"):  # The status is recorded.
                fit = sparse_ar.fit(series, order_of(context), sparsity, time_limit=5, **options)
            ending = fit.solution
            records.append(
                (name, sparsity, ending.iterations, ending.seconds, ending.status, ending.gap)
            )
    return pd.DataFrame(
        records, columns=["series", "sparsity", "nodes", "seconds", "status", "gap"]
    )
