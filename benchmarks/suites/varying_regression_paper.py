"""The experiments of Wytock (2014), on its Fourier example and on other fridges than its own."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from benchmarks.suites.varying_regression import fridges
from tvopt.arrays import Array
from tvopt.problems import varying_regression as vr
from tvopt.problems.common.plots import axes

TABLE_1 = {"mean": 0.0536, "last value": 0.0191, "AR(1)": 0.0182, "polished": 0.0172}
TABLE_2 = {
    "mean": 0.0520,
    "last value": 0.0167,
    "AR(1)": 0.0165,
    "kernel on last value": 0.0172,
    "latest coefficients": 0.0166,
    "kernel": 0.0138,
}


def rmse(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def fourier_example(context: Context, seed: int) -> tuple[Any, Array, float]:
    """The simulation, its noiseless signal, and the lam that reconstructs that best."""
    example = vr.simulate(context.size(1000, quick=200), 4, 2, basis="fourier", seed=seed)
    signal = np.sum(example.features * example.coef, axis=1)
    fits = vr.path(example.features, example.y, np.geomspace(0.3, 30, 13))
    return example, signal, float(min(fits, key=lambda fit: rmse(fit.fitted - signal)).lam)


@study("papers", "varying_regression: over-segmentation and polishing (Figures 3 to 5)")
def polishing(context: Context) -> pd.DataFrame:
    rows = []
    for seed in range(context.size(100, quick=1)):
        example, signal, lam = fourier_example(context, seed)
        settings: dict[str, dict[str, Any]] = {
            "best lam": {"lam": lam},
            "10 times that": {"lam": 10 * lam},
            "10 times that, reweighted 4 times": {"lam": 10 * lam, "reweight": 4},
            "best lam, polished": {"lam": lam, "polish": True},
            "auto": {},
        }
        for name, keywords in settings.items():
            fit = vr.fit(example.features, example.y, **keywords)
            count, error = len(fit.change_points), rmse(fit.fitted - signal)
            rows.append({"fit": name, "changes": count, "exactly 2": count == 2, "rmse": error})
    return pd.DataFrame(rows).groupby("fit", sort=False).mean().reset_index()


@study("papers", "varying_regression: suboptimality against time (Figure 6)")
def convergence(context: Context) -> pd.DataFrame:
    example, _, lam = fourier_example(context, 0)
    problem = vr.build(example.features, example.y, lam)
    optimum = tvopt.solve(problem, tol=1e-11).bound
    limits = {
        "active_set": range(1, 16),
        "admm": np.geomspace(5, context.size(10_000, quick=50), 16).astype(int),
    }
    ax, rows = axes(), []
    for method, counts in limits.items():
        with warnings.catch_warnings(action="ignore", category=tvopt.AccuracyWarning):
            runs = [tvopt.solve(problem, method, tol=1e-11, max_iter=k) for k in (1, *counts)][1:]
        excess = [max(run.objective / optimum - 1, 1e-13) for run in runs]
        ax.loglog([run.seconds for run in runs], excess, marker=".", label=method)
        for level in (1e-3, 1e-6):
            first = next((run for run, left in zip(runs, excess) if left <= level), None)
            reached = {"iterations": first.iterations, "seconds": first.seconds} if first else {}
            rows.append({"method": method, "suboptimality": level, **reached})
    ax.set(xlabel="seconds, with compiling the problem", ylabel="relative suboptimality")
    ax.legend()
    context.save(ax.figure, "varying_regression_figure_6")
    return pd.DataFrame(rows)


def held_out_errors(y: Array, seed: int) -> dict[str, float]:
    """A tenth of the targets chooses lam and another tenth is scored. Both still serve as lags."""
    fold = np.random.default_rng(seed).integers(10, size=len(y))
    features, known = vr.autoregressive_features(y), np.where(fold < 2, np.nan, y)
    static = vr.fit(features, known, 2 * vr.largest_lam(features, known))
    made = {"mean": np.nanmean(known), "last value": features[:, 0], "AR(1)": static.fitted}
    for name, polish in (("time-varying", False), ("polished", True)):
        fits = (vr.fit(features, known, lam, polish=polish) for lam in np.geomspace(3e-3, 0.2, 7))
        made[name] = min(fits, key=lambda fit: rmse((fit.fitted - y)[fold == 1])).fitted
    return {name: rmse((values - y)[fold == 0]) for name, values in made.items()}


@study("papers", "varying_regression: held-out error on fridges (Table 1)")
def modelling(context: Context) -> pd.DataFrame:
    seeds = range(context.size(5, quick=1))
    columns = {
        name: pd.DataFrame(held_out_errors(y, seed) for seed in seeds).mean()
        for name, y in fridges(context).items()
    }
    return pd.DataFrame({**columns, "paper": TABLE_1}).reset_index(names="RMSE in kW")


@study("papers", "varying_regression: forecasts of fridges (Table 2, Figure 11)")
def prediction(context: Context) -> dict[str, pd.DataFrame]:
    horizons = context.size([1, 2, 5, 10, 20, 30, 45, 60, 90, 120, 180], quick=[1, 10])
    forecasts = {name: vr.forecast(y, horizons) for name, y in fridges(context).items()}
    panels = np.ravel(axes(rows=len(forecasts)))
    for ax, (name, made) in zip(panels, forecasts.items()):
        made.plot(ax).set_ylabel(f"RMSE in kW, fridge {name}")
    context.save(panels[0].figure, "varying_regression_figure_11")
    errors = {name: made.rmse for name, made in forecasts.items()}
    one_step = pd.DataFrame(
        {**{name: table[1] for name, table in errors.items()}, "paper": TABLE_2}
    )
    ratios = pd.DataFrame({name: t.loc["kernel"] / t.loc["AR(1)"] for name, t in errors.items()})
    return {
        "one step ahead": one_step.reset_index(names="RMSE in kW"),
        "kernel over AR(1)": ratios.reset_index(),
    }
