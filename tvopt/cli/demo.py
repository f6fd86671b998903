"""`tvopt demo`: the main job, from a simulated sensor day to a table and a picture."""

import time
from pathlib import Path
from typing import Annotated

import typer

import tvopt
from tvopt.cli.commands import app
from tvopt.cli.terminal import FELL_SHORT, plain_messages
from tvopt.errors import InputError

QUANTILES = (0.01, 0.05, 0.1)
SLICE, SLICE_LAM = 1_000, 100


@app.command("demo")
def demo_command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the files go.")
    ] = Path("tvopt-demo"),
    samples: Annotated[
        int, typer.Option(metavar="COUNT", help="Seconds of readings to simulate.")
    ] = 86_400,
) -> None:
    """Find the baseline of a simulated day of sensor readings, and check it against cvxpy.

    \b
    Example:
      tvopt demo --output tvopt-demo
    """
    with plain_messages():
        if not _demonstrate(output, samples):
            raise typer.Exit(FELL_SHORT)


def _demonstrate(folder: Path, samples: int) -> bool:
    import pandas as pd

    from tvopt.cli.pictures import save_picture
    from tvopt.cli.quantile_trend import draw, result_columns
    from tvopt.io import writing
    from tvopt.problems import quantile_trend

    if samples < 100:
        raise InputError(f"--samples must be 100 or more, not {samples}.")
    folder.mkdir(parents=True, exist_ok=True)
    day = quantile_trend.simulate(samples, "sensor", seed=5)
    clock = pd.date_range("2026-06-01", periods=samples, freq="s", name="time")
    y = pd.Series(day.y, clock, name="reading")
    print(f"Simulated {samples:,} one-second readings: a drifting baseline, plumes and noise.")

    print("Choosing lam and fitting three quantiles that do not cross.\n", flush=True)
    began = time.perf_counter()
    fit = quantile_trend.fit(y, QUANTILES, progress=True)
    seconds = time.perf_counter() - began
    error = ((fit.trend - day.true_quantiles(QUANTILES)) ** 2).mean(axis=None) ** 0.5
    print(f"{fit.summary()}\n")
    print(f"That took {seconds:.1f} s in all. The trends are within {error:.2g} (RMS) of the true")
    print(f"quantiles, on a baseline that drifts by {day.baseline.max() - day.baseline.min():.2g}.")

    part = y.iloc[:SLICE]
    print(f"\nChecking the first {len(part):,} readings against the reference path.\n", flush=True)
    report = tvopt.verify(quantile_trend.build(part, QUANTILES, SLICE_LAM))
    print(report)

    table, picture = folder / "sensor_day.csv", folder / "sensor_day.png"
    writing.write(pd.DataFrame({y.name: y, **result_columns(fit)}).reset_index(), table)
    save_picture(lambda: draw(fit), picture)
    print(f"\nWrote {table} and {picture}.")
    return fit.solution.status == "optimal" and report.agrees
