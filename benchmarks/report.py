"""Results as JSON, as Markdown tables and as a picture."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from tvopt.racing.contest import Record
from tvopt.racing.standings import environment, row, verdict

QUICK = "A quick run only checks that everything works: its times and ratios mean nothing."


def markdown(table: pd.DataFrame) -> str:
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index()

    def cell(value: Any) -> str:
        if isinstance(value, tuple):
            return " ".join(map(str, value))
        if isinstance(value, float | np.floating):
            return (
                ""
                if np.isnan(value)
                else f"{value:,.0f}"
                if 1e4 <= abs(value) < 1e12
                else f"{value:.4g}"
            )
        return "" if value is None else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in rows)


def describe(record: Record) -> str:
    """One benchmark's section of the report."""
    lines = [f"## {record['suite']}: {record['name']}"]
    if "error" in record:
        return f"{lines[0]}\n\nFailed:\n\n{record['error']}"
    for title, table in record.get("tables", {}).items():
        lines += [f"**{title}**", markdown(table)] if title else [markdown(table)]
    if "runs" in record:
        lines += [markdown(pd.DataFrame(map(row, record["runs"]))), _verdict(record)]
    return "\n\n".join(lines)


def _verdict(record: Record) -> str:
    target, first = record["target"], record["first_peer"]
    return verdict(record) + (f" The target is {target:g}x over {first}." if target else "")


def summary(records: list[Record], quick: bool) -> list[str]:
    if quick:
        return [QUICK]
    ratios: dict[str, list[float]] = defaultdict(list)
    for record in (record for record in records if record.get("group")):
        peers = {"first_ratio": record["first_peer"], "ratio": "the fastest accurate peer"}
        for key, peer in peers.items():
            if record[key]:
                ratios[f"{record['group']} over {peer}"].append(record[key])
    return [
        f"{name}: median {np.median(each):.3g}x, least {min(each):.3g}x, of {len(each)} cases."
        for name, each in ratios.items()
    ]


def write(records: list[Record], output: Path, quick: bool) -> None:
    machine = environment()
    content = {"version": 1, "quick": quick, "environment": machine, "benchmarks": records}
    (output / "results.json").write_text(json.dumps(content, indent=1, default=_plain))
    header = "# Benchmarks\n\n" + ", ".join(f"{name} {value}" for name, value in machine.items())
    (output / "results.md").write_text(
        "\n\n".join([header, *map(describe, records), *summary(records, quick)]) + "\n"
    )


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return json.loads(value.to_json(orient="split", default_handler=str))
    return value.item()


def plot(records: list[Record], output: Path) -> None:
    """Each solver's best run of every case, on one logarithmic axis."""
    cases = [record for record in records if "runs" in record]
    if not cases:
        return
    figure, ax = plt.subplots(figsize=(10, 1.6 + 0.3 * len(cases)), layout="constrained")
    solvers = list(dict.fromkeys(run["solver"] for record in cases for run in record["runs"]))
    for k, solver in enumerate(solvers):
        ax.plot([], [], "o", color=f"C{k}", label=solver)
    for place, record in enumerate(cases):
        ranked = sorted(record["runs"], key=lambda r: (r["accurate"], -r.get("seconds", np.inf)))
        for run in {run["solver"]: run for run in ranked}.values():
            k, mark = solvers.index(run["solver"]), ">" if run["status"] == "stopped" else "o"
            aside = 0.3 * (-1) ** k * (mark == ">")  # It was stopped at another's time.
            style = {"color": f"C{k}", "fillstyle": "full" if run["accurate"] else "none"}
            ax.plot(run.get("seconds", np.nan), place + aside, mark, **style)
    ax.set_yticks(range(len(cases)), [record["name"] for record in cases])
    ax.set(
        xscale="log",
        xlabel="seconds to build, compile and solve (hollow: not accurate; arrow: stopped)",
    )
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=len(solvers), frameon=False)
    figure.savefig(output / "times.png", dpi=110)
