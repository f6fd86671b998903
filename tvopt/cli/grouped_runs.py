"""--by: a subcommand run once for each group, with one output and one summary for them all."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import typer

from tvopt.cli import summaries
from tvopt.cli.groups import Group, file_tags, groups_of, stacked, tagged
from tvopt.cli.run import OWN_FILES, Run
from tvopt.cli.source import beside
from tvopt.cli.summaries import RunSummary
from tvopt.cli.terminal import FELL_SHORT
from tvopt.errors import InputError, warn
from tvopt.io import writing

Work = Callable[[Run, Callable[[str], str]], None]
"""Does a subcommand's work on a run, given a function that names each file of its own."""


class GroupRun(Run):
    """Sees one group as the whole file, and keeps what a run would write and print."""

    def __init__(self, whole: Run, group: Group, tag: str) -> None:
        own = {n: tagged(whole._given[n], tag) for n in OWN_FILES if whole._given.get(n)}
        super().__init__(whole.command, whole.path, whole._given | own, whole._inputs)
        self.group, self._content, self._keys = group, group.content, [*whole._keys, *group.labels]
        self.solve_options = whole.solve_options | {n: own[n] for n in ("checkpoint",) if n in own}
        self.results: Any = None
        self.is_by_row = False

    def _write(self, results: Any, facts: Mapping[str, Any]) -> None:
        averaged = self.resample is not None
        self.is_by_row = isinstance(results, dict) and not (self.is_cube or averaged)
        self.results = self._by_row(results) if self.is_by_row else self._as_output(results)

    def _conclude(self, summary: RunSummary) -> None:
        summary.written.pop("output", None)
        self.summary = summary


def run_by_group(whole: Run, by: str, work: Work) -> None:
    """A group that cannot be fitted is named and left blank, unless none can."""
    groups = groups_of(whole._content, by)
    done: list[GroupRun] = []
    failed: list[tuple[Group, InputError]] = []
    for group, tag in zip(groups, file_tags(groups)):
        run = GroupRun(whole, group, tag)
        try:
            work(run, lambda path, tag=tag: tagged(path, tag))  # type: ignore[misc]
            done.append(run)
        except InputError as error:
            failed.append((group, error))
    if not done:
        raise InputError(f"For {failed[0][0]}: {failed[0][1]}") from failed[0][1]
    for group, reason in failed:
        warn(f"No result for {group}: {reason}")

    output = whole._given["output"]
    if output is not None:
        results = _gathered(whole, done, writing.is_text(output))
        results.attrs |= whole._provenance({}, results.attrs.get("history"))
        writing.write(results, output)
    _summarise(whole, done, failed, {} if output in (None, "-") else {"output": output})
    if failed or any(run.summary.fell_short for run in done):
        raise typer.Exit(FELL_SHORT)


def _gathered(whole: Run, done: list[GroupRun], as_text: bool) -> Any:
    if not done[0].is_by_row:
        return stacked([(run.group, run.results) for run in done], whole._content)
    added = pd.concat([run.results.set_axis(run.group.rows) for run in done])
    return beside(whole._typed_rows(as_text), added.reindex(range(len(whole.table))))


def _summarise(
    whole: Run,
    done: list[GroupRun],
    failed: list[tuple[Group, InputError]],
    written: dict[str, str],
) -> None:
    shared = [note for note in done[0].notes if all(note in run.notes for run in done)]
    notes = list(dict.fromkeys(whole.notes + shared))
    own = {run: [note for note in run.notes if note not in notes] for run in done}
    if whole._given["json"]:
        records = [
            run.summary.record({"group": run.group.labels, "notes": own[run]}) for run in done
        ]
        records += [{"group": g.labels, "status": "refused", "message": str(e)} for g, e in failed]
        status = next((r["status"] for r in records if r["status"] != "optimal"), "optimal")
        head = {"command": whole.command, "file": whole.path, "notes": notes, "status": status}
        print(summaries.dumps(head, written, {"groups": records}))
        return
    blocks = [f"read  {'; '.join([whole.path, *notes])}"]
    blocks += [run.summary.text({"group": "; ".join([str(run.group), *own[run]])}) for run in done]
    whole._say("\n\n".join(blocks + [f"wrote  {path}" for path in written.values()]))
