"""Figures 6 and 7 of Tayewo et al. (2023), and how much a graph penalty has to gain."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.registry import Context, study
from benchmarks.suites.graph_regression_paper import (
    LAGS,
    PANELS,
    Network,
    read_panel,
    simulated_panel,
)
from tvopt.problems import graph_regression as gr
from tvopt.problems.common import plots

KEPT, SUBSETS = 38 / 59, 20  # The paper keeps two counties in each of 19 states.
SHARED = 0.7  # Of the variance of the noise, much as between the wind stations.


def _panels(context: Context) -> dict[str, Network]:
    found = {name: panel for name in PANELS if (panel := read_panel(context, name))}
    return found | {"simulated": simulated_panel(context)}


def _with_and_without(panel: Network, train: float) -> tuple[Any, Any]:
    none = np.zeros((panel.y.shape[1],) * 2)
    return panel.fit(gr.distance_graph(panel.coordinates), train), panel.fit(none, train, smooth=0)


@study("papers", "graph_regression error by week (Figure 6)")
def by_week(context: Context) -> pd.DataFrame:
    """Half of the steps train. A panel of weeks has one error a week at each place."""
    panels, rows = _panels(context), []
    axes = np.ravel(plots.axes(rows=len(panels), figsize=(11, 2.6 * len(panels))))
    for ax, (name, panel) in zip(axes, panels.items()):
        fit = panel.fit(gr.distance_graph(panel.coordinates), 0.5)
        squares, parts = (fit.fitted - panel.y) ** 2, gr.split(len(panel.y), 0.5)
        weekly = squares.resample("W", label="left").mean() ** 0.5
        for node in squares.mean().sort_values().index[[0, squares.shape[1] // 2, -1]]:
            ax.plot(weekly[node], lw=0.7, marker="." if len(weekly) < 60 else "", label=str(node))
        ax.axvline(panel.y.index[parts.validation.start], c="k", ls="--", label="end of training")
        ax.set(ylabel=f"weekly RMSE\n{name}", ylim=(0, None))
        plots.legend(ax)
        later = np.array_split(squares[parts.validation.start :].to_numpy(), 4)
        quarters = {f"quarter {k + 1}": np.nanmean(part) ** 0.5 for k, part in enumerate(later)}
        rows.append({"panel": name, "training": fit.rmse["train"], **quarters})
    context.save(axes[0].figure, "graph_regression_figure_6")
    return pd.DataFrame(rows)


def _subset_errors(panel: Network, count: int) -> pd.DataFrame:
    """The settings and the weights between places are those that were chosen on all places."""
    graph, ridge = _with_and_without(panel, 0.7)
    joined = gr.distance_graph(panel.coordinates, graph.decay or 0.0)
    weights = pd.DataFrame(joined.to_sparse().toarray(), joined.nodes, joined.nodes)
    weights = weights.rename(index=str, columns=str)
    settings = {
        "graph": {"ridge": graph.ridge, "smooth": graph.smooth},
        "ridge": {"ridge": ridge.ridge, "smooth": 0},
        "unpenalised": {"ridge": 0, "smooth": 0},
    }
    random, rows = np.random.default_rng(0), []
    for _ in range(count):
        nodes = random.choice(panel.y.columns, round(KEPT * panel.y.shape[1]), replace=False)
        part, among = replace(panel, y=panel.y[nodes]), weights.loc[nodes, nodes].to_numpy()
        rows.append({name: part.fit(among, **s).rmse["test"] for name, s in settings.items()})
    return pd.DataFrame(rows)


@study("papers", "graph_regression on random subsets of places (Figure 7)")
def subsets(context: Context) -> pd.DataFrame:
    panels, rows = _panels(context), []
    axes = np.ravel(plots.axes(columns=len(panels), figsize=(3.2 * len(panels), 4)))
    for ax, (name, panel) in zip(axes, panels.items()):
        errors = _subset_errors(panel, context.size(SUBSETS, quick=2))
        ax.boxplot(errors.to_numpy(), tick_labels=list(errors))
        ax.set(title=name, ylabel="test RMSE")
        gains = 100 * (1 - errors["graph"] / errors["ridge"])
        spread = {"gain, %": gains.mean(), "least": gains.min(), "most": gains.max()}
        rows.append({"panel": name, **errors.mean(), **spread})
    context.save(axes[0].figure, "graph_regression_figure_7")
    return pd.DataFrame(rows)


def _least_test_error(panel: Network, train: float) -> float:
    """Of least squares on the test steps themselves, which no coefficients can beat there."""
    test, lagged = gr.split(len(panel.y), train).test, gr.lagged(panel.y, LAGS)
    errors = []
    for k, y in enumerate(panel.y[test].to_numpy().T):
        design = np.column_stack([panel.shared[test], lagged[test, k], np.ones(len(y))])
        design, y = design[np.isfinite(y)], y[np.isfinite(y)]
        errors.append(y - design @ np.linalg.lstsq(design, y)[0])
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def _gain(panel: Network, train: float) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        graph, ridge = _with_and_without(panel, train)
    steps = gr.split(len(panel.y), train).train.stop
    return {
        "steps a coefficient": steps / (panel.shared.shape[1] + len(LAGS) + 1),
        "ridge, test over training": ridge.rmse["test"] / ridge.rmse["train"],
        "gain, %": 100 * (1 - graph.rmse["test"] / ridge.rmse["test"]),
        "ceiling, %": 100 * (1 - _least_test_error(panel, train) / ridge.rmse["test"]),
    }


@study("papers", "graph_regression gain by the length of the record")
def gain_by_length(context: Context) -> pd.DataFrame:
    """The graph's gain over ridge on the test steps, as a mean over the records of each length."""
    records: dict[tuple[str, int], list[Network]] = {}
    if wind := read_panel(context, "Irish wind"):
        for days in (len(wind.y), 1095, 548):
            spans = [slice(k * days, (k + 1) * days) for k in range(min(len(wind.y) // days, 3))]
            parts = [replace(wind, y=wind.y[s], shared=wind.shared[s]) for s in spans]
            records["Irish wind", days] = parts
    if molene := read_panel(context, "Molene"):
        records["Molene", len(molene.y)] = [molene]
    like = simulated_panel(context)
    for steps in context.size((1000, 100, 50), quick=(50,)):
        for seed in range(context.size(3, quick=1)):
            s = gr.simulate(steps, like.y.shape[1], like.shared.shape[1], noise=0.5, seed=seed)
            drawn = replace(like, y=s.y, coordinates=s.coordinates, shared=s.features)
            records.setdefault(("simulated", steps), []).append(drawn)
    rows = []
    for (name, steps), parts in records.items():
        gains = pd.DataFrame([_gain(part, 0.7) for part in parts])
        spread = {"least gain": gains["gain, %"].min(), "most gain": gains["gain, %"].max()}
        rows.append(
            {"panel": name, "steps": steps, "records": len(parts), **gains.mean(), **spread}
        )
    return pd.DataFrame(rows)


@study("papers", "graph_regression gain under shared noise")
def shared_noise(context: Context) -> dict[str, pd.DataFrame]:
    """Averaging over neighbours removes only the noise that they do not share."""
    panels, correlations, rows = _panels(context), {}, []
    for name, panel in panels.items():
        places = panel.y.shape[1]
        errors = panel.y - panel.fit(np.zeros((places, places)), ridge=0, smooth=0).fitted
        correlations[name] = np.nanmean(errors.corr().to_numpy()[np.triu_indices(places, 1)])
    like = panels["simulated"]
    for seed in range(context.size(3, quick=1)):
        s = gr.simulate(50, like.y.shape[1], like.shared.shape[1], noise=0.5, seed=seed)
        signal = s.features @ s.coef.T
        common = np.random.default_rng((seed, 1)).normal(0, 0.5, (len(signal), 1))
        y = signal + (1 - SHARED) ** 0.5 * (s.y - signal) + SHARED**0.5 * common
        drawn = replace(like, y=y, coordinates=s.coordinates, shared=s.features)
        rows.append({"seed": seed, "gain, %": _gain(drawn, 0.7)["gain, %"]})
    return {
        "Mean correlation of two places' errors": pd.DataFrame([correlations]),
        f"The simulated 50 steps, with a correlation of {SHARED}": pd.DataFrame(rows),
    }
