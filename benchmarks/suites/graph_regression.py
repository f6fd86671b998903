"""Graph regression: speed against the dense formula, memory at scale, and agreement."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg as la

from benchmarks.registry import Context, case, study
from tvopt.arrays import Array
from tvopt.problems import graph_regression as gr
from tvopt.racing.timing import saving, timed

LAGS, RIDGE, SMOOTH = (1, 2, 3), 10.0, 0.1


def panel(steps: int, nodes: int, features: int, family: str = "gaussian") -> tuple[Array, ...]:
    """Shared features, lags, responses and the dense adjacency of equation (17)."""
    s = gr.simulate(steps + max(LAGS), nodes, features, family=family)
    adjacency = gr.distance_graph(s.coordinates, 5.0 * nodes**2)
    parts = s.features, gr.lagged(np.arcsinh(s.y), LAGS), s.y
    return *(np.asarray(part)[max(LAGS) :] for part in parts), adjacency.to_sparse().toarray()


def by_tvopt(x: Array, z: Array, y: Array, adjacency: Array) -> Array:
    return gr.fit(x, y, adjacency, RIDGE, SMOOTH, node_features=z).coef


def by_equation_16(x: Array, z: Array, y: Array, adjacency: Array) -> Array:
    """The dense formula at its best: assembled from one Gram matrix, and solved by Cholesky.

    Forming Phi itself, as the equation is printed, would take 4 GB and far longer.
    """
    (steps, p), (_, n, q) = x.shape, z.shape
    columns = np.hstack([x, z.reshape(steps, -1)])
    gram, right = columns.T @ columns, columns.T @ y
    picks = np.hstack([np.tile(np.arange(p), (n, 1)), p + np.arange(n * q).reshape(n, q)])
    coupling = np.eye(n) + SMOOTH * (np.diag(adjacency.sum(axis=1)) - adjacency)
    matrix = np.empty((n, p + q, n, p + q))
    for node in range(n):
        np.multiply(gram[picks[node]][:, picks], coupling[node, :, None], out=matrix[node])
    matrix = matrix.reshape(picks.size, -1)
    matrix[np.diag_indices(picks.size)] += RIDGE
    factor = la.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    rhs = np.take_along_axis(right.T, picks, axis=1).ravel()
    return la.cho_solve(factor, rhs, check_finite=False).reshape(n, -1)


def time_solver(solver: Callable[..., Array], shape: tuple[int, int, int]) -> tuple[Array, float]:
    return timed(partial(solver, *panel(*shape)), 3)


@study("speed", "graph_regression at the paper's size, against equation (16)")
def against_the_dense_formula(context: Context) -> pd.DataFrame:
    shape = context.size((1_300, 59, 110), quick=(100, 10, 10))
    ours, dense = (
        context.measure(time_solver, solver, shape) for solver in (by_tvopt, by_equation_16)
    )
    (coef, seconds), (dense_coef, dense_seconds) = ours.value, dense.value
    row = {
        "steps, nodes, features": str(shape),
        "tvopt s": seconds,
        "dense s": dense_seconds,
        "ratio": dense_seconds / seconds,
        "target": 10,
        "tvopt peak MB": ours.peak_bytes / 1e6,
        "dense peak MB": dense.peak_bytes / 1e6,
        "relative difference": np.abs(coef - dense_coef).max() / np.abs(dense_coef).max(),
    }
    return pd.DataFrame([row])


@study("speed", "graph_regression, choosing among 15 settings")
def against_separate_fits(context: Context) -> pd.DataFrame:
    rows, smooths = [], np.geomspace(1e-3, 1, 15)
    for family in ("gaussian", "poisson"):
        x, z, y, adjacency = panel(*context.size((1_850, 59, 110), quick=(60, 5, 3)), family)
        fit = partial(gr.fit, x, y, adjacency, RIDGE, family=family, node_features=z, train=0.7)
        fit(0.0)
        calls = partial(fit, smooths), lambda fit=fit: [fit(smooth) for smooth in smooths]
        rows.append({"family": family, **saving(*calls, context.size(3, quick=1))})
    return pd.DataFrame(rows)


def fit_of_size(steps: int, nodes: int, family: str) -> dict[str, Any]:
    s = gr.simulate(steps, nodes, 20, family=family)
    graph = gr.nearest_graph(s.coordinates, 6)
    gr.fit(s.features[:5], s.y[:5], graph, RIDGE, 0)  # Loads the solver.
    began = time.perf_counter()
    solution = gr.fit(s.features, s.y, graph, RIDGE, 1, family=family).solution
    sizes = {"family": family, "nodes": nodes, "edges": len(graph.ends), "steps": steps}
    seconds = time.perf_counter() - began
    return sizes | {
        "status": solution.status,
        "iterations": solution.iterations,
        "seconds": seconds,
    }


@study("scaling", "graph_regression by nodes, on a sparse graph with 20 features")
def by_nodes(context: Context) -> pd.DataFrame:
    full = [(1_000, 500, "gaussian"), (1_000, 5_000, "gaussian"), (1_000, 5_000, "poisson")]
    runs = (
        context.measure(fit_of_size, *size) for size in context.size(full, [(50, 500, "poisson")])
    )
    return pd.DataFrame([run.value | {"peak MB": run.peak_bytes / 1e6} for run in runs])


@case("agreement", "graph_regression, Poisson with lags and an intercept")
def poisson(context: Context) -> Callable[[], Any]:
    x, z, y, adjacency = panel(*context.size((200, 10, 8), quick=(30, 4, 2)), "poisson")
    terms = {"family": "poisson", "node_features": z, "intercept": True}
    return partial(gr.build, x, y, adjacency, RIDGE, SMOOTH, **terms)
