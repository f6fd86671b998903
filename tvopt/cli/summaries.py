"""What a run prints: its facts, its solve, the files that it wrote and any verification."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from tvopt.forms.solution import Solution
from tvopt.problems.common.results import tabulate

if TYPE_CHECKING:
    from tvopt.frontend.verification import Report

Facts = dict[str, Any]


def as_text(
    facts: Facts, solution: Solution, written: Facts, report: "Report | None", scope: str
) -> str:
    wrote = {"wrote": ", ".join(written.values())} if written else {}
    text = tabulate({**facts, "solution": solution, **wrote})
    return text if report is None else f"{text}\n\nVerified on {scope}:\n{report}"


def as_json(
    facts: Facts, solution: Solution, written: Facts, report: "Report | None", scope: str
) -> str:
    record = {**facts, **_fields(solution), **written}
    if report is not None:
        verdict = {name: getattr(report, name) for name in ("agrees", "distance", "verdict")}
        sides = {"fast": _fields(report.fast), "reference": _fields(report.reference)}
        record["verify"] = {"scope": scope, **verdict, **sides}
    return json.dumps(_plain(record), indent=2)


def _fields(solution: Solution) -> dict[str, Any]:
    return {field.name: getattr(solution, field.name) for field in fields(solution) if field.repr}


def _plain(value: Any) -> Any:
    """Strict JSON: null for a number that is not finite, and text for anything unknown."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return [_plain(item) for item in value] if np.iterable(value) else str(value)
