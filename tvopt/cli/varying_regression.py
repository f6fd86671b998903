"""`tvopt varying-regression`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvopt.cli.commands import Column, option, subcommand
from tvopt.cli.terminal import number_or_auto, numbers
from tvopt.errors import InputError

if TYPE_CHECKING:
    from tvopt.cli.run import Run


@subcommand(
    "varying-regression",
    example="tvopt varying-regression fridge.csv --lags 1 --forecast 10,60 --plot fridge.png",
)
def varying_regression_command(
    run: "Run",
    column: Column = None,
    features: Annotated[str | None, option("NAMES", "Columns to regress on, with commas.")] = None,
    lags: Annotated[int, option("COUNT", "Regress on this many past values too.")] = 0,
    periods: Annotated[
        str | None, option("STEPS", "Regress on a sine and a cosine of each period too.")
    ] = None,
    intercept: Annotated[bool, typer.Option(help="Regress on a constant too.")] = True,
    lam: Annotated[str, option("NUMBER", "The price of a change, or auto.")] = "auto",
    ridge: Annotated[float, option("NUMBER", "Pull the coefficients towards zero.")] = 0,
    polish: Annotated[
        bool, typer.Option("--polish", help="Drop spurious changes and refit the segments.")
    ] = False,
    reweight: Annotated[int, option("ROUNDS", "Merge split changes, with a given --lam.")] = 0,
    changes: Annotated[int | None, option("COUNT", "Keep exactly this many changes.")] = None,
    min_length: Annotated[int | None, option("STEPS", "The shortest regime to keep.")] = None,
    forecast: Annotated[
        str | None, option("STEPS", "Forecast this far ahead, such as 1,10,60.")
    ] = None,
    covariates: Annotated[
        str | None, option("NAMES", "Columns that --forecast may use too, up to its origin.")
    ] = None,
) -> None:
    """Find regimes and change points in a regression, and forecast from them.

    With no --features, --lags or --periods, the regimes are levels of the column.
    """
    import numpy as np

    from tvopt.problems import varying_regression as model
    from tvopt.problems.varying_regression.data import Regression
    from tvopt.problems.varying_regression.solves import Solves

    horizons = None if forecast is None else numbers(forecast, "--forecast", int)
    if covariates is not None and horizons is None:
        raise InputError("--covariates is for --forecast. To regress on columns, use --features.")
    y = run.series(column, even=bool(lags or periods or forecast))
    design = _design(run, y, features, lags, periods, intercept)
    fit = model.fit(
        design,
        y,
        number_or_auto(lam, "--lam"),
        ridge=ridge,
        polish=polish,
        reweight=reweight,
        n_changes=changes,
        min_length=min_length,
        **run.solve_options,
    )
    results = {"fitted": fit.fitted, "regime": fit.regimes}
    results |= {f"coef {name}": values for name, values in fit.coef.items()}
    facts: dict[str, Any] = {"features": list(design.columns)}
    if not np.array_equal(y.index, np.arange(len(y))):
        facts["change_times"] = fit.change_times
    if horizons:
        known = None if covariates is None else run.frame(covariates, even=True)
        ahead = model.forecast(
            y, horizons, covariates=known, order=max(lags, 1), **run.solve_options
        )
        results |= {f"forecast +{h}": made for h, made in ahead.predictions["kernel"].items()}
        facts["forecast"] = {f"+{h}": value for h, value in ahead.future.items()}
        facts["forecast_rmse"] = ahead.rmse.loc["kernel"].tolist()
        facts["ar1_rmse"] = ahead.rmse.loc["AR(1)"].tolist()
        facts["forecast_status"] = ahead.solution.status
    solves = Solves.of(Regression.read(design, y), run.solve_options.get("build"), ridge, {})
    run.finish(fit, results, problem=lambda: solves.problem(fit.step_lam), facts=facts)


def _design(
    run: "Run", y: Any, names: str | None, lags: int, periods: str | None, intercept: bool
) -> Any:
    import pandas as pd

    from tvopt.problems import varying_regression as model
    from tvopt.problems.common.inputs import check_count

    parts = []
    if names is not None:
        parts.append(run.frame(names))
        if y.name in parts[0].columns:
            raise InputError(f"--features holds {y.name!r}, the column to explain. Use --lags.")
    if check_count(lags, "--lags"):
        parts.append(model.autoregressive_features(y, lags, intercept=False))
    if periods is not None:
        lengths = numbers(periods, "--periods")
        waves = [f"{wave} {length:g}" for length in lengths for wave in ("cos", "sin")]
        parts.append(pd.DataFrame(model.fourier_features(len(y), lengths), y.index, waves))
    if intercept:
        parts.append(pd.DataFrame({"intercept": 1.0}, y.index))
    if not parts:
        raise InputError("--no-intercept leaves nothing to regress on. Add --features or --lags.")
    return pd.concat(parts, axis=1)
