"""`tvopt solve`, `explain`, `verify` and `bench`, on a Python file that holds a cvxpy problem."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer

import tvopt
from tvopt.cli.commands import declare, option, shared_options
from tvopt.cli.solve_options import solve_options
from tvopt.cli.streams import printing_aside
from tvopt.cli.terminal import FELL_SHORT, plain_messages
from tvopt.errors import InputError

Given = dict[str, Any]

_MODEL = Annotated[
    str,
    typer.Argument(
        metavar="FILE.py[:NAME]",
        help="A Python file with `problem` or `build()`, or with NAME, which is either kind.",
    ),
]
_SOLVING = ("json", "method", "tol", "max_iter", "time_limit", "blocks", "overlap")
_LONG_SOLVES = ("scheduler", "checkpoint")
Solver = Annotated[str | None, option("NAME", "The cvxpy solver of the reference path.")]


def _command(name: str, example: str, *more: str) -> Callable[[Callable[..., None]], Any]:
    """Register a function of the file, the shared options by name, and its own options."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        shared = shared_options(*_SOLVING, *more)

        def command(file: str, **arguments: Any) -> None:
            given = {parameter.name: arguments.pop(parameter.name) for parameter in shared}
            with plain_messages():
                function(file, given, **arguments)

        own = list(inspect.signature(function).parameters.values())[2:]
        declare(name, command, _MODEL, [*own, *shared], inspect.getdoc(function), example)
        return function

    return register


@contextmanager
def _opened(file: str, given: Given, *outputs: str) -> Iterator[tuple[Any, Given]]:
    """The problem and the keywords of `solve`. Standard output is kept clear meanwhile."""
    from tvopt.cli.scripts import problem_in
    from tvopt.io.writing import check_apart

    written = [path for path in (*outputs, given.get("checkpoint")) if path not in (None, "-")]
    with printing_aside(), ExitStack() as stack:
        for k, path in enumerate(written):
            check_apart(path, written[:k])
        options = solve_options(given, stack)
        problem, code = stack.enter_context(problem_in(file))
        for path in written:
            check_apart(path, [read for read in code.files_read if read.is_file()])
        yield problem, options


def _print_json(command: str, file: str, *parts: Any) -> None:
    from tvopt.cli.summaries import dumps

    print(dumps({"command": command, "file": file}, *parts))


@_command("solve", "tvopt solve model.py --output answer.csv", *_LONG_SOLVES)
def solve_command(
    file: str,
    given: Given,
    output: Annotated[
        str | None,
        option(
            "FILE",
            "Write the variables: .csv, .tsv, .xlsx, .parquet, .nc, .zarr, .npy, .npz, .json or -.",
            "--output",
            "-o",
        ),
    ] = None,
    solver: Solver = None,
) -> None:
    """Solve any cvxpy problem in a Python file."""
    from tvopt.cli import variables

    if output == "-" and given["json"]:
        raise InputError("--output - and --json would share standard output. Name a file.")
    if output is not None:
        variables.format_of(output)
    with _opened(file, given | {"solver": solver}, output or "-") as (problem, options):
        unknowns = variables.named(problem)
        if output is not None:
            variables.check_fits(unknowns, output)
        solution = tvopt.solve(problem, **options, progress=True)

    values, written = variables.values_of(unknowns), {}
    if output is not None and values:
        variables.write(values, output)
        written = {"output": output} if output != "-" else {}
    elif output is not None:
        print(f"There is no answer to write to {output}.", file=sys.stderr)
    if given["json"]:
        shapes = {name: variable.shape for name, variable in unknowns.items()}
        _print_json("solve", file, {"variables": shapes}, solution, written)
    else:
        lines = [*variables.preview(values), solution, *(f"Wrote {output}." for _ in written)]
        print(*lines, sep="\n", file=sys.stderr if output == "-" else sys.stdout)
    if solution.status not in ("optimal", "feasible"):
        raise typer.Exit(FELL_SHORT)


@_command("explain", "tvopt explain model.py")
def explain_command(file: str, given: Given, solver: Solver = None) -> None:
    """Tell which method would solve a file's problem, and why."""
    with _opened(file, given | {"solver": solver}) as (problem, options):
        explanation = tvopt.explain(problem, **options)
    if given["json"]:
        _print_json("explain", file, explanation)
    else:
        print(explanation)


@_command("verify", "tvopt verify model.py:small_problem", *_LONG_SOLVES)
def verify_command(file: str, given: Given, solver: Solver = None) -> None:
    """Solve a file's problem on the reference path too, and compare."""
    with _opened(file, given | {"solver": solver}) as (problem, options):
        report = tvopt.verify(problem, **options, progress=True)
    if given["json"]:
        _print_json("verify", file, report)
    else:
        print(report)
    status = report.fast.status
    if status != "optimal" and not (status == "feasible" and report.agrees):
        raise typer.Exit(FELL_SHORT)


@_command("bench", "tvopt bench model.py --peer CLARABEL")
def bench_command(
    file: str,
    given: Given,
    peer: Annotated[
        list[str] | None,
        option("NAME", "Race this cvxpy solver in place of the usual ones; repeat for more."),
    ] = None,
) -> None:
    """Race the installed solvers on a file's problem."""
    from tvopt.cli import bench
    from tvopt.racing.standings import fell_short

    with printing_aside(), ExitStack() as stack:
        record = bench.race(file, peer or (), solve_options(given, stack))
    if given["json"]:
        _print_json("bench", file, record)
    else:
        print(bench.as_text(record))
    if fell_short(record):
        raise typer.Exit(FELL_SHORT)
