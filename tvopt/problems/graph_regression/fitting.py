"""The everyday call."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.graphs import GraphFamily
from tvopt.problems.common.inputs import check_choice
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.graph_regression import builder
from tvopt.problems.graph_regression.adjacency import check_determined, read_graph
from tvopt.problems.graph_regression.builder import build as stock
from tvopt.problems.graph_regression.choosing import NAMES, SEARCHES, choose, read_candidates, rmse
from tvopt.problems.graph_regression.data import NodePanel
from tvopt.problems.graph_regression.estimation import Network
from tvopt.problems.graph_regression.features import split
from tvopt.problems.graph_regression.result import GraphRegressionFit

HELD_OUT = 0.2
SATURATED = 1e-10
COSTLY, BEYOND_CHANCE = 0.1, 8  # Of the squared error: a share, and a multiple of one step's.


def fit(
    features: Any,
    y: Any,
    adjacency: Any,
    ridge: Any = "auto",
    smooth: Any = "auto",
    *,
    family: str = "gaussian",
    node_features: Any = None,
    intercept: bool = False,
    offset: Any = None,
    trials: Any = None,
    covariance: Any = None,
    differences: bool = False,
    penalty: str = "predictor",
    train: float | None = None,
    search: str = "grid",
    build: Build | None = None,
    **options: Any,
) -> GraphRegressionFit:
    """Fit a regression at every node, with neighbours' predictions drawn together.

    Parameters
    ----------
    features, y
        The features that all nodes share, (T, P), and the responses, (T, N). NaN is missing.
    adjacency
        A dense or sparse symmetric matrix, a graph from this module, or a list with one of those
        for each step. Nodes are matched by name where both it and `y` have names.
    ridge, smooth
        A number, a list to choose from, or "auto". With `smooth=0` this is ridge regression at each
        node, and with `ridge=0` too it is least squares.
    family
        "gaussian", "poisson" (log link), "binomial" (logit link) or "gamma" (log link).
    node_features
        Features that differ by node, (T, N, Q), such as `lagged(y, lags)`.
    intercept
        Whether each node has an intercept, which the ridge leaves alone.
    offset, trials
        Added to the linear predictor; and the binomial's number of trials. Each is a number, one
        for each node, or (T, N).
    covariance
        Of the Gaussian errors: the nodes' variances (N), their covariance (N, N), or that of all
        cells (TN, TN).
    differences
        Whether to smooth the change from one step to the next instead of the level.
    penalty
        "predictor" smooths the linear predictor. "mean" smooths the mean, as the paper does; unless
        the family is Gaussian that is not convex, and the status is "feasible".
    train
        The share of the steps to fit, as in the paper's Algorithm 1. The setting is chosen on the
        first half of the rest, and the second half is only scored. By default the setting is
        chosen on the last fifth, and then all steps are fitted.
    search
        "grid", or "nelder-mead" from the best point of a coarser grid.
    build
        Your own builder, in place of `graph_regression.build`.
    options
        Passed on to `tvopt.solve`.
    """
    check_solve_options(options)
    ridges, smooths = read_candidates(ridge, "ridge"), read_candidates(smooth, "smooth")
    check_choice(search, "search", SEARCHES)
    on_mean = check_choice(penalty, "penalty", ("predictor", "mean")) == "mean"
    cells = {"offset": offset, "trials": trials, "covariance": covariance}
    terms = family, node_features, intercept, differences, on_mean
    model = read_network(features, y, adjacency, build, *terms, **cells)
    data, stated = model.data, model.builder

    steps = len(data.y)
    parts = {"train": slice(0, steps)} if train is None else split(steps, train)._asdict()
    fixed = len(ridges or ()) == len(smooths or ()) == 1 and not isinstance(adjacency, GraphFamily)
    held_out = parts.get("validation", slice(steps_before_validation(steps, None), steps))
    if not (fixed or held_out.start):
        raise InputError("Choosing a setting needs 2 steps. Give `ridge` and `smooth` as numbers.")
    _check_nodes(model.head(parts["train"].stop if fixed else held_out.start), smooths)

    if fixed:
        assert ridges and smooths
        setting, selection = dict[str, Any](ridge=ridges[0], smooth=smooths[0], decay=None), None
    else:
        selection = choose(
            model,
            held_out,
            {"ridge": ridges, "smooth": smooths},
            search,
            train is not None,
            options,
        )
        best = selection.loc[selection.chosen[0]]
        setting = {name: None if np.isnan(best[name]) else float(best[name]) for name in NAMES}

    fitted = model.head(parts["train"].stop)
    answer = fitted.solve(setting, **options)
    eta = fitted.predictor(data.covariates, answer.variables)
    mean, level = data.covariates.mean(family, eta), answer.variables.get("intercept")
    is_stock = (
        np.allclose(eta, data.covariates.predictor(answer.value, level), 1e-9, 0) if build else True
    )
    _warn_if_separated(fitted, setting["ridge"], mean[parts["train"]])
    if level is None and stated.takes("intercept"):
        _warn_of_level(fitted.data, mean[parts["train"]])
    names, labels = data.covariates.names, data.labels
    result = GraphRegressionFit(
        coef=labels.wrap(answer.value, [1, names], "coef"),
        intercept=labels.wrap(
            np.zeros(len(data.nodes)) if level is None else np.ravel(level), [1], "intercept"
        ),
        fitted=labels.like(mean),
        family=family,
        **setting,
        rmse={name: rmse(data, part, mean[part]) for name, part in parts.items()},
        selection=selection,
        builder=stated.name,
        solution=answer.solution,
        _has_stock_predictor=bool(is_stock),
        _y=data.y.copy(),
        _labels=labels,
        _feature_names=data.covariates.labels.index(1) if features is not None else None,
        _shared=data.covariates.shared.shape[1],
        _starts={name: part.start for name, part in parts.items()},
        _needs=tuple(n for n, v in (("offset", offset), ("trials", trials)) if v is not None),
    )
    if not is_stock:
        result._attach(lambda new: fitted.predictor(new, answer.variables))
    return result


def read_network(
    features: Any,
    y: Any,
    adjacency: Any,
    build: Build | None,
    family: str,
    node_features: Any,
    intercept: bool,
    differences: bool,
    on_mean: bool = False,
    offset: Any = None,
    trials: Any = None,
    covariance: Any = None,
) -> Network:
    data = NodePanel.read(features, y, family, node_features, offset, trials, covariance)
    graphs = adjacency
    if not isinstance(adjacency, GraphFamily):
        graphs = read_graph(adjacency, data, differences)
    stated, on_mean = Builder(build, builder.build, stock), on_mean and family != "gaussian"
    return Network(stated, data, graphs, intercept, differences, on_mean, adjacency)


def steps_before_validation(steps: int, train: float | None) -> int:
    """How many steps anything may be learnt from while a setting is chosen."""
    return (
        steps - max(int(HELD_OUT * steps), 1) if train is None else split(steps, train).train.stop
    )


def _check_nodes(model: Network, smooths: list[float] | None) -> None:
    """The builder checks this too, but by then it has neither the names nor the smoothing."""
    graph = model.graph(0.0) if smooths is None or min(smooths) > 0 else None
    check_determined(model.data, graph, needs_level=model.intercept and model.differences)


def _warn_if_separated(model: Network, ridge: float, mean: Array) -> None:
    data = model.data
    if data.family not in ("binomial", "poisson") or (ridge and not model.intercept):
        return
    if data.family == "binomial":
        mean = np.minimum(mean, data.covariates.multiplier - mean)
    saturated = (mean < SATURATED) & data.observed
    # With a ridge only an intercept can run away, and it takes all of its node's cells along.
    runaway = saturated.any(axis=0)
    if ridge:
        runaway &= (saturated == data.observed).all(axis=0)
    if runaway.any():
        warn(
            f"The responses of node {str(data.nodes[np.argmax(runaway)])!r} look separable: some "
            "are fitted exactly, so its coefficients may have no finite best value and their size "
            "means little. Raise `ridge` or `smooth`."
        )


def _warn_of_level(data: NodePanel, mean: Array) -> None:
    """Warn if a constant at each node, beyond what the features can stand in for, explains much."""
    seen, (shared, _) = data.observed, data.covariates.filled()
    errors, ones = np.where(seen, data.y - mean, 0.0), np.ones(len(shared))
    rest = ones - shared @ np.linalg.lstsq(shared, ones)[0]
    sizes, total = rest**2 @ seen, np.sum(errors**2)
    if rest @ rest < 1e-8 * len(rest) or total <= 1e-16 * np.sum(data.y[seen] ** 2):
        return
    share = np.sum((rest @ errors) ** 2 / np.where(sizes > 0, sizes, np.inf)) / total
    if share > max(COSTLY, BEYOND_CHANCE / max(len(rest) - shared.shape[1], 1)):
        warn(
            f"The model has no intercept, and one would lower the squared error by about "
            f"{min(share, 0.99):.0%}. Give intercept=True."
        )
