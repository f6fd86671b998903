"""`tvopt trend`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvopt.cli.analysis import (
    Band,
    Columns,
    Predict,
    Slope,
    by_column,
    check_band,
    predicted,
    read_predict,
)
from tvopt.cli.commands import subcommand
from tvopt.cli.series import VERIFIED_ROWS, Degree, Weights, read_weights, times_of, verified_part
from tvopt.cli.terminal import number_or_auto, numbers
from tvopt.errors import InputError

if TYPE_CHECKING:
    from tvopt.cli.run import Run


@subcommand("trend", example="tvopt trend prices.csv --column close --plot trend.png", splits=True)
def trend_command(
    run: "Run",
    column: Columns = None,
    lam: Annotated[
        str, typer.Option(metavar="NUMBER", help="Larger is smoother; auto takes the steadiest.")
    ] = "auto",
    degree: Degree = 1,
    weights: Weights = None,
    period: Annotated[
        str | None, typer.Option(metavar="STEPS", help="Add a season: 7, or 7,365.25 for two.")
    ] = None,
    loss: Annotated[
        str, typer.Option(metavar="NAME", help="squared, huber, absolute, or poisson for counts.")
    ] = "squared",
    band: Band = None,
    slope: Slope = False,
    predict: Predict = None,
    folds: Annotated[
        int | None, typer.Option(metavar="COUNT", help="Choose lam by cross-validation instead.")
    ] = None,
    fold_length: Annotated[
        int | None, typer.Option(metavar="COUNT", help="The same, holding out runs this long.")
    ] = None,
    rule: Annotated[
        str | None, typer.Option(metavar="NAME", help="The same: min, or 1se for a smoother trend.")
    ] = None,
) -> None:
    """Fit a piecewise polynomial trend."""
    import numpy as np

    from tvopt.problems import trend
    from tvopt.problems.trend.fitting import read_model

    chosen = number_or_auto(lam, "--lam")
    check_band(band)
    model: dict[str, Any] = {"period": period and numbers(period, "--period"), "loss": loss}
    y: Any = run.series() if column is None and not run.is_cube else run.frame(column)
    y = y.iloc[:, 0] if y.shape[1:] == (1,) else y
    if isinstance(chosen, list) and y.ndim == 1:
        raise InputError(f"--lam takes one number for one series, not {lam!r}.")
    w, other = read_weights(run, weights), read_predict(predict, y, run.is_cube)
    search: dict[str, Any] = {"folds": folds, "fold_length": fold_length, "rule": rule}
    fit = trend.fit(
        y,
        chosen,
        degree=degree,
        times=times_of(y),
        weights=w,
        **model,
        **search,
        **run.solve_options,
    )

    results = {"trend": fit.trend}
    if period:
        results["seasonal"] = fit.seasonal
    if slope:
        results["slope"] = fit.slope
    if ends := None if band is None else fit.band(band):
        results["lower"], results["upper"] = ends
    checked, checked_lam = y, fit.lam
    if y.ndim > 1:
        first = int(np.argmax(y.notna().any()))
        checked, checked_lam = y.iloc[:, first], fit.lam.iloc[first]
        if not run.is_cube:
            results = by_column(results)
    rows = max(VERIFIED_ROWS, int(2 * np.max(fit.period or 0)))
    part, settings, scope = verified_part(run, checked, w, rows)
    run.finish(
        fit,
        results,
        problem=lambda: read_model(part, degree, **settings, **model)[1].problem(lam=checked_lam),
        scope=scope + " of the first series" * (y.ndim > 1),
        facts=predicted(fit, other),
        draw=lambda: fit.plot(band=ends, predict=other),
    )
