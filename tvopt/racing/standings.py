"""A race's result in words, and the machine that it ran on."""

import platform
from importlib import metadata
from pathlib import Path

import psutil

from tvopt.racing.contest import Record
from tvopt.runtime.machine import cores, format_bytes

PACKAGES = "tvopt-cvx cvxpy clarabel scs piqp highspy pyscipopt numba numpy scipy".split()  # noqa: SIM905


def environment() -> Record:
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    processor, details = platform.processor(), Path("/proc/cpuinfo")
    if details.exists() and "model name" in (text := details.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
    return {
        "processor": processor,
        "threads": cores(),
        "memory": format_bytes(psutil.virtual_memory().total),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: installed.get(name) for name in PACKAGES},
    }


def row(run: Record) -> Record:
    return {
        "solver": run["solver"],
        "formulation": run["formulation"],
        "status": run["status"],
        "seconds": run.get("seconds"),
        "times tvopt's": run.get("ratio"),
        "peak memory": format_bytes(run["peak_bytes"]) if "peak_bytes" in run else None,
        "objective": f"{run['objective']:.10g}" if "objective" in run else None,
        "above the best": f"{run['excess']:.1e}" if "excess" in run else None,
        "accurate": "yes" if run["accurate"] else "no",
    }


def fell_short(record: Record) -> bool:
    """To be the best of several unfinished runs is not enough."""
    ours = record["runs"][0]
    return not (ours["accurate"] and ours["status"].startswith(("optimal", "feasible")))


def verdict(record: Record) -> str:
    rival, first = record["fastest_accurate_peer"], record["first_peer"]
    if fell_short(record):
        lines = ["tvopt did not end with an accurate optimum, so no ratio counts."]
    elif rival is None:
        lines = ["No peer was accurate."]
    else:
        slower = f": tvopt is {1 / record['ratio']:.3g} times slower" * (record["ratio"] < 1)
        lines = [f"{record['ratio']:.3g}x over {rival}, the fastest accurate peer{slower}."]
        if rival != first and record["first_ratio"]:
            lines.append(f"{record['first_ratio']:.3g}x over {first}.")
    if record["not_installed"]:
        lines.append(f"Not installed: {', '.join(record['not_installed'])}.")
    failures = [f"{r['solver']} failed: {r['error']}" for r in record["runs"] if "error" in r]
    return "\n".join([" ".join(lines), *dict.fromkeys(failures)])
