"""`tvopt quantile-trend`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvopt.cli.analysis import Band, Columns, Predict, Slope, check_band, predicted, read_predict
from tvopt.cli.commands import subcommand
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
    column: Columns = None,
    quantiles: Annotated[
        str, typer.Option("--quantiles", "-q", metavar="LEVELS", help="Between 0 and 1.")
    ] = "0.01,0.05,0.1",
    lam: Annotated[
        str, typer.Option(metavar="NUMBERS", help="One, or one a quantile. Larger is smoother.")
    ] = "auto",
    degree: Degree = 2,
    weights: Weights = None,
    band: Band = None,
    slope: Slope = False,
    predict: Predict = None,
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
    import numpy as np

    from tvopt.problems import quantile_trend
    from tvopt.problems.quantile_trend.fitting import read_model
    from tvopt.problems.quantile_trend.result import check_cutoff

    levels, chosen = numbers(quantiles, "--quantiles"), number_or_auto(lam, "--lam")
    check_cutoff(threshold, percentile)
    check_band(band)
    y: Any = run.series() if column is None and not run.is_cube else run.frame(column)
    y = y.iloc[:, 0] if y.shape[1:] == (1,) else y
    w, other = read_weights(run, weights), read_predict(predict, y, run.is_cube)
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

    ends = None if band is None else fit.band(band)
    more = ({"slope": fit.slope} if slope else {}) | dict(zip(("lower", "upper"), ends or ()))
    results, facts = result_columns(fit, **more), predicted(fit, other)
    if threshold is not None or percentile is not None:
        results["peak"] = fit.classify(threshold=threshold, percentile=percentile)
        facts["peak_points"] = int(np.sum(results["peak"].to_numpy()))
    checked, lams = y, fit.lam
    if y.ndim > 1:
        first = int(np.argmax(y.notna().any()))
        checked, lams = y.iloc[:, first], lams[first]
        if not run.is_cube:
            results = {
                f"{name}_{series}": np.asarray(values)[:, k]
                for k, series in enumerate(y.columns)
                for name, values in results.items()
            }
    part, settings, scope = verified_part(run, checked, w, VERIFIED_ROWS // (2 * len(levels)))
    used = lams if len(set(lams)) > 1 else float(lams[0])
    run.finish(
        fit,
        results,
        problem=lambda: read_model(part, levels, degree, **settings)[1].problem(lam=used),
        scope=scope + " of the first series" * (y.ndim > 1),
        facts=facts,
        draw=lambda: draw(fit, band=ends, predict=other),
    )


def result_columns(fit: "QuantileTrendFit", **more: Any) -> dict[str, Any]:
    """For each quantile its trend and its part of `more`, and the data minus the middle one."""
    import numpy as np

    columns = {
        f"{name}_{level:g}": np.asarray(values)[..., j]
        for name, values in {"trend": fit.trend, **more}.items()
        for j, level in enumerate(fit.quantiles)
    }
    return {**columns, "detrended": fit.detrended()}


def draw(fit: "QuantileTrendFit", **extras: Any) -> Any:
    """The fit, and under that of one Series what is left above the middle quantile."""
    from tvopt.problems.common import plots

    if fit.y.ndim > 1:
        return fit.plot(**extras)
    top, bottom = plots.axes(rows=2, sharex=True, height_ratios=(2, 1))
    fit.plot(top, **extras).set_xlabel("")
    rest = fit.detrended().sort_index(kind="stable")
    bottom.plot(
        plots.time_axis(bottom, rest.index, len(rest)), rest.to_numpy(), lw=0.5, color="0.3"
    )
    bottom.set_ylabel("detrended")
    return top
