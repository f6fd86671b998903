"""`tvopt trend`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvopt.cli.commands import subcommand
from tvopt.cli.series import VERIFIED_ROWS, Degree, Weights, read_weights, times_of, verified_part
from tvopt.cli.terminal import number_or_auto
from tvopt.errors import InputError

if TYPE_CHECKING:
    from tvopt.cli.run import Run


@subcommand("trend", example="tvopt trend prices.csv --column close --plot trend.png", splits=True)
def trend_command(
    run: "Run",
    column: Annotated[
        str | None,
        typer.Option(
            "--column", "-c", metavar="NAME", help="The values; a,b,c for several series."
        ),
    ] = None,
    lam: Annotated[
        str, typer.Option(metavar="NUMBER", help="Larger is smoother; auto cross-validates.")
    ] = "auto",
    degree: Degree = 1,
    weights: Weights = None,
    folds: Annotated[int, typer.Option(metavar="COUNT", help="Of the cross-validation.")] = 5,
    fold_length: Annotated[
        int, typer.Option(metavar="COUNT", help="Hold out runs this long, for correlated noise.")
    ] = 1,
    rule: Annotated[
        str, typer.Option(metavar="NAME", help="min, or 1se for the smoothest that is as good.")
    ] = "min",
) -> None:
    """Fit a piecewise polynomial trend."""
    import numpy as np

    from tvopt.problems import trend

    chosen = number_or_auto(lam, "--lam")
    y: Any = run.series() if column is None and not run.is_cube else run.frame(column)
    y = y.iloc[:, 0] if y.shape[1:] == (1,) else y
    if isinstance(chosen, list) and y.ndim == 1:
        raise InputError(f"--lam takes one number for one series, not {lam!r}.")
    w = read_weights(run, weights)
    search: dict[str, Any] = {"folds": folds, "fold_length": fold_length, "rule": rule}
    fit = trend.fit(
        y, chosen, degree=degree, times=times_of(y), weights=w, **search, **run.solve_options
    )

    results = {"trend": fit.trend}
    checked, checked_lam = y, fit.lam
    if y.ndim > 1:
        first = int(np.argmax(y.notna().any()))
        checked, checked_lam = y.iloc[:, first], fit.lam.iloc[first]
        if not run.is_cube:
            results = {f"trend_{name}": values for name, values in fit.trend.items()}
    part, settings, scope = verified_part(checked, w, VERIFIED_ROWS)
    run.finish(
        fit,
        results,
        problem=lambda: trend.build(part, checked_lam, degree=degree, **settings),
        scope=scope + " of the first series" * (y.ndim > 1),
    )
