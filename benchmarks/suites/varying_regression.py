"""Time-varying regression: speed, scaling and agreement."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import tvopt
from benchmarks.registry import Context, case, study
from tvopt.arrays import Array
from tvopt.problems import varying_regression as vr
from tvopt.racing.isolation import peak_bytes
from tvopt.racing.timing import saving


def fridges(context: Context) -> dict[str, Array]:
    """Kilowatts a minute, by the name of the device or else as "simulated"."""
    files = {name: context.file(f"fridge_{name}_1min.csv") for name in ("599393", "B83B9E")}
    found = {
        name: pd.read_csv(file)["power_w"].to_numpy() / 1000 for name, file in files.items() if file
    }
    series = found or {"simulated": vr.simulate_appliance(10_080, seed=0) / 1000}
    return {name: y[: context.size(len(y), quick=800)] for name, y in series.items()}


@case("speed", "varying_regression, T = 100,000, 4 features", target=30)
def nine_changes(context: Context) -> Callable[[], Any]:
    steps = context.size(100_000, quick=500)
    features, y, _, _ = vr.simulate(steps, 4, 9, seed=0)
    return partial(vr.build, features, y, steps**0.5)


@case("speed", "varying_regression, a week of a fridge, lam 0.1", target=2)
def fridge(context: Context) -> Callable[[], Any]:
    y = next(iter(fridges(context).values()))
    return partial(vr.build, vr.autoregressive_features(y), y, 0.1)


@case("agreement", "varying_regression, two outputs, ridge")
def two_outputs(context: Context) -> Callable[[], Any]:
    features, y, _, _ = vr.simulate(context.size(1000, quick=100), 3, 2, seed=0)
    return partial(vr.build, features, pd.DataFrame({"a": y, "b": y[::-1]}), 5, ridge=0.01)


def solve_of_size(steps: int) -> dict[str, Any]:
    vr.fit(*vr.simulate(100, seed=0)[:2], 1)
    features, y, _, _ = vr.simulate(steps, 4, 9, seed=0)
    before, began = peak_bytes(), time.perf_counter()
    solution = tvopt.solve(vr.build(features, y, steps**0.5))
    return {
        "steps": steps,
        "status": solution.status,
        "rounds": solution.iterations,
        "seconds": time.perf_counter() - began,
        "added peak MB": (peak_bytes() - before) / 1e6,
    }


@study("scaling", "varying_regression by length")
def by_length(context: Context) -> pd.DataFrame:
    if context.quick:
        return pd.DataFrame([solve_of_size(1000)])
    return pd.DataFrame(context.measure(solve_of_size, 10**k).value for k in (4, 5, 6))


@study("scaling", "varying_regression by number of changes")
def by_changes(context: Context) -> pd.DataFrame:
    features, y, _, _ = vr.simulate(context.size(20_000, quick=300), 4, 9, seed=0)
    methods, rows = ("active_set", "interior_point"), []
    for method in methods:
        vr.fit(features[:50], y[:50], 1, method=method)
    for lam in (100, 10, 3, 1, 0.1):
        fits = {method: vr.fit(features, y, lam, method=method) for method in methods}
        seconds = {f"{method} seconds": fit.solution.seconds for method, fit in fits.items()}
        rows.append({"lam": lam, "changes": len(fits["active_set"].change_points), **seconds})
    return pd.DataFrame(rows)


@study("speed", "varying_regression, a path and the search against 15 separate fits")
def against_separate_fits(context: Context) -> pd.DataFrame:
    features, y, _, _ = vr.simulate(context.size(20_000, quick=300), 4, 9, seed=0)
    lams = [fit.lam for fit in vr.path(features, y)]
    vr.fit(features[:100], y[:100])

    def separately() -> None:
        for lam in lams:
            vr.fit(features, y, lam)

    calls = {"path, 15 values": vr.path, 'lam="auto"': vr.fit}
    return pd.DataFrame(
        {"task": task, **saving(partial(call, features, y), separately, context.size(5, quick=1))}
        for task, call in calls.items()
    )
