"""What a run prints: its facts, its solve, the files that it wrote and any verification."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tvopt.errors import printable
from tvopt.forms.solution import Solution
from tvopt.problems.common.results import spell, tabulate

if TYPE_CHECKING:
    from tvopt.frontend.verification import Report

Facts = dict[str, Any]
_HEADINGS = {
    "agrees": "Verified on",
    "disagrees": "The paths differ on",
    "undecided": "Undecided on",
}


@dataclass(frozen=True)
class RunSummary:
    facts: Facts
    solution: Solution
    written: Facts
    report: "Report | None"
    scope: str
    """How much of the data the report is about."""

    @property
    def fell_short(self) -> bool:
        report = self.report
        unverified = report is not None and report.fast.status != "optimal" and not report.agrees
        return unverified or self.solution.status not in ("optimal", "feasible")

    def text(self, head: Facts) -> str:
        return as_text(head | self.facts, self.solution, self.written, self.report, self.scope)

    def record(self, head: Facts) -> Facts:
        parts = (self.solution, self.written, self.report, self.scope)
        return json.loads(as_json(head | self.facts, *parts))


def as_attributes(facts: Mapping[str, Any]) -> Facts:
    """For NetCDF, which takes only numbers and text."""
    known = {name: value for name, value in plain(facts).items() if value is not None}
    return {
        f"tvopt_{name}": value if type(value) in (int, float) else printable(spell(value))
        for name, value in known.items()
    }


def as_text(
    facts: Facts, solution: Solution, written: Facts, report: "Report | None", scope: str
) -> str:
    wrote = {"wrote": ", ".join(written.values())} if written else {}
    text = tabulate({**facts, "solution": solution, **wrote})
    return text if report is None else f"{text}\n\n{_HEADINGS[report.decision]} {scope}:\n{report}"


def as_json(
    facts: Facts, solution: Solution, written: Facts, report: "Report | None", scope: str
) -> str:
    verified = {} if report is None else {"verify": {"scope": scope, **_fields(report)}}
    return dumps(facts, solution, written, verified)


def dumps(*parts: Any) -> str:
    """One JSON object with the entries of these mappings and dataclasses."""
    return json.dumps({key: item for part in parts for key, item in plain(part).items()}, indent=2)


def _fields(record: Any) -> Facts:
    """What a dataclass shows, and its public properties."""
    names = [field.name for field in fields(record) if field.repr]
    names += [name for name, kind in vars(type(record)).items() if isinstance(kind, property)]
    return {name: getattr(record, name) for name in names if not name.startswith("_")}


def plain(value: Any) -> Any:
    """Strict JSON: null for a number that is not finite, and text for anything unknown."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if is_dataclass(value):
        value = _fields(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return [plain(item) for item in value] if np.iterable(value) else str(value)
