"""How a subcommand is declared, and the options and the error handling that all of them share.

@subcommand("trend", example="tvopt trend prices.csv --column close --plot trend.png")
def trend_command(run: "Run", column: Column = None, lam: Lam = "auto") -> None:
    from tvopt.problems import trend

    fit = trend.fit(run.series(column), number_or_auto(lam, "--lam"), **run.solve_options)
    run.finish(fit, {"trend": fit.trend}, problem=lambda: trend.build(...))
"""

import inspect
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

import tvopt
from tvopt.cli.terminal import plain_messages

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 done, 2 bad input, 3 the solve fell short.",
)

Column = Annotated[
    str | None,
    typer.Option(
        "--column", "-c", metavar="NAME", help="The values; needed if several columns could be."
    ),
]


def option(metavar: str | None, text: str, *flags: str) -> Any:
    """A subcommand's own option, for `Annotated`."""
    return typer.Option(*flags, metavar=metavar, help=text)


def _option(name: str, kind: Any, metavar: str | None, text: str, *flags: str) -> inspect.Parameter:
    flag = f"--{name.replace('_', '-')}"
    declared = option(metavar, text, f"{flag}/--no-{name}" if kind == bool | None else flag, *flags)
    annotation = Annotated[kind if kind is bool else kind | None, declared]  # type: ignore[valid-type]
    default = False if kind is bool else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


_FILE = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="CSV, TSV, xlsx, Parquet, .npy, NetCDF or Zarr; - for standard input."
    ),
]
_SHARED = [
    _option("time", str, "COLUMN", "The times: a column, several such as DATE,CLOCK, or none."),
    _option("by", str, "COLUMN", "Fit each site, or each slice along an axis, on its own."),
    _option("select", list[str], "NAME=VALUE", "Keep only these rows, or this slice of a cube."),
    _option(
        "output",
        str,
        "FILE",
        "Write the results: .csv, .tsv, .xlsx, .parquet, .nc, .zarr or -.",
        "-o",
    ),
    _option("plot", Path, "FILE", "Draw the fit: .png, .svg or .pdf."),
    _option(
        "plot_selection", Path, "FILE", "Draw what was tried, and its scores.", "--plot-scores"
    ),
    _option("save", Path, "FILE", "Store the whole fit, for tvopt.problems.load."),
    _option("json", bool, None, "Print the summary as JSON."),
    _option("builder", str, "FILE.py[:NAME]", "Your own model: the file's build, or NAME."),
    _option("verify", bool, None, "Solve on the reference path too, and compare."),
    _option("method", str, "NAME", "The solver's method; by default auto."),
    _option("tol", float, "GAP", "The relative gap to reach."),
    _option("max_iter", int, "COUNT", "Stop a solve after this many iterations."),
    _option("time_limit", float, "SECONDS", "Stop a solve after this long."),
    _option("resample", str, "PERIOD", "Average into even periods, such as 10s, 1h or 1D."),
    _option("missing", list[str], "TEXT", "Another marker of a missing value; repeat for more."),
    _option("dates", str, "ORDER", "day-first, month-first or a format such as %d.%m.%Y."),
    _option("timezone", str, "ZONE", "The zone of a local clock, such as Europe/Paris."),
    _option("decimal", str, "MARK", "The decimal mark, . or ,"),
    _option("delimiter", str, "MARK", "What separates the fields."),
    _option("encoding", str, "NAME", "The text's encoding, such as cp1250."),
    _option("header", int, "LINE", "The line that names the columns; 0 for none."),
    _option("sheet", str, "NAME", "The sheet of a workbook, or the group of a gridded file."),
    _option("transpose", bool | None, None, "Whether each row is a series, as with spectra."),
]
_SPLITTING = [
    _option("blocks", str, "COUNTS", "Cut into this many windows, or 2,3,3 blocks on each axis."),
    _option("overlap", str, "COUNTS", "The samples that neighbouring blocks share."),
    _option("scheduler", str, "ADDRESS", "Run the blocks on this Dask cluster."),
    _option("checkpoint", Path, "FILE", "Save the solve's state here, and resume from it."),
]


def shared_options(*names: str) -> list[inspect.Parameter]:
    return [parameter for parameter in _SHARED + _SPLITTING if parameter.name in names]


def declare(
    name: str,
    command: Callable[..., None],
    file: Any,
    options: list[inspect.Parameter],
    text: str | None,
    example: str,
) -> None:
    """Add a command that takes a file, annotated as `file`, and these options as keywords."""
    first = inspect.Parameter("file", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=file)
    parameters = [first, *(each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in options)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, help=f"{text}\n\n\b\nExample:\n  {example}")(command)


def subcommand(
    name: str, example: str, splits: bool = False
) -> Callable[[Callable[..., None]], Any]:
    """Register a function whose first parameter takes a Run and whose others are its own options.

    `splits` adds the options of the consensus method. An option of type Path counts as an input,
    which no output may replace, so give an output the type str and the metavar FILE, and pass it to
    `run.claim`. With --by the function runs once for each group, with such names made distinct.
    """

    def register(function: Callable[..., None]) -> Callable[..., None]:
        own = list(inspect.signature(function).parameters.values())[1:]
        shared = _SHARED + _SPLITTING * splits
        outputs = [parameter.name for parameter in own if _is_output(parameter)]

        def command(file: str, **arguments: Any) -> None:
            with plain_messages():
                from tvopt.cli.grouped_runs import run_by_group
                from tvopt.cli.run import Run

                line = _command_line(name, file, [*own, *shared], arguments)
                given = {parameter.name: arguments.pop(parameter.name) for parameter in shared}
                inputs = [
                    value
                    for value in arguments.values()
                    if isinstance(value, Path) and value.exists()
                ]

                def work(run: Run, rename: Callable[[str], str] = str) -> None:
                    files = {key: rename(arguments[key]) for key in outputs if arguments[key]}
                    function(run, **arguments | files)

                with Run(name, file, given | {"command_line": line}, inputs) as run:
                    if given["by"] in (None, "none"):
                        work(run)
                    else:
                        run_by_group(run, given["by"], work)

        declare(name, command, _FILE, [*own, *shared], inspect.getdoc(function), example)
        return function

    return register


def _is_output(parameter: inspect.Parameter) -> bool:
    kind, declared = get_args(parameter.annotation)[:2]
    return kind == str | None and declared.metavar == "FILE"


def _command_line(
    name: str, file: str, options: list[inspect.Parameter], arguments: dict[str, Any]
) -> str:
    """A command that repeats this run."""
    words = ["tvopt", name, file]
    for parameter in options:
        flag, value = parameter.name.replace("_", "-"), arguments[parameter.name]
        if value == parameter.default or value is None:
            continue
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [
                f"--{flag}={item}" for item in (value if isinstance(value, list) else [value])
            ]
    return shlex.join(words)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tvopt {tvopt.__version__}")
        raise typer.Exit


@app.callback()
def _tvopt(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Estimate things that vary over time and space, with a proof of optimality."""
