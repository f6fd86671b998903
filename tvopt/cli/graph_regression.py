"""`tvopt graph-regression`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvopt.cli.commands import option, subcommand
from tvopt.cli.terminal import number_or_auto, numbers
from tvopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from tvopt.cli.graph_regression_inputs import NodeTable
    from tvopt.cli.run import Run

VERIFIED_NODES, VERIFIED_STEPS = 5, 150


@subcommand(
    "graph-regression",
    example="tvopt graph-regression wind.csv --nodes stations.csv --lags 1,2 --plot wind.png",
)
def graph_regression_command(
    run: "Run",
    column: Annotated[
        str | None,
        option(
            "NAMES",
            "Wide: the nodes' columns, by default all. Long: the responses.",
            "--column",
            "-c",
        ),
    ] = None,
    node: Annotated[str | None, option("COLUMN", "In a long table, the nodes' names.")] = None,
    nodes: Annotated[Path | None, option("FILE", "A table of node, lat and lon.")] = None,
    edges: Annotated[Path | None, option("FILE", "A table of source, target and weight.")] = None,
    neighbours: Annotated[
        int | None, option("COUNT", "With --nodes: link the nearest few, not all by distance.")
    ] = None,
    correlation: Annotated[
        bool, typer.Option("--correlation", help="Build the graph from the training responses.")
    ] = False,
    decay: Annotated[str, option("NUMBER", "How fast weights fall with distance.")] = "auto",
    features: Annotated[str | None, option("NAMES", "Columns to use as covariates.")] = None,
    lags: Annotated[str, option("STEPS", "Each node's own past, such as 1,7; or none.")] = "1",
    calendar: Annotated[str | None, option("PARTS", "Any of week,weekday,hour,trend.")] = None,
    family: Annotated[str, option("NAME", "gaussian, poisson, binomial or gamma.")] = "gaussian",
    offset: Annotated[str | None, option("COLUMN", "Added to the linear predictor.")] = None,
    trials: Annotated[str | None, option("COLUMN", "The binomial's trials, or a number.")] = None,
    ridge: Annotated[str, option("WEIGHT", "A number, a list to choose from, or auto.")] = "auto",
    smooth: Annotated[str, option("WEIGHT", "The same, for the graph's penalty.")] = "auto",
    penalty: Annotated[str, option("ON", "Smooth the predictor or the mean.")] = "predictor",
    differences: Annotated[
        bool, typer.Option("--differences", help="Smooth changes in time, not levels.")
    ] = False,
    intercept: Annotated[bool, typer.Option(help="An unpenalised one at each node.")] = True,
    train: Annotated[
        float, option("SHARE", "The share to fit; the rest validates and tests. 1 fits all.")
    ] = 0.7,
    search: Annotated[str, option("NAME", "grid or nelder-mead.")] = "grid",
    coefficients: Annotated[
        str | None, option("FILE", "Write each node's coefficients.", "--coef", "--coefficients")
    ] = None,
) -> None:
    """Forecast many places, each borrowing from its neighbours.

    FILE is wide, with a column for each node, or long, with a row for each time and node.
    """
    import numpy as np

    from tvopt.cli.graph_regression_inputs import read_layout
    from tvopt.io import writing
    from tvopt.problems import graph_regression as model
    from tvopt.problems.graph_regression.fitting import read_network, steps_before_validation

    if coefficients is not None:
        writing.format_of(coefficients)
        run.claim(coefficients)
    covariates = [] if features is None else run.table.find_all(features)
    counted = trials is not None and trials.isdecimal() and not run.table.has(trials)
    others = [*covariates, *filter(None, (offset, None if counted else trials))]
    layout = read_layout(run, column, node, others)
    y, share = layout.y, None if train == 1 else train
    training = slice(steps_before_validation(len(y), share))
    graph = _graph(run, y[training], nodes, edges, neighbours, correlation, decay)

    terms: dict[str, Any] = {"family": family, "intercept": intercept, "differences": differences}
    if offset is not None:
        terms["offset"] = layout.column(offset)
    if trials is not None:
        terms["trials"] = float(trials) if counted else layout.column(trials)
    past = [] if lags.casefold() == "none" else numbers(lags, "--lags", int)
    history = _on_link_scale(y.to_numpy(), family, terms.get("trials", 1.0))
    shared, own = _features(layout, covariates, calendar, history, past, training)
    terms["node_features"] = np.dstack([np.empty((*y.shape, 0)), *own.values()])

    choices: dict[str, Any] = {"penalty": penalty, "train": share, "search": search}
    choices["ridge"] = number_or_auto(ridge, "--ridge")
    choices["smooth"] = number_or_auto(smooth, "--smooth")
    fit = model.fit(shared, y, graph, **terms, **choices, **run.solve_options)
    if coefficients is not None:
        table = fit.coef.set_axis([*shared.columns, *own], axis=1).rename_axis("node")
        writing.write(table.assign(intercept=fit.intercept).reset_index(), coefficients)

    # The reference path needs a small problem: the best observed nodes, on the last steps fitted.
    rows = slice(max(training.stop - VERIFIED_STEPS, 0), training.stop)
    kept = np.sort(np.argsort(-y[rows].count().to_numpy(), kind="stable")[:VERIFIED_NODES])
    if (build := run.solve_options.get("build")) is not None:  # It may speak of particular nodes.
        rows, kept = slice(0, len(y) if share is None else training.stop), np.arange(y.shape[1])

    def problem() -> Any:
        whole = graph if fit.decay is None else graph.at(fit.decay)
        corner: dict[str, Any] = {
            name: np.broadcast_to(value, y.shape + value.shape[2:])[rows, kept]
            for name, value in terms.items()
            if isinstance(value, np.ndarray)
        }
        links = whole.to_sparse(y.columns)[kept][:, kept]
        network = read_network(shared[rows], y.iloc[rows, kept], links, build, **terms | corner)
        return network.model(None).problem(ridge=fit.ridge, smooth=fit.smooth)

    scope = f"{len(kept)} nodes and {rows.stop - rows.start} steps, with the convex penalty"
    run.finish(fit, layout.results(np.asarray(fit.fitted)), problem=problem, scope=scope)


def _graph(
    run: "Run",
    training: "pd.DataFrame",
    nodes: Path | None,
    edges: Path | None,
    neighbours: int | None,
    correlation: bool,
    decay: str,
) -> Any:
    from tvopt.cli.graph_files import read_coordinates, read_edges
    from tvopt.problems import graph_regression as model

    if (nodes is not None) + (edges is not None) + correlation != 1:
        raise InputError("Give the graph in one way: --nodes FILE, --edges FILE or --correlation.")
    if neighbours is not None and nodes is None:
        raise InputError("--neighbours needs the coordinates: give --nodes FILE.")
    reach = number_or_auto(decay, "--decay")
    if reach != "auto" and (edges is not None or neighbours is not None):
        raise InputError("--decay has no meaning with --edges or --neighbours. Drop it.")
    if edges is not None:
        return model.edge_graph(read_edges(run, edges))
    if nodes is None:
        return model.correlation_graph(training, reach)
    places = read_coordinates(run, nodes, training.columns)
    if neighbours is None:
        return model.distance_graph(places, reach)
    return model.nearest_graph(places, neighbours)


def _on_link_scale(y: Any, family: str, trials: Any) -> Any:
    """The response as a feature. What the family forbids is left for `fit` to name."""
    import numpy as np

    with np.errstate(all="ignore"):
        if family == "binomial":
            y = np.log((y + 0.5) / (trials - y + 0.5))
        elif family in ("poisson", "gamma"):
            y = np.log(y + (family == "poisson"))
    return np.where(np.isfinite(y), y, np.nan)


def _features(
    layout: "NodeTable",
    covariates: list[str],
    calendar: str | None,
    history: Any,
    lags: list[int],
    training: slice,
) -> "tuple[pd.DataFrame, dict[str, Any]]":
    """The shared features and, by name, those of each node, standardised on the training steps."""
    import numpy as np
    import pandas as pd

    from tvopt.problems import graph_regression as model

    times = layout.y.index
    columns = {name: layout.column(name) for name in covariates}
    if lags:
        columns |= {
            f"lag {k}": v for k, v in zip(lags, np.moveaxis(model.lagged(history, lags), 2, 0))
        }
    columns = {name: model.standardize(v, v[training]) for name, v in columns.items()}
    shared = pd.DataFrame({n: v[:, 0] for n, v in columns.items() if v.shape[1] == 1}, times)
    if calendar is not None:
        dates = model.calendar(times, [part.strip() for part in calendar.split(",")])
        shared = pd.concat([shared, model.standardize(dates, dates[training])], axis=1)
    if not (columns or calendar):
        raise InputError("There are no features. Give --lags, --calendar or --features.")
    return shared, {name: v for name, v in columns.items() if v.shape[1] > 1}
