"""Cubes in blocks: their rounds, their memory out of core, and their bytes on a cluster."""

import json
import logging
import tempfile
import time
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from benchmarks.suites.splitting_work import counted
from tvopt.arrays import Shape
from tvopt.problems import volatility
from tvopt.racing.timing import timed

LAM_TIME, LAM_SPACE = 4, 2
HEMISPHERE, TINY = (2661, 90, 360), (26, 4, 4)


@study("scaling", "volatility: rounds by number of sub-cubes")
def rounds_by_blocks(context: Context) -> pd.DataFrame:
    y, _ = volatility.simulate(context.size((156, 20, 28), quick=(26, 4, 4)))
    cuts = context.size([(2, 1, 1), (1, 2, 2), (2, 2, 2), (1, 4, 4)], quick=[(1, 2, 1)])
    tvopt.solve(volatility.build(y[:9, :2, :2], LAM_TIME, LAM_SPACE), "admm")  # Warm up.
    problem, rows = volatility.build(y, LAM_TIME, LAM_SPACE), []
    for blocks in (None, *cuts):
        began = time.process_time()
        solution, work = counted(problem, method="consensus" if blocks else "admm", blocks=blocks)
        seconds = time.process_time() - began
        rows.append(
            {
                "blocks": " x ".join(map(str, blocks or ["whole"])),
                "status": solution.status,
                "rounds or iterations": solution.iterations,
                "gap a cell": (solution.objective - solution.bound) / y.size,
                "iterations a cell": work / y.size,
                "CPU seconds": seconds,
                "ns a cell and round": 1e9 * seconds / y.size / solution.iterations,
            }
        )
    return pd.DataFrame(rows)


def write_cube(path: Path, shape: Shape) -> None:
    """Weekly values round the globe, simulated five years at a time."""
    import xarray as xr

    places = {"lat": np.linspace(0, 89, shape[1]), "lon": np.arange(shape[2]) * 360 / shape[2]}
    weeks = pd.date_range("1960-01-01", periods=shape[0], freq="7D")
    for start in range(0, shape[0], 260):
        times = weeks[start : start + 260]
        y = volatility.simulate((len(times), *shape[1:]), seed=start).y.astype(np.float32)
        part = xr.Dataset({"y": (("time", *places), y)}, {"time": times, **places})
        first = {"encoding": {"y": {"chunks": (26, *shape[1:])}}}
        part.to_zarr(path, consolidated=False, **({"append_dim": "time"} if start else first))


def command(folder: Path, *options: Any) -> dict[str, Any]:
    """`tvopt volatility` from Zarr to Zarr, in this process."""
    from typer.testing import CliRunner

    from tvopt.cli.app import app

    line = ["volatility", folder / "y.zarr", "--output", folder / "sd.zarr", "--json"]
    line += ["--lam-time", LAM_TIME, "--lam-space", LAM_SPACE, *options]
    run = CliRunner().invoke(app, list(map(str, line)), catch_exceptions=False)
    solution = json.loads(run.stdout)
    return {name: solution[name] for name in ("status", "certified", "gap", "iterations")}


def out_of_core(context: Context, shape: Shape, memory: str, *options: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        write_cube(Path(folder) / "y.zarr", shape)
        limits: dict[str, Any] = {"time_limit": 7200, "environment": {"TVOPT_MEMORY": memory}}
        run = context.measure(command, Path(folder), *options, **limits)
    size = {"shape": " x ".join(map(str, shape)), "TVOPT_MEMORY": memory}
    return {**size, "peak GB": run.peak_bytes / 1e9, "seconds": run.seconds, **run.value}


@study("scaling", "volatility: memory by length, from Zarr to Zarr")
def memory_by_length(context: Context) -> pd.DataFrame:
    shapes = context.size([(780, 45, 90), (3120, 45, 90)], quick=[TINY])
    return pd.DataFrame([out_of_core(context, s, "600MB", "--tol", 1e-3) for s in shapes])


@study("scaling", "volatility: the hemisphere in 2 GB")
def hemisphere_in_two_gigabytes(context: Context) -> pd.DataFrame:
    return pd.DataFrame([out_of_core(context, context.size(HEMISPHERE, quick=TINY), "2GB")])


def on_cluster(folder: Path, workers: int, blocks: str, quick: bool) -> dict[str, Any]:
    """Each worker is a process with one thread. The first run loads their kernels."""
    from distributed import LocalCluster

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    settings |= (
        {"processes": False, "protocol": "tcp://"} if quick else {"env": {"TVOPT_THREADS": "1"}}
    )
    log, handler = logging.getLogger("tvopt.splitting"), BufferingHandler(10**6)
    with LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as cluster:
        options = "--scheduler", cluster.scheduler_address, "--blocks", blocks
        command(folder, *options, "--tol", 0.1)
        log.addHandler(handler)
        log.setLevel(logging.DEBUG)
        solution, seconds = timed(partial(command, folder, *options))
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
    calls = [record.args for record in handler.buffer if record.levelno == logging.DEBUG]
    sent = pd.DataFrame(calls, columns=["call", "caller", "workers"])
    return {
        **solution,
        "seconds": seconds,
        "calls": len(sent),
        "kB with the caller": sent["caller"].sum() / 1e3,
        "MB between workers": sent["workers"].sum() / 1e6,
    }


def clusters(context: Context, runs: list[tuple[Shape, str, int]]) -> pd.DataFrame:
    rows = []
    for shape, blocks, workers in runs:
        with tempfile.TemporaryDirectory() as folder:
            write_cube(Path(folder) / "y.zarr", shape)
            size = {"shape": " x ".join(map(str, shape)), "blocks": blocks, "workers": workers}
            rows.append(size | on_cluster(Path(folder), workers, blocks, context.quick))
    return pd.DataFrame(rows)


@study("scaling", "volatility: one worker against two")
def one_worker_against_two(context: Context) -> pd.DataFrame:
    cuts = [((1040, 40, 56), "4,1,1"), ((260, 80, 56), "1,2,1")]
    runs = [(*cut, workers) for cut in cuts for workers in (1, 2)]
    return clusters(context, context.size(runs, quick=[(TINY, "2,1,1", 1)]))


@study("scaling", "volatility: bytes exchanged")
def bytes_exchanged(context: Context) -> pd.DataFrame:
    """Two workers, and the same cut of cubes that are four times apart in size."""
    runs = [((steps, 30, 42), "1,2,1", 2) for steps in (78, 312)]
    runs += [((520, *places), "2,1,1", 2) for places in ((10, 14), (20, 28))]
    return clusters(context, context.size(runs, quick=[(TINY, "1,1,1", 1)]))
