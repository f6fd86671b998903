"""Other baseline methods, on the very series that Brantley, Guinness and Chi (2020) scored."""

import shutil
import subprocess
import warnings
from collections.abc import Iterator
from itertools import chain, combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.special import ndtri

from benchmarks.registry import Context, study
from benchmarks.suites.quantile_trend import LOW, sensor_day
from tvopt.arrays import Array
from tvopt.problems import quantile_trend

LENGTH, REPLICATES, NOISE = 1000, 100, 0.25
WINDOW = 7200  # The paper fits its peer to two hours of the sensor day at a time.
PUBLISHED = {  # At n = 1,000, from Code/Fig8.tex in github.com/halleybrantley/detrendify.
    "eBIC": (0.125, 0.092, 0.092),
    "qsreg": (0.265, 0.247, 0.255),
    "rqss": (0.256, 0.295, 0.238),
    "npqw": (0.212, 0.196, 0.207),
}
# The authors' seed and order of random numbers. Their series of 500 points come first.
DRAW_IN_R = """
set.seed(39207498)
for (n in rep(c(500, 1000), each = 100)) {
  steps <- seq_len(n)
  basis <- splines::ns((steps - 0.5) / n, df = rpois(1, n / 100) + 1)
  drift <- drop(basis %*% rexp(ncol(basis)))
  count <- rbinom(1, n, 0.005)
  centre <- round(runif(count, 1, n - 1))
  area <- rnorm(count, 20, 4)
  width <- runif(count, 2, 12)
  signal <- vapply(steps, function(at) sum(area * dnorm(at, centre, width)), 0)
  y <- drift + signal + rnorm(n, sd = 0.25)
  if (n == 1000) writeLines(sprintf("%.17g", c(y, drift)))
}
"""

Row = dict[str, Any]


def draws(context: Context) -> tuple[str, list[tuple[Array, Array]]]:
    """Whose series they are, and each with its baseline. Only R can repeat the authors' seed."""
    if context.quick or not (program := shutil.which("Rscript")):
        n, count = context.size((LENGTH, REPLICATES), quick=(100, 1))
        drawn = (quantile_trend.simulate(n, "peaks", seed=(n, k)) for k in range(count))
        return "our own series", [(each.y, each.baseline) for each in drawn]
    text = subprocess.check_output([program, "-"], input=DRAW_IN_R, text=True, timeout=120)
    series = np.array(text.split(), float).reshape(REPLICATES, 2, LENGTH)
    if saved := context.file("peaks_authors_fit.csv"):  # They kept the fifth.
        np.testing.assert_allclose(series[4, 0], pd.read_csv(saved)["y"], atol=1e-12)
    return "the authors' series", [(y, baseline) for y, baseline in series]


def _row(method: str, setting: str, errors: Array) -> Row:
    rmse = np.broadcast_to(np.sqrt(np.mean(errors**2, axis=0)), len(LOW))
    return {"method": method, "setting": setting, **dict(zip(map(str, LOW), rmse))}


def _ours(y: Array, baseline: Array, criterion: str | None) -> list[Row]:
    settings: dict[str, Any] = {}
    if criterion:
        grid = len(y) ** np.linspace(0, 1.4, 15)
        settings = {"criterion": criterion.lower(), "grid": grid, "scale": 1}
    with warnings.catch_warnings(action="ignore"):
        trend = quantile_trend.fit(y, LOW, **settings).trend
    errors = trend - baseline[:, None] - NOISE * ndtri(LOW)
    return [_row(criterion or "default", "the paper's grid" if criterion else "", errors)]


def _peers(y: Array, baseline: Array) -> list[Row]:
    from pybaselines import Baseline
    from statsmodels.regression.quantile_regression import QuantReg

    fitter, rows = Baseline(np.arange(len(y))), []
    truth = baseline[:, None] + NOISE * ndtri(LOW)
    with warnings.catch_warnings(action="ignore"):  # Of their iteration limits.
        for pieces in (6, 12, 18):
            knots = np.pad(np.linspace(0, 1, pieces + 1), 3, mode="edge")
            basis = BSpline.design_matrix(np.linspace(0, 1, len(y)), knots, 3).toarray()
            fits = [QuantReg(y, basis).fit(q, p_tol=1e-4).fittedvalues for q in LOW]
            rows.append(_row("QuantReg", f"{pieces} cubic pieces", np.transpose(fits) - truth))
        for lam in 10.0 ** np.arange(2, 6):
            fits = [fitter.irsqr(y, lam=lam, quantile=q)[0] for q in LOW]
            rows.append(_row("irsqr", f"lam {lam:g}", np.transpose(fits) - truth))
        for method, lam in product(("asls", "airpls", "arpls"), 10.0 ** np.arange(2, 8)):
            errors = getattr(fitter, method)(y, lam=lam)[0] - baseline
            # These aim at no particular quantile, so an offset is not held against them.
            rows.append(_row(f"{method}, less its offset", f"lam {lam:g}", errors - errors.mean()))
    return rows


def _at_best_settings(rows: list[list[Row]]) -> pd.DataFrame:
    groups = pd.DataFrame(chain(*rows)).groupby(["method", "setting"], sort=False)
    table = groups.mean().assign(**{"largest standard error": groups.sem().max(axis=1)})
    best = groups.mean().mean(axis=1).groupby("method", sort=False).idxmin()
    return table.loc[best].reset_index()


def _criterion_study(criterion: str | None) -> None:
    @study("papers", f"quantile_trend on the authors' series, {criterion or 'default'}")
    def run(context: Context) -> dict[str, pd.DataFrame]:
        whose, series = draws(context)
        rows = context.replicate(_ours, [(*each, criterion) for each in series])
        return {f"Mean RMSE on {whose}": _at_best_settings(rows)}


for _criterion in ("eBIC", None):
    _criterion_study(_criterion)


@study("papers", "quantile_trend on the authors' series, other methods")
def other_methods(context: Context) -> dict[str, pd.DataFrame]:
    whose, series = draws(context)
    published = pd.DataFrame(PUBLISHED, list(map(str, LOW))).T.reset_index(names="method")
    return {
        f"Mean RMSE on {whose}": _at_best_settings(context.replicate(_peers, series)),
        "The authors' results": published,
    }


def _sensor_baselines(y: pd.Series) -> Iterator[tuple[str, Array]]:
    from pybaselines import Baseline

    yield "tvopt", np.asarray(quantile_trend.fit(y, LOW, criterion="ebic").trend)[:, 1]
    filled = y.interpolate(limit_direction="both").to_numpy()
    windows = np.array_split(filled, max(len(y) // WINDOW, 1))
    # Each at its default lam, and at stiffer ones that suit plumes of many seconds.
    for method, default in {"irsqr": 1e2, "asls": 1e6, "arpls": 1e5}.items():
        for lam in default * np.array([1, 1e2, 1e4]):
            parts = [getattr(Baseline(), method)(part, lam=lam)[0] for part in windows]
            yield f"{method}, lam {lam:g}", np.concatenate(parts)


@study("papers", "quantile_trend against other methods on the sensor day (Figures 14 and 15)")
def sensor_agreement(context: Context) -> pd.DataFrame:
    """Sensors side by side should agree. A lone simulated one is paired with a noisier copy."""
    day = sensor_day(context)
    if day.shape[1] == 1:
        day["copy"] = day.iloc[:, 0] + np.random.default_rng(0).normal(0, 0.04, len(day))
    with warnings.catch_warnings(action="ignore"):
        baselines = {name: dict(_sensor_baselines(day[name])) for name in day}
    pairs, rows = list(combinations(day, 2)), []
    for method in baselines[day.columns[0]]:
        rest = day - pd.DataFrame({name: baselines[name][method] for name in day})
        row = {f"Spearman {a}, {b}": rest[a].corr(rest[b], "spearman") for a, b in pairs}
        for level in (90, 95, 99):
            peaks = (rest > rest.quantile(level / 100)).astype(float).where(rest.notna())
            apart = [quantile_trend.variation_of_information(peaks[a], peaks[b]) for a, b in pairs]
            row[f"mean VI {level}"] = np.mean(apart)
        rows.append({"method": method, **row})
    return pd.DataFrame(rows)
