"""The options that ask more of a fit: several series, a band, a slope and predictions."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from tvopt.errors import InputError

Columns = Annotated[
    str | None,
    typer.Option("--column", "-c", metavar="NAME", help="The values; a,b,c for several series."),
]
Band = Annotated[
    float | None,
    typer.Option(metavar="LEVEL", help="Add a pointwise band, such as 0.95, by 40 more fits."),
]
Slope = Annotated[bool, typer.Option("--slope", help="Add the slope: per day, if there are dates.")]
Predict = Annotated[
    str | None, typer.Option(metavar="TIMES", help="Report the fit at these times: a,b,c.")
]


def check_band(level: float | None) -> None:
    """Now, and not after a long fit."""
    if level is not None and not 0 < level < 1:
        raise InputError(f"--band takes a level between 0 and 1, such as 0.95, not {level:g}.")


def read_predict(text: str | None, y: Any, is_cube: bool) -> Any:
    """The times of --predict, of the kind that the index of `y` has."""
    import pandas as pd

    from tvopt.cli.terminal import numbers
    from tvopt.problems.common.clock import Clock

    if text is None:
        return None
    if is_cube and y.ndim > 1:
        raise InputError("--predict is for columns. For a grid, use --save and the fit's predict.")
    is_number = y.index.dtype.kind in "iuf"
    given = numbers(text, "--predict") if is_number else pd.Index(text.split(",")).str.strip()
    return Clock(y.index).read(given)


def predicted(fit: Any, times: Any) -> dict[str, Any]:
    """The fact that --predict adds to the summary."""
    import numpy as np

    if times is None:
        return {}
    values = np.asarray(fit.predict(times)).tolist()
    return {"predicted": dict(zip(times.astype(str), values))}


def by_column(results: Mapping[str, Any]) -> dict[str, Any]:
    """From DataFrames to a result for each of their columns."""
    return {
        f"{name}_{column}": values
        for name, frame in results.items()
        for column, values in frame.items()
    }
