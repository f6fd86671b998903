"""The simulation studies of Khodadadi and McDonald (2019)."""

import time
import warnings
from itertools import chain, product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from tvopt.arrays import Array
from tvopt.errors import TvoptWarning
from tvopt.frontend.batches import sweep
from tvopt.problems import volatility
from tvopt.problems.common import plots

SHAPE, TINY = (780, 5, 7), (160, 2, 3)
TIME_GRID, SPACE_GRID = (0, 1, 5, 10, 50, 100), (0, 0.05, 0.1, 0.2, 0.3)
PUBLISHED_BEST = 5, 0.1
REPLICATES, SELECTION_REPLICATES = 100, 5
WIDTHS = 4, 7


@study("papers", "volatility error over the grid")
def error_over_the_grid(context: Context) -> pd.DataFrame:
    """The mean absolute error of the sd, with the yearly penalty at lam_time as in the paper."""
    y, sd = volatility.simulate(context.size(SHAPE, TINY))
    lam_time, lam_space = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    problem = volatility.build(y, lam_time, lam_space, lam_year=lam_time)
    pairs = list(product(context.size(TIME_GRID, (5,)), context.size(SPACE_GRID, (0.1, 0.2))))
    errors = [
        _error(np.exp(problem.var_dict["log_variance"].value / 2), sd)
        for _ in sweep(problem, ({lam_time: t, lam_space: s} for t, s in pairs), "admm")
    ]
    table = pd.Series(errors, pd.MultiIndex.from_tuples(pairs, names=["lam_time", None])).unstack()
    return table.add_prefix("lam_space ").reset_index()


def _marginal_errors(shape: Any, width: float, seed: int) -> dict[str, float]:
    (y, sd), (lam_time, lam_space) = (
        volatility.simulate(shape, width=width, seed=seed),
        PUBLISHED_BEST,
    )
    estimates = {
        "time and space": _sd(y, lam_time, lam_space),
        "time only": _sd(y, lam_time, 0),
        "space only": _sd(y, 0, lam_space),
        "GARCH(1,1)": _garch(y),
    }
    return {name: _error(estimate, sd) for name, estimate in estimates.items()}


@study("papers", "volatility against marginal models")
def against_marginal_models(context: Context) -> pd.DataFrame:
    errors = pd.DataFrame(context.replicate(_marginal_errors, _cubes(context, REPLICATES)))
    ax = plots.axes(figsize=(7, 4))
    ax.boxplot(errors.to_numpy(), tick_labels=list(errors))
    ax.set(ylabel="mean absolute error of the sd", ylim=(0, None))
    context.save(ax.figure, "volatility_marginal_models")
    return _summary(errors)


def _choices(shape: Any, width: float, seed: int) -> tuple[dict[str, float], dict[str, str]]:
    y, sd = volatility.simulate(shape, width=width, seed=seed)
    with warnings.catch_warnings(action="ignore", category=TvoptWarning):
        fits = {c: volatility.fit(y, criterion=c) for c in ("held_out", "paper")}
    errors = {name: _error(fit.sd, sd) for name, fit in fits.items()}
    return errors, {name: f"({f.lam_time:g}, {f.lam_space:g})" for name, f in fits.items()}


@study("papers", "volatility choice of lam")
def choice_of_lam(context: Context) -> pd.DataFrame:
    errors, chosen = zip(*context.replicate(_choices, _cubes(context, SELECTION_REPLICATES)))
    return _summary(pd.DataFrame(errors)).assign(
        usual_choice=list(pd.DataFrame(chosen).mode().T[0])
    )


def _yearly_choice(shape: Any, width: float, seed: int) -> list[dict[str, Any]]:
    (y, sd), rows = volatility.simulate(shape, width=width, seed=seed), []
    truth = sd[: len(sd) // 52 * 52].reshape(-1, 52, *shape[1:]).mean(axis=1)
    for lam_year in (0, "auto"):
        with warnings.catch_warnings(action="ignore", category=TvoptWarning):
            fit = volatility.fit(y, lam_year=lam_year)
        errors = {"error": _error(fit.sd, sd), "error of yearly means": _error(fit.yearly(), truth)}
        rows.append({"lam_year": str(lam_year), **errors, "chosen": fit.lam_year})
    return rows


@study("papers", "volatility choice of lam_year")
def choice_of_lam_year(context: Context) -> pd.DataFrame:
    cubes = [(context.size(SHAPE, (160, 1, 1)), *rest) for _, *rest in _cubes(context, 3)]
    groups = pd.DataFrame(chain(*context.replicate(_yearly_choice, cubes))).groupby("lam_year")
    chosen = groups["chosen"].agg(lambda lams: ", ".join(map("{:g}".format, lams)))
    return groups.mean().assign(chosen=chosen).reset_index()


@study("papers", "volatility of US temperatures")
def temperatures(context: Context) -> pd.DataFrame:
    """Weekly maxima, less each cell's mean for that week of the year."""
    file = context.file("us_tmax_weekly_2deg_2010-2019.nc")
    if file is None or context.quick:
        return pd.DataFrame({"skipped": ["needs --data, and no --quick"]})
    import xarray as xr

    cube = xr.load_dataset(file)["tmax"]
    y = cube - np.tile(cube.to_numpy().reshape(-1, 52, *cube.shape[1:]).mean(axis=0), (10, 1, 1))
    rows = []
    for lam_year in (0, "auto"):
        fit = volatility.fit(y, lam_year=lam_year, period=52)
        context.save(fit.plot().figure, f"volatility_temperatures_{lam_year}")
        assert fit.selection is not None
        row = {name: getattr(fit, name) for name in ("lam_time", "lam_space", "lam_year")}
        row["held-out loss"] = f"{fit.selection['score'][0]:.4f}"
        row["mean step of the yearly sd"] = np.abs(np.diff(fit.yearly(), axis=0)).mean()
        row |= {"mean change": float(fit.change().mean()), "rose": float((fit.change() > 0).mean())}
        rows.append({"asked": str(lam_year), **row, "status": fit.solution.status})
    return pd.DataFrame(rows)


@study("papers", "volatility convergence")
def convergence(context: Context) -> pd.DataFrame:
    """The paper's two algorithms, and ADMM with an exact linear step."""
    y = volatility.simulate(context.size(SHAPE, TINY)).y
    methods: dict[str, dict[str, Any]] = {"admm": {}, "linearized_admm": {}}
    methods["consensus"] = {"blocks": context.size((1, 2, 2), (2, 1, 1))}
    rows, ax = [], plots.axes(figsize=(7, 4))
    for method, options in methods.items():
        solution, history = _traced(volatility.build(y, *PUBLISHED_BEST), method, options)
        ax.loglog(*np.transpose(history), ".-", label=method)
        rows.append(
            {
                "method": method,
                "status": solution.status,
                "iterations": solution.iterations,
                "seconds": solution.seconds,
                "gap a cell": (solution.objective - solution.bound) / y.size,
            }
        )
    ax.set(xlabel="seconds", ylabel="gap")
    plots.legend(ax)
    context.save(ax.figure, "volatility_convergence")
    return pd.DataFrame(rows)


def _traced(problem: cp.Problem, method: str, options: dict[str, Any]) -> Any:
    tvopt.solve(problem, method, tol=0.1, **options)  # Loads kernels.
    history, began = [], time.perf_counter()

    def record(_: int, gap: float) -> None:
        history.append((time.perf_counter() - began, gap))

    return tvopt.solve(problem, method, progress=record, **options), history


def _cubes(context: Context, count: int) -> list[tuple[Any, float, int]]:
    """The shape, the bumps' width and the seed of each replicate."""
    widths = np.random.default_rng(0).uniform(*WIDTHS, context.size(count, 1))
    return [(context.size(SHAPE, TINY), width, seed) for seed, width in enumerate(widths)]


def _sd(y: Array, lam_time: float, lam_space: float) -> Array:
    with warnings.catch_warnings(action="ignore", category=TvoptWarning):  # Lone tiny values.
        return volatility.fit(y, lam_time, lam_space, lam_year=lam_time, method="admm").sd


def _garch(y: Array) -> Array:
    from arch import arch_model

    series = y.reshape(len(y), -1).T
    fits = (arch_model(s, mean="Zero", rescale=False).fit(disp="off") for s in series)
    return np.column_stack([fit.conditional_volatility for fit in fits]).reshape(y.shape)


def _error(estimate: Array, truth: Array) -> float:
    return float(np.abs(estimate - truth).mean())


def _summary(errors: pd.DataFrame) -> pd.DataFrame:
    table = {"mean error": errors.mean(), "sd": errors.std(), "replicates": len(errors)}
    return pd.DataFrame(table).reset_index(names="model")
