"""Sub-cubes: the rounds that they take, and the bytes that they exchange."""

import logging
import time
from logging.handlers import BufferingHandler

import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from benchmarks.suites.splitting_work import counted
from tvopt.arrays import Shape
from tvopt.forms.composite import Composite, Variable
from tvopt.problems import volatility
from tvopt.splitting.agreement import Agreement
from tvopt.splitting.layout import BlockLayout, Sharing

LAM_TIME, LAM_SPACE = 4, 2
HEMISPHERE = (2661, 90, 360)
ROUNDS = 2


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


def sharing_of(shape: Shape, blocks: Shape, overlap: Shape) -> Sharing:
    return BlockLayout(Composite((Variable("h", shape, 0),), ()), blocks, overlap).sharing


@study("scaling", "volatility: bytes exchanged in a round")
def bytes_by_round(context: Context) -> dict[str, pd.DataFrame]:
    """Measured on a two-process cluster; and the coordinator's part of the hemisphere's round."""
    if context.quick:
        return {"the coordinator": coordinator_round((200, 10, 10), (4, 2, 1), (8, 2, 0))}
    return {
        "on a cluster": measured_bytes((156, 20, 28), (1, 2, 2), (0, 2, 2)),
        "the coordinator": coordinator_round(HEMISPHERE, (20, 5, 1), (8, 2, 0)),
    }


def coordinator_round(shape: Shape, blocks: Shape, overlap: Shape) -> pd.DataFrame:
    """The arithmetic of one round on the shared cells, with random replies in place of blocks."""
    sharing, random = sharing_of(shape, blocks, overlap), np.random.default_rng(0)
    replies = [random.random(len(slots)) for slots in sharing.slots]
    agreement = Agreement.blank(sharing)
    agreement.restart(np.ones(1))
    began = time.process_time()
    for _ in range(ROUNDS):
        agreement.step(sharing, replies)
        sent = sum(agreement.coupling(sharing, k)[0].nbytes for k in range(len(replies)))
    row = {
        "blocks": len(replies),
        "shared copies": int(sharing.copies.sum()),
        "MB a round": (sent + sum(reply.nbytes for reply in replies)) / 1e6,
        "CPU seconds a round": (time.process_time() - began) / ROUNDS,
    }
    return pd.DataFrame([row])


def measured_bytes(shape: Shape, blocks: Shape, overlap: Shape) -> pd.DataFrame:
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
    table["bytes a shared copy"] = table["median"] / sharing_of(shape, blocks, overlap).copies.sum()
    return table.rename(columns={"count": "times", "median": "bytes"})
