"""`tvopt volatility`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvopt.cli.analysis import Band, by_column, check_band
from tvopt.cli.commands import subcommand
from tvopt.cli.terminal import number_or_auto
from tvopt.errors import InputError
from tvopt.runtime.workers import reading_on

if TYPE_CHECKING:
    from tvopt.cli.run import Run

VERIFIED_CELLS, VERIFIED_SIDE = 4_000, 3  # The reference path is slow on more.

Lam = Annotated[str, typer.Option(metavar="NUMBER", help="Larger is smoother; auto chooses.")]


@subcommand(
    "volatility",
    example="tvopt volatility weekly.nc --detrend --output sd.nc --plot maps.png",
    splits=True,
)
def volatility_command(
    run: "Run",
    column: Annotated[
        str | None,
        typer.Option(
            "--column",
            "-c",
            "--variable",
            metavar="NAME",
            help="The column or gridded variable; a,b,c for several stations.",
        ),
    ] = None,
    lam_time: Lam = "auto",
    lam_space: Lam = "auto",
    lam_year: Annotated[
        Any,
        typer.Option(
            metavar="NUMBER", parser=str, help="Larger straightens the yearly means; auto chooses."
        ),
    ] = 0.0,
    period: Annotated[
        int | None,
        typer.Option(metavar="COUNT", help="The steps in a year; by default from the dates."),
    ] = None,
    detrend: Annotated[
        bool, typer.Option("--detrend", help="First remove each place's trend and seasons.")
    ] = False,
    wrap: Annotated[
        bool | None,
        typer.Option(
            help="Join the first and last longitude; by default if they circle the globe."
        ),
    ] = None,
    edges: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Neighbouring stations: source, target and any weight."),
    ] = None,
    nodes: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The stations' node, lat and lon: joins the nearest."),
    ] = None,
    neighbours: Annotated[
        int, typer.Option(metavar="COUNT", help="How many stations --nodes joins to each.")
    ] = 4,
    criterion: Annotated[
        str, typer.Option(metavar="NAME", help="What auto goes by: held_out or paper.")
    ] = "held_out",
    band: Band = None,
    slope: Annotated[
        bool, typer.Option("--slope", help="Add each place's change of the sd per year.")
    ] = False,
) -> None:
    """Estimate a variance that changes over time, on a grid or at stations."""
    from tvopt.problems import volatility
    from tvopt.problems.volatility.field import Field
    from tvopt.problems.volatility.fitting import model_of

    check_band(band)
    if run.is_cube:
        y = run.cube(column)
        y = y if band is None else y.compute()  # A band resamples it.
    elif column is None and edges is None and nodes is None:
        y = run.series(even=True)
    else:
        y = run.frame(column, even=True)
    adjacency = _graph(run, y, edges, nodes, neighbours)
    fit = volatility.fit(
        y,
        number_or_auto(lam_time, "--lam-time"),
        number_or_auto(lam_space, "--lam-space"),
        lam_year=number_or_auto(lam_year, "--lam-year"),
        period=period,
        wrap="auto" if wrap is None else wrap,
        adjacency=adjacency,
        detrend=detrend,
        criterion=criterion,
        **run.solve_options,
    )
    build = run.solve_options.get("build")  # A user's own may speak of particular cells.
    box = _verified_box(fit._h.shape) if build is None else tuple(map(slice, fit._h.shape))

    def problem() -> Any:
        part = y if fit.y is None else fit.y
        if run.is_cube:
            part = part.isel(dict(zip(fit._labels.dims, box)))
        part = part if run.is_cube else part.iloc[box[0]]
        yearly = fit.lam_year * (box[0].stop >= 3 * fit.period)
        field = Field.read(part, "auto" if wrap is None or build is None else wrap, adjacency)
        model = model_of(field, build, yearly, fit.period)
        return model.problem(lam_time=fit.lam_time, lam_space=fit.lam_space)

    scope = f"the first {' x '.join(str(part.stop) for part in box)} values"
    ends = None if band is None else fit.band(band)
    with reading_on(run.solve_options.get("executor")):
        results, facts = _results(fit, run.is_cube, ends), {}
        if slope and run.is_cube and y.ndim > 1:
            results["slope"] = fit.slope()
        elif slope:
            facts["sd_per_year"] = fit.slope() if fit._h.ndim == 1 else dict(fit.slope())
        draw = partial(fit.plot, band=ends)
        run.finish(fit, results, problem=problem, scope=scope, facts=facts, draw=draw)


def _graph(run: "Run", y: Any, edges: Path | None, nodes: Path | None, neighbours: int) -> Any:
    if edges is None and nodes is None:
        return None
    if edges is not None and nodes is not None:
        raise InputError("--edges and --nodes both say which stations are neighbours. Give one.")
    from tvopt.cli.graph_files import read_coordinates, read_edges
    from tvopt.problems.graph_regression import edge_graph, nearest_graph

    if edges is not None:
        return edge_graph(read_edges(run, edges))
    if run.is_cube or nodes is None:
        raise InputError("--nodes is for a table with a column a station. Use --edges, or drop it.")
    return nearest_graph(read_coordinates(run, nodes, y.columns), neighbours)


def _results(fit: Any, is_cube: bool, ends: Any) -> dict[str, Any]:
    import numpy as np

    from tvopt.arrays.lazy import is_large, lazy
    from tvopt.io.chunks import for_writing

    labels, read = fit._labels, for_writing if is_cube and is_large(fit._h) else np.asarray
    given = {"log_variance": fit.log_variance, "trend": fit.trend}
    given |= dict(zip(("lower", "upper"), ends or ()))
    unread = {"sd": fit._power("sd")}
    unread |= {name: lazy(labels.unwrap(v)) for name, v in given.items() if v is not None}
    if is_cube:
        unread = {name: fit._where_observed(values) for name, values in unread.items()}
    results = {name: labels.like(read(values), name) for name, values in unread.items()}
    if is_cube and len(fit._h) >= 2 * fit.period:
        yearly = read(fit._means(fit._years(least=2)))
        results |= {"yearly_sd": fit._by_year(yearly, "sd"), "sd_change": fit.change()}
    return by_column(results) if not is_cube and fit._h.ndim > 1 else results


def _verified_box(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """A corner of a grid, or all the stations, over as many steps as the reference path takes."""
    sides = [min(n, VERIFIED_SIDE) for n in shape[1:]] if len(shape) == 3 else list(shape[1:])
    steps = VERIFIED_CELLS
    for side in sides:
        steps //= side
    return tuple(slice(length) for length in (min(shape[0], max(steps, 3)), *sides))
