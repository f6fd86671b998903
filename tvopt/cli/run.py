"""One run of a subcommand: its input, the options of its solves, and what it prints and writes."""

import datetime as dt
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
from tvopt.cli.summaries import RunSummary
from tvopt.cli.terminal import FELL_SHORT
from tvopt.errors import InputError, listed, printable
from tvopt.io import writing
from tvopt.io.atomic import PathLike
from tvopt.io.settings import Settings
from tvopt.problems.common.results import Fit

OWN_FILES = ("plot", "plot_selection", "save", "checkpoint")
"""The options that name a file which belongs to one fit."""


class Run(Source):
    def __init__(self, command: str, path: str, given: dict[str, Any], inputs: list[Path]) -> None:
        hints = {field.name: given[field.name] for field in fields(Settings)}
        settings = Settings(**{**hints, "missing": given["missing"] or ()})
        super().__init__(path, settings, given["resample"], given["select"] or ())
        self._pooled, self._inputs = given["by"] == "none", inputs
        self.command, self._given, self._stack = command, given, ExitStack()
        self._taken: list[PathLike] = [path, *inputs]
        if given["builder"] is not None:
            self._taken.append(file_and_name(given["builder"])[0])
        if given["output"] is not None:
            writing.format_of(given["output"])
        if given["output"] == "-" and given["json"]:
            raise InputError("--output - and --json would share standard output. Name a file.")
        check_picture(given["plot"], "--plot")
        check_picture(given["plot_selection"], "--plot-selection")
        for name in ("output", *OWN_FILES):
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
        if isinstance(error := raised[1], InputError) and "shape" in str(error):
            cube = self._gridded.cube if "_gridded" in vars(self) else None
            if cube is not None and cube.ndim > 3:
                raise InputError(
                    f"{error} The axes of {cube.name!r} are {listed(cube.dims)}: choose along one "
                    "with --select AXIS=VALUE, or fit each slice with --by AXIS."
                ) from error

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
        given, facts = self._given, {**fit.facts(), **(facts or {})}
        if given["plot_selection"] is not None:  # First, since without a search it is refused.
            save_picture(fit.plot_selection, given["plot_selection"])
        if given["output"] is not None:
            evidence = ("status", "method", "gap", "certified")
            self._write(results, facts | {name: getattr(fit.solution, name) for name in evidence})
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

        names = ("output", "plot", "plot_selection", "save")
        written = {name: str(given[name]) for name in names if given[name] not in (None, "-")}
        self._conclude(RunSummary(facts, fit.solution, written, report, scope))

    def _as_output(self, results: Any) -> Any:
        if isinstance(results, dict):
            results = self.beside_input(results, writing.is_text(self._given["output"]))
        gridded = self.is_cube and hasattr(results, "data_vars")
        return self._gridded.described(results) if gridded else results

    def _write(self, results: Any, facts: Mapping[str, Any]) -> None:
        output = self._as_output(results)
        output.attrs |= self._provenance(facts, output.attrs.get("history"))
        writing.write(output, self._given["output"])

    def _provenance(self, facts: Mapping[str, Any], history: Any) -> dict[str, Any]:
        """How an output was made, as attributes for the formats that have any."""
        line = f"{dt.datetime.now(dt.UTC):%Y-%m-%dT%H:%M:%SZ}: {self._given['command_line']}"
        record = {
            "history": printable(f"{history}\n{line}" if history else line),
            "source": f"tvopt {tvopt.__version__}",
            "tvopt_notes": printable("; ".join(self.notes)),
        }
        return record | summaries.as_attributes(facts)

    def _conclude(self, summary: RunSummary) -> None:
        if self._given["json"]:
            head = {"command": self.command, "file": self.path, "notes": self.notes}
            print(summaries.dumps(summary.record(head)))
        else:
            self._say(summary.text({"read": "; ".join([self.path, *self.notes])}))
        if summary.fell_short:
            raise typer.Exit(FELL_SHORT)

    def _say(self, text: str) -> None:
        print(printable(text), file=sys.stderr if self._given["output"] == "-" else sys.stdout)
