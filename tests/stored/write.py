"""Add the files that stored/ lacks, and records of what they hold: python -m tests.stored.write.

Run it with a release first on the path. It never replaces a file or a record.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import tvopt
from tests.stored.contents import describe, describe_calls
from tests.stored.problems import CHECKPOINTS, FITS
from tvopt.problems import (
    graph_regression,
    load,
    quantile_trend,
    sparse_ar,
    trend,
    varying_regression,
    volatility,
)

STORED, FORMAT = Path(__file__).parent, 1


def fits():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-03-01", periods=90, tz="Europe/Paris", name="day")
    time = {"time": pd.date_range("2020-01-05", periods=90, freq="7D")}
    y = np.abs(np.arange(90) - 40) / 5 + rng.normal(0, 0.5, 90)
    gappy = pd.Series(np.where(np.arange(90) % 17 == 3, np.nan, y), days, name="level")
    many = y[:, None] + rng.normal(0, 0.5, (90, 4))
    grid = {"lat": [40.0, 42.5], "lon": [10.0, 12.5]}

    def cube(values):
        coords = {"time": time["time"][: len(values)], **grid}
        return xr.DataArray(values.reshape(-1, 2, 2), coords, name="t2m", attrs={"units": "K"})

    yield "trend-auto-numpy", trend.fit(y, rule="1se", folds=3)
    yield "trend-auto-pandas", trend.fit(gappy.drop(days[[10, 11, 50]]))
    yield "trend-many-pandas", trend.fit(pd.DataFrame(many[:, :3], days, list("abc")), degree=0)
    yield "trend-many-xarray", trend.fit(cube(many).transpose("lat", "time", "lon"))

    yield "quantile_trend-auto-numpy", quantile_trend.fit(y, 0.2, degree=1, criterion="sic")
    yield "quantile_trend-auto-pandas", quantile_trend.fit(gappy, [0.1, 0.5])
    series = xr.DataArray(y, time, name="level")
    yield "quantile_trend-auto-xarray", quantile_trend.fit(series, [0.3], criterion="validation")

    swings = rng.normal(size=(90, 4)) * np.linspace(1, 3, 90)[:, None]
    yield "volatility-auto-numpy", volatility.fit(swings[:, 0], period=30)
    detrended = volatility.fit(gappy + swings[:, 1], period=30, detrend=True)
    yield "volatility-auto-pandas", detrended
    yield "volatility-auto-xarray", volatility.fit(cube(swings[:60]), period=20)

    x = np.column_stack([sparse_ar.simulate(90, {1: 0.4, 4: 0.5}, seed=k) for k in range(4)])
    counts = pd.Series(x[:, 0], days, name="trips")
    yield "sparse_ar-auto-numpy", sparse_ar.fit(x[:, 0], 6, "auto")
    yield "sparse_ar-auto-pandas", sparse_ar.fit(counts, 6, "auto", segments=2)
    yield "sparse_ar_path-pandas", sparse_ar.fit_path(counts, 6, [1, 2, 3])
    yield "sparse_ar_panel-pandas", sparse_ar.fit_panel(pd.DataFrame(x, days, list("abcd")), 6, 2)
    yield "sparse_ar_panel-xarray", sparse_ar.fit_panel(cube(x), 6, 2, segments=2)

    features = rng.normal(size=(90, 2))
    named = pd.DataFrame(features, days, ["price", "heat"])
    response = (features * np.repeat([[2, -1], [-1, 2]], 45, 0)).sum(1) + rng.normal(0, 0.2, 90)
    yield "varying_regression-auto-numpy", varying_regression.fit(features, response)
    polished = varying_regression.fit(named, pd.Series(response, days, name="load"), polish=True)
    yield "varying_regression-polished-pandas", polished
    labelled = xr.DataArray(features, {**time, "feature": ["price", "heat"]})
    counted = varying_regression.fit(labelled, xr.DataArray(response, time), n_changes=1)
    yield "varying_regression-counted-xarray", counted
    yield "forecast-auto-pandas", varying_regression.forecast(counts, window=20)

    nodes = features @ rng.normal(size=(2, 4)) + rng.normal(0, 0.5, (90, 4))
    chain = np.eye(4, k=1) + np.eye(4, k=-1)
    yield "graph_regression-auto-numpy", graph_regression.fit(features, nodes, chain)
    frame = pd.DataFrame(nodes, days, list("abcd"))
    graph = graph_regression.distance_graph(rng.normal(size=(4, 2)))
    searched = graph_regression.fit(named, frame, graph, intercept=True, train=0.6)
    yield "graph_regression-auto-pandas", searched
    cases = xr.DataArray(rng.poisson(np.exp(nodes / 4)), {**time, "node": list("abcd")})
    poisson = graph_regression.fit(labelled, cases, chain, 0.1, family="poisson")
    yield "graph_regression-auto-xarray", poisson


def interrupt(build, options, path):
    """Leave a checkpoint of a solve that has done most of its work."""
    needed = tvopt.solve(build(), **options).iterations
    stopped = tvopt.solve(build(), **options, max_iter=max(3 * needed // 4, 1), checkpoint=path)
    return {"iterations": stopped.iterations, "status": stopped.status}


def main():
    warnings.simplefilter("ignore", tvopt.TvoptWarning)
    index = STORED / "records.jsonl"
    known = {json.loads(line)["file"] for line in index.open()} if index.exists() else set()
    with index.open("a") as records:
        for name, fit in fits():
            if not (path := STORED / f"{name}-{FORMAT}.fit").exists():
                fit.save(path)
        for path in sorted(STORED.glob("*.fit")):
            if path.name not in known:
                fit = load(path)
                record = {"fit": describe(fit), "calls": describe(describe_calls(fit))}
                print(
                    json.dumps({"file": path.name, "class": type(fit).__name__, **record}),
                    file=records,
                )
        for name, (build, options) in CHECKPOINTS.items():
            if not (path := STORED / f"{name}-{FORMAT}.checkpoint").exists():
                record = {"file": path.name, "solve": name, **interrupt(build, options, path)}
                print(json.dumps(record), file=records)
    for name, fit in FITS.items():
        if not (path := STORED / f"{name}-{FORMAT}.checkpoint").exists():
            fit(max_iter=10, checkpoint=path)


if __name__ == "__main__":
    main()
