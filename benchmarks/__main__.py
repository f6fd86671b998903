"""Run the benchmark suites: python -m benchmarks [--quick] [suite ...]."""

import argparse
import os
import sys
import time
import traceback
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from benchmarks import report
from benchmarks.registry import SUITES, Case, Context, Study, discover
from tvopt.racing.contest import contest
from tvopt.racing.timing import noting_compilation


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; by default all")
    add("--quick", action="store_true", help="tiny sizes in one process: a check, not a timing")
    add("--only", action="append", metavar="TEXT", help="benchmarks whose name holds this text")
    add("--peer", action="append", type=str.upper, help="only this peer, such as CLARABEL")
    add("--file", action="append", default=[], help="a file of your own cases, run instead of ours")
    add("--data", type=Path, default=os.environ.get("TVOPT_DATA"), help="the folder of real data")
    add("--output", type=Path, default=Path("benchmark-results"), help="where results go")
    add("--list", action="store_true", help="name the benchmarks and stop")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"--data {arguments.data} is not a folder")
    return arguments


def run(benchmark: Case | Study, context: Context, arguments: argparse.Namespace) -> dict[str, Any]:
    record = {"suite": benchmark.suite, "name": benchmark.name}
    try:
        if isinstance(benchmark, Case):
            result = contest(benchmark.race(context, arguments.file), arguments.peer)
            if "each_seconds" not in (ours := result["runs"][0]):
                return {**record, "error": f"tvopt {ours['status']}. {ours.get('error', '')}"}
            return {**record, "group": benchmark.group, "target": benchmark.target, **result}
        tables, compiled = noting_compilation(lambda: benchmark.run(context))
        if compiled and not context.quick:
            print(f"{benchmark.name}: running again, now that its kernels are compiled", flush=True)
            tables = benchmark.run(context)
        return {**record, "tables": tables if isinstance(tables, dict) else {"": tables}}
    except Exception:
        return {**record, "error": traceback.format_exc()}
    finally:
        plt.close("all")


def main() -> int:
    arguments = parse()
    plt.switch_backend("Agg")
    chosen = [
        benchmark
        for benchmark in discover(arguments.file).values()
        if benchmark.suite in (arguments.suites or SUITES)
        and any(text.casefold() in benchmark.name.casefold() for text in arguments.only or [""])
    ]
    chosen.sort(key=lambda benchmark: SUITES.index(benchmark.suite))
    if arguments.list or not chosen:
        print(
            "\n".join(f"{b.suite}: {b.name}" for b in chosen) or "No benchmark matches; see --list."
        )
        return 0 if chosen else 2

    arguments.output.mkdir(parents=True, exist_ok=True)
    context, records = Context(arguments.quick, arguments.data, arguments.output), []
    for benchmark in chosen:
        began = time.perf_counter()
        records.append({**run(benchmark, context, arguments), "wall": time.perf_counter() - began})
        print(report.describe(records[-1]), end="\n\n", flush=True)
        report.write(records, arguments.output, arguments.quick)
    report.plot(records, arguments.output)
    print(
        *report.summary(records, arguments.quick), f"Results are in {arguments.output}/.", sep="\n"
    )
    return int(any("error" in record for record in records))


if __name__ == "__main__":
    sys.exit(main())
