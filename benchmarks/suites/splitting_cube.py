"""Sub-cubes: the rounds that they take, and the bytes that they exchange."""

import logging
import time
from logging.handlers import BufferingHandler
from math import prod

import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from tvopt.composite import Variable
from tvopt.problems import volatility
from tvopt.splitting.grid import Grid, boxes

LAM_TIME, LAM_SPACE = 4, 2
HEMISPHERE = (2661, 90, 360)


@study("scaling", "volatility: rounds by number of sub-cubes")
def rounds_by_blocks(context: Context) -> pd.DataFrame:
    y, _ = volatility.simulate(context.size((156, 20, 28), quick=(26, 4, 4)))
    cuts = context.size([(2, 1, 1), (1, 2, 2), (2, 2, 2), (1, 4, 4)], quick=[(1, 2, 1)])
    tvopt.solve(volatility.build(y[:9, :2, :2], LAM_TIME, LAM_SPACE), "admm")  # Warm up.
    problem, rows = volatility.build(y, LAM_TIME, LAM_SPACE), []
    for blocks in (None, *cuts):
        began = time.process_time()
        solution = tvopt.solve(problem, "consensus" if blocks else "admm", blocks=blocks)
        seconds = time.process_time() - began
        rows.append(
            {
                "blocks": " x ".join(map(str, blocks or ["whole"])),
                "status": solution.status,
                "rounds or iterations": solution.iterations,
                "gap a cell": (solution.objective - solution.bound) / y.size,
                "CPU seconds": seconds,
                "ns a cell and round": 1e9 * seconds / y.size / solution.iterations,
            }
        )
    return pd.DataFrame(rows)


def shared_copies(shape: tuple[int, ...], blocks: tuple[int, ...], overlap: tuple[int, ...]) -> int:
    """The shared cells, each counted once for every block that holds it."""
    grid = Grid((Variable("h", shape, 0),), blocks)
    intervals, uncut = grid.intervals(grid.overlaps(overlap)), prod(shape) // prod(grid.lengths)
    held = sum(prod(stop - start for start, stop in box) for box in boxes(intervals))
    own = prod(int(np.sum(np.append(a[1:], b[-1]) - np.append(0, b[:-1]))) for a, b in intervals)
    return (held - own) * uncut


@study("scaling", "volatility: bytes exchanged in a round")
def bytes_by_round(context: Context) -> dict[str, pd.DataFrame]:
    """Measured on a two-process cluster, and counted for the hemisphere on 100 machines."""
    counted = [
        {
            "blocks": str(blocks),
            "overlap": str(overlap),
            "MB a round": 16e-6 * shared_copies(HEMISPHERE, blocks, overlap),
        }
        for blocks, overlap in [((1, 5, 20), (0, 2, 2)), ((20, 5, 1), (8, 2, 0))]
    ]
    tables = {"counted for the hemisphere": pd.DataFrame(counted)}
    if not context.quick:
        tables["measured"] = measured_bytes((156, 20, 28), (1, 2, 2), (0, 2, 2))
    return tables


def measured_bytes(
    shape: tuple[int, int, int], blocks: tuple[int, ...], overlap: tuple[int, ...]
) -> pd.DataFrame:
    from distributed import Client

    problem = volatility.build(volatility.simulate(shape)[0], LAM_TIME, LAM_SPACE)
    log, handler = logging.getLogger("tvopt.splitting"), BufferingHandler(10**6)
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with Client(n_workers=2, threads_per_worker=1, **settings) as client:
        tvopt.solve(problem, blocks=blocks, overlap=overlap, executor=client)
    log.removeHandler(handler)

    calls = pd.DataFrame([record.args for record in handler.buffer], columns=["call", "bytes"])
    calls.loc[0, "call"] = "first solve, with the data"
    table = calls.groupby("call", sort=False)["bytes"].agg(["count", "median"]).reset_index()
    table["bytes a shared copy"] = table["median"] / shared_copies(shape, blocks, overlap)
    return table.rename(columns={"count": "times", "median": "bytes"})
