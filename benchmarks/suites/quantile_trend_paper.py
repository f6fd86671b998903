"""The simulation studies and the sensor day of Brantley, Guinness and Chi (2020)."""

import warnings
from collections.abc import Iterator
from itertools import chain, combinations, product
from typing import Any

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.registry import Context, study
from benchmarks.suites.quantile_trend import LOW, sensor_day
from tvopt import TvoptWarning
from tvopt.arrays import Array
from tvopt.frontend.batches import sweep
from tvopt.problems import quantile_trend
from tvopt.problems.quantile_trend import class_averaged_accuracy, variation_of_information
from tvopt.problems.quantile_trend.criteria import check_loss

REPLICATES = 100  # As in the paper, which also has these lengths.
SMOOTH_LENGTHS, PEAK_LENGTHS = (300, 500, 1000), (500, 1000, 2000, 4000)
WIDE = (0.05, 0.25, 0.5, 0.75, 0.95)
THRESHOLDS, PAPERS_THRESHOLDS = np.arange(2, 15) / 10, [0.9, 1.0, 1.1, 1.2]
BASELINE_METHODS, BASELINE_LAMS = ("asls", "airpls", "arpls", "irsqr"), 10.0 ** np.arange(8)


def quantile_spline(y: Array, levels: tuple[float, ...]) -> Array:
    """Check loss plus squared second differences; every fifth point chooses each quantile's lam."""
    tau, held = np.array(levels), np.arange(len(y)) % 5 == 4
    lam, counts = cp.Parameter(len(tau), nonneg=True), cp.Parameter(len(y), nonneg=True)
    problem = quantile_trend.build(y, tau, 0, weights=counts)
    theta = problem.var_dict["trend"]
    roughness = lam @ cp.sum(cp.square(cp.diff(theta, 2)), axis=0)
    spline = cp.Problem(cp.Minimize(problem.objective.expr + roughness))
    grid = 10.0 ** np.arange(1, 8)
    trials = ({lam: np.full(len(tau), value), counts: 1.0 - held} for value in grid)
    errors = [check_loss(y[:, None] - theta.value, held, tau) for _ in sweep(spline, trials)]
    next(sweep(spline, [{lam: grid[np.argmin(errors, axis=0)], counts: np.ones(len(y))}]))
    return theta.value


def estimates(y: Array, levels: tuple[float, ...], *, more: bool) -> Iterator[tuple[str, Array]]:
    """The paper's methods, with its grid and scale; with `more`, also those of its second study."""
    paper = {"grid": len(y) ** np.linspace(0, 1.4, 15), "scale": 1}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*end of the grid", TvoptWarning)
        for name in ("eBIC", "SIC", "validation"):
            yield name, quantile_trend.fit(y, levels, criterion=name.lower(), **paper).trend
        if more:
            alone = [quantile_trend.fit(y, level, **paper).trend for level in levels]
            yield "eBIC, may cross", np.hstack(alone)
            yield "eBIC, our grid and scale", quantile_trend.fit(y, levels, criterion="ebic").trend
        yield "quantile spline", quantile_spline(y, levels)


def _errors(trend: Array, drawn: Any, levels: tuple[float, ...]) -> dict[float, float]:
    return dict(zip(levels, np.sqrt(np.mean((trend - drawn.true_quantiles(levels)) ** 2, axis=0))))


def _mean_and_error(rows: list[dict[Any, Any]], keys: list[str]) -> pd.DataFrame:
    groups = pd.DataFrame(rows).groupby(keys, sort=False)
    cells = groups.mean().map("{:.3f}".format) + groups.sem().map(" ({:.3f})".format)
    return cells.rename(columns=str).assign(replicates=groups.size()).reset_index()


def _smooth_replicate(design: str, n: int, replicate: int) -> list[dict[Any, Any]]:
    drawn = quantile_trend.simulate(n, design, seed=(n, replicate))
    return [
        {"design": design, "n": n, "method": method, **_errors(trend, drawn, WIDE)}
        for method, trend in estimates(drawn.y, WIDE, more=False)
    ]


@study("papers", "quantile_trend on Racine and Li's designs")
def smooth_designs(context: Context) -> dict[str, pd.DataFrame]:
    tasks = list(product(("gaussian", "beta", "mixture"), SMOOTH_LENGTHS, range(REPLICATES)))
    found = context.replicate(_smooth_replicate, context.size(tasks, quick=[("mixture", 60, 0)]))
    table = _mean_and_error(list(chain(*found)), ["design", "n", "method"])
    return {"RMSE by quantile (standard error)": table}


def _accuracies(drawn: Any, baseline: Array) -> dict[float, float]:
    truth, excess = drawn.signal > 0.5, drawn.y - baseline
    return {level: class_averaged_accuracy(truth, excess > level) for level in THRESHOLDS}


def _library_baselines(y: Array) -> Iterator[tuple[str, str, Array]]:
    try:
        from pybaselines import Baseline
    except ImportError:
        return
    fitter = Baseline(np.arange(len(y)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of its iteration limits, at the far ends of the grid.
        for method, lam in product(BASELINE_METHODS, BASELINE_LAMS):
            yield f"pybaselines {method}", f"lam {lam:g}", getattr(fitter, method)(y, lam=lam)[0]


def _peaks_replicate(n: int, replicate: int) -> tuple[list[Any], list[Any]]:
    """The errors of the trends, and the accuracies with which they find the peaks, if any."""
    drawn = quantile_trend.simulate(n, "peaks", seed=(n, replicate))
    errors, baselines = [], list(_library_baselines(drawn.y))
    for method, trend in estimates(drawn.y, LOW, more=True):
        errors.append({"n": n, "method": method, **_errors(trend, drawn, LOW)})
        baselines += [(method, f"quantile {q}", column) for q, column in zip(LOW, trend.T)]
    return errors, [
        {"method": method, "setting": setting, **_accuracies(drawn, baseline)}
        for method, setting, baseline in baselines
        if np.any(drawn.signal > 0.5)
    ]


@study("papers", "quantile_trend on the peaks design")
def peaks_design(context: Context) -> dict[str, pd.DataFrame]:
    tasks = context.size(list(product(PEAK_LENGTHS, range(REPLICATES))), quick=[(300, 0)])
    found = context.replicate(_peaks_replicate, tasks)
    errors, accuracies = (list(chain(*part)) for part in zip(*found))

    caa = pd.DataFrame(accuracies).groupby(["method", "setting"], sort=False).mean()
    caa = caa[PAPERS_THRESHOLDS].assign(best=caa.max(axis=1), at=caa.idxmax(axis=1))
    best = caa.loc[caa["best"].groupby("method", sort=False).idxmax()]
    return {
        "RMSE by quantile (standard error)": _mean_and_error(errors, ["n", "method"]),
        "CAA by threshold, each method at its best setting": best.rename(columns=str).reset_index(),
    }


@study("papers", "quantile_trend on the sensor day")
def sensors(context: Context) -> dict[str, pd.DataFrame]:
    """Sensors side by side should see the same plumes once their baselines are gone."""
    day = sensor_day(context)
    fits = {name: quantile_trend.fit(day[name], LOW, criterion="ebic") for name in day}
    figure, axes = plt.subplots(len(fits), figsize=(11, 8), layout="constrained", squeeze=False)
    for fit, ax in zip(fits.values(), axes.ravel()):
        fit.plot(ax)
    context.save(figure, "quantile_trend_sensor_day")

    def peaks(name: str, percentile: int) -> pd.Series:
        return (
            fits[name].classify(0.05, percentile=percentile).astype(float).where(day[name].notna())
        )

    choices = [
        {
            "sensor": name,
            "log lam": str(np.log(fit.lam).round().tolist()),
            "df": str(fit.df),
            "status": fit.solution.status,
            "gap": fit.solution.gap,
        }
        for name, fit in fits.items()
    ]
    pairs = [
        {
            "pair": a + b,
            "Spearman, raw": day[a].corr(day[b], "spearman"),
            "detrended": fits[a].detrended(0.05).corr(fits[b].detrended(0.05), "spearman"),
            **{f"VI {p}": variation_of_information(peaks(a, p), peaks(b, p)) for p in (90, 95, 99)},
        }
        for a, b in combinations(fits, 2)
    ]
    return {"choices": pd.DataFrame(choices)} | ({"pairs": pd.DataFrame(pairs)} if pairs else {})
