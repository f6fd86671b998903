"""One run of a subcommand: its input, the options of its solves, and what it prints and writes."""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

import typer

import tvopt
from tvopt.cli import summaries
from tvopt.cli.pictures import check_picture, save_picture
from tvopt.cli.scripts import builder_in, file_and_name
from tvopt.cli.solve_options import solve_options
from tvopt.cli.source import Source
from tvopt.cli.terminal import FELL_SHORT
from tvopt.errors import InputError
from tvopt.io import writing
from tvopt.io.atomic import PathLike
from tvopt.io.settings import Settings
from tvopt.problems.common.results import Fit


class Run(Source):
    def __init__(self, command: str, path: str, given: dict[str, Any], inputs: list[Path]) -> None:
        hints = {field.name: given[field.name] for field in fields(Settings)}
        super().__init__(
            path, Settings(**{**hints, "missing": given["missing"] or ()}), given["resample"]
        )
        self.command, self._given, self._stack = command, given, ExitStack()
        self._taken: list[PathLike] = [path, *inputs]
        if given["builder"] is not None:
            self._taken.append(file_and_name(given["builder"])[0])
        if given["output"] is not None:
            writing.format_of(given["output"])
        if given["output"] == "-" and given["json"]:
            raise InputError("--output - and --json would share standard output. Name a file.")
        check_picture(given["plot"], "--plot")
        for name in ("output", "plot", "save", "checkpoint"):
            if given.get(name) not in (None, "-"):
                self.claim(given[name])

    def claim(self, path: PathLike) -> None:
        """Check, before any work, that a file can be written and is no other of this run."""
        writing.check_apart(path, self._taken)
        self._taken.append(path)

    def __enter__(self) -> Self:
        given = self._given
        self.solve_options = solve_options(given, self._stack)
        """The keyword arguments for `fit`."""

        self.solve_options["progress"] = True
        if given["builder"] is not None:
            self.solve_options["build"] = self._stack.enter_context(builder_in(given["builder"]))
        return self

    def __exit__(self, *raised: Any) -> None:
        self._stack.__exit__(*raised)

    def finish(
        self,
        fit: Fit,
        results: Any,
        *,
        problem: Callable[[], Any],
        scope: str = "the whole problem",
        facts: Mapping[str, Any] | None = None,
        draw: Callable[[], Any] | None = None,
    ) -> None:
        """Write the files, print the summary, and exit with FELL_SHORT if the solve did.

        `results` is a dict of arrays along the series or frame that was read (along the file's
        rows if none was; DataArrays for a cube), which go beside the input. A DataFrame or a
        Dataset is written as it is. `problem` builds what --verify solves, and `scope` says how
        much of the data that is. `facts` add to the fit's own, and `draw` replaces `fit.plot`.
        """
        given = self._given
        if given["output"] is not None:
            if isinstance(results, dict):
                results = self.beside_input(results, writing.is_text(given["output"]))
            writing.write(results, given["output"])
        if given["plot"] is not None:
            save_picture(draw or fit.plot, given["plot"])
        if given["save"] is not None:
            fit.save(given["save"])
        report = None
        if given["verify"]:
            kept = ("tol", "time_limit", "progress", "blocks", "overlap", "method")
            options = {
                k: v for k, v in self.solve_options.items() if k in kept and v != "reference"
            }
            report = tvopt.verify(problem(), **options)

        facts = {**fit.facts(), **(facts or {})}
        written = {
            name: str(given[name])
            for name in ("output", "plot", "save")
            if given[name] not in (None, "-")
        }
        if given["json"]:
            record = {"command": self.command, "file": self.path, "notes": self.notes, **facts}
            print(summaries.as_json(record, fit.solution, written, report, scope))
        else:
            record = {"read": "; ".join([self.path, *self.notes]), **facts}
            text = summaries.as_text(record, fit.solution, written, report, scope)
            print(text, file=sys.stderr if given["output"] == "-" else sys.stdout)

        if fit.solution.status not in ("optimal", "feasible") or (
            report and report.fast.status != "optimal" and not report.agrees
        ):
            raise typer.Exit(FELL_SHORT)
