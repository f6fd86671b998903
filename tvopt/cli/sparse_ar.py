"""`tvopt sparse-ar`: the few lags that explain a series, or a panel of them."""

from typing import TYPE_CHECKING, Annotated, Any

from tvopt.cli.commands import Column, option, subcommand
from tvopt.cli.terminal import numbers
from tvopt.errors import InputError

if TYPE_CHECKING:
    from tvopt.cli.run import Run


@subcommand(
    "sparse-ar",
    example="tvopt sparse-ar trips.csv --order 168 --sparsity 4 --segments month --plot lags.png",
)
def sparse_ar_command(
    run: "Run",
    order: Annotated[int, option("LAG", "The longest lag to consider, in rows.")],
    sparsity: Annotated[str, option("COUNT", "The most lags to use, or auto.")] = "auto",
    column: Column = None,
    segments: Annotated[
        str | None,
        option("CUTS", "Weights for each month, year or the like; a count; or starts: 0,500,900."),
    ] = None,
    criterion: Annotated[str, option("NAME", "For --sparsity auto: bic or validation.")] = "bic",
    prune: Annotated[
        int | None, option("COUNT", "Search only the lags that a greedy fit of this many takes.")
    ] = None,
    include: Annotated[str | None, option("LAGS", "Lags to force in, such as 1,24.")] = None,
    exclude: Annotated[str | None, option("LAGS", "Lags to leave out.")] = None,
    signed: Annotated[bool, option(None, "Allow negative weights.", "--signed")] = False,
    max_changes: Annotated[
        int, option("COUNT", "Lags that may enter or leave between segments; needs SCIP.")
    ] = 0,
    forecast: Annotated[int, option("STEPS", "Report this many values past the end.")] = 0,
    panel: Annotated[
        bool,
        option(None, "Fit every column, or those in --column a,b, on shared lags.", "--panel"),
    ] = False,
    coef: Annotated[
        str | None, option("FILE", "Write the weights as a table.", "--coef", "--coefficients")
    ] = None,
    intercept: Annotated[bool, option(None, "Add a free constant.", "--intercept")] = False,
    lag: Annotated[int | None, option("LAG", "The lag to map; by default the longest.")] = None,
) -> None:
    """Find the few lags that best explain a series, and how their weights change.

    The times must be evenly spaced; see --resample. A gridded file is fitted as a panel, for which
    --output gets the weights. For one series it gets the one-step predictions and residuals.
    """
    from tvopt.io import writing
    from tvopt.problems import sparse_ar
    from tvopt.problems.sparse_ar.fitting import problem_of

    build = run.solve_options.get("build")
    if coef is not None:
        writing.format_of(coef)
        run.claim(coef)
    model: dict[str, Any] = {
        "segments": _segments(segments),
        "include": numbers(include, "--include", int) if include else (),
        "exclude": numbers(exclude, "--exclude", int) if exclude else (),
        "nonnegative": not signed,
        "intercept": intercept,
    }
    count: Any = "auto" if sparsity.strip().casefold() == "auto" else _one(sparsity)
    cube = run.cube(column) if run.is_cube else None

    if panel or (cube is not None and cube.ndim > 1):
        if count == "auto" or max_changes or forecast:
            raise InputError(
                "A panel needs a number for --sparsity, and takes neither --max-changes nor "
                "--forecast. Select one series for those."
            )
        x = run.frame(column, even=True) if cube is None else cube
        shared = sparse_ar.fit_panel(x, order, count, prune=prune, **model, **run.solve_options)
        if coef is not None:
            writing.write(_table(shared.coef), coef)
        run.finish(
            shared,
            _table(shared.coef) if cube is None else shared.coef.to_dataset(),
            problem=lambda: problem_of(_fullest_series(x), order, count, build, **model),
            scope="the series with the fewest gaps",
            draw=lambda: shared.plot(lag=lag),
        )
        return

    if lag is not None:
        raise InputError("--lag chooses the map of a panel. Drop it, or add --panel.")
    x = run.series(column, even=True) if cube is None else cube
    model["max_changes"] = max_changes
    fit = sparse_ar.fit(
        x, order, count, prune=prune, criterion=criterion, **model, **run.solve_options
    )
    if coef is not None:
        writing.write(_table(fit.coef), coef)
    fitted = fit.fitted
    run.finish(
        fit,
        {"fitted": fitted, "residual": x - fitted},
        problem=lambda: problem_of(x, order, fit.sparsity, build, **model),
        facts={"forecast": fit.forecast(forecast).to_numpy().tolist()} if forecast else None,
    )


def _one(sparsity: str) -> int:
    if not sparsity.strip().isdecimal():
        raise InputError(f"--sparsity takes one whole number or auto, not {sparsity!r}.")
    return int(sparsity)


def _segments(text: str | None) -> Any:
    if text is None or text.isalpha():
        return text and text.casefold()
    cuts = numbers(text, "--segments", int)
    return cuts[0] if len(cuts) == 1 else cuts


def _table(coef: Any) -> Any:
    """The weights with a row for each: its segment and series where there are any, and its lag."""
    if hasattr(coef, "to_series"):
        return coef.to_series().rename("coef").reset_index()
    column = coef if coef.ndim == 1 else coef.stack(future_stack=True)
    names = [name or "series" for name in column.index.names]
    return column.rename("coef").rename_axis(names).reset_index()


def _fullest_series(x: Any) -> Any:
    import numpy as np

    from tvopt.problems.common.inputs import read_array

    values, labels = read_array(x, "x")
    series = values.reshape(len(values), -1)
    return labels.like(series[:, np.isnan(series).sum(axis=0).argmin()])
