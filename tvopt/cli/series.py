"""What the subcommands of the two trend filters share."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from tvopt.cli.run import Run

VERIFIED_ROWS = 10_000  # Times quantiles. The reference path is slow and inexact on more.

Degree = Annotated[
    int, typer.Option(metavar="0..3", help="Of the pieces: 0 steps, 1 lines, 2 or 3 curves.")
]
Weights = Annotated[str | None, typer.Option(metavar="COLUMN", help="A weight for each value.")]


def times_of(y: Any) -> Any:
    """The file's times. `fit` finds dates in the index by itself, but not numbers."""
    from tvopt.times import Timeline

    # As a Timeline they are no demand on a builder that does not take `times`.
    return Timeline.of(y.index, len(y)) if y.index.dtype.kind in "iuf" else None


def read_weights(run: "Run", column: str | None) -> Any:
    """The column of weights, in which a blank counts as zero."""
    return None if column is None else run.series(column).fillna(0.0)


def verified_part(run: "Run", y: Any, weights: Any, rows: int) -> tuple[Any, dict[str, Any], str]:
    """What --verify solves: `rows` rows from the first value on, their keywords, and a name.

    A user's builder gets all the rows, since it may speak of particular ones.
    """
    build = run.solve_options.get("build")
    rows = rows if build is None else len(y)
    start = int(y.notna().argmax()) if len(y) > rows else 0
    part = y.iloc[start : start + rows]
    weights = None if weights is None else weights.iloc[start : start + rows]
    scope = "all rows" if len(y) <= rows else f"rows {start + 1:,} to {start + len(part):,}"
    return part, {"times": times_of(part), "weights": weights, "build": build}, scope
