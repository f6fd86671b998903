"""`tvopt quantile-trend`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvopt.cli.commands import Column, subcommand
from tvopt.cli.series import VERIFIED_ROWS, Degree, Weights, read_weights, times_of, verified_part
from tvopt.cli.terminal import number_or_auto, numbers

if TYPE_CHECKING:
    from tvopt.cli.run import Run
    from tvopt.problems.quantile_trend import QuantileTrendFit


@subcommand(
    "quantile-trend",
    example="tvopt quantile-trend sensor.csv --column ppb --quantiles 0.01,0.05,0.1 --plot day.png",
    splits=True,
)
def quantile_trend_command(
    run: "Run",
    column: Column = None,
    quantiles: Annotated[
        str, typer.Option("--quantiles", "-q", metavar="LEVELS", help="Between 0 and 1.")
    ] = "0.01,0.05,0.1",
    lam: Annotated[
        str, typer.Option(metavar="NUMBERS", help="One, or one a quantile. Larger is smoother.")
    ] = "auto",
    degree: Degree = 2,
    weights: Weights = None,
    criterion: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="What chooses lam: steadiness, ebic, bic, sic or validation."
        ),
    ] = None,
    scale: Annotated[
        float | None,
        typer.Option(metavar="NUMBER", help="Of the loss in eBIC and BIC; 1 gives the paper's."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="NUMBER", help="Mark as peaks what is this far above the trend."),
    ] = None,
    percentile: Annotated[
        float | None,
        typer.Option(metavar="0..100", help="Or mark what is above this percentile of the rest."),
    ] = None,
) -> None:
    """Fit smooth quantiles that do not cross, such as the baseline under a sensor's peaks."""
    from tvopt.problems import quantile_trend
    from tvopt.problems.quantile_trend.fitting import read_model
    from tvopt.problems.quantile_trend.result import check_cutoff

    levels, chosen = numbers(quantiles, "--quantiles"), number_or_auto(lam, "--lam")
    check_cutoff(threshold, percentile)
    y, w = run.series(column), read_weights(run, weights)
    fit = quantile_trend.fit(
        y,
        levels,
        chosen,
        degree=degree,
        times=times_of(y),
        weights=w,
        criterion=criterion,
        scale=scale,
        **run.solve_options,
    )

    results, facts = result_columns(fit), {}
    if threshold is not None or percentile is not None:
        results["peak"] = fit.classify(threshold=threshold, percentile=percentile)
        facts["peak_points"] = int(results["peak"].sum())
    part, settings, scope = verified_part(run, y, w, VERIFIED_ROWS // (2 * len(levels)))
    used = fit.lam if len(set(fit.lam)) > 1 else float(fit.lam[0])
    run.finish(
        fit,
        results,
        problem=lambda: read_model(part, levels, degree, **settings)[1].problem(lam=used),
        scope=scope,
        facts=facts,
        draw=lambda: draw(fit),
    )


def result_columns(fit: "QuantileTrendFit") -> dict[str, Any]:
    """A column for each quantile of a fit to a Series, and the data minus the middle one."""
    trends = {f"trend_{level:g}": values for level, values in fit.trend.items()}
    return {**trends, "detrended": fit.detrended()}


def draw(fit: "QuantileTrendFit") -> Any:
    """The fit to a Series, and under it what is left above the middle quantile."""
    from tvopt.problems.common import plots

    top, bottom = plots.axes(rows=2, sharex=True, height_ratios=(2, 1))
    fit.plot(top).set_xlabel("")
    rest = fit.detrended().sort_index(kind="stable")
    bottom.plot(
        plots.time_axis(bottom, rest.index, len(rest)), rest.to_numpy(), lw=0.5, color="0.3"
    )
    bottom.set_ylabel("detrended")
    return top
