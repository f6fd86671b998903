"""Tables with a series in each row, such as spectra, whose header holds the axis."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd

from tvopt.errors import InputError
from tvopt.io.dates import looks_like_time
from tvopt.io.header import distinct
from tvopt.io.table import Table

SHORTEST = 8  # Fewer rising numbers in a line may be chance, unless they are years.

_POSITION = re.compile(
    r"[XY]?([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)(?: ?[^\W\d]+(?:-1)?| \[.*\])?"
)


def axis_in(names: Sequence[str]) -> list[str] | None:
    """The dates, or the rising or falling numbers such as 400nm, with which a header ends."""
    last = [name.strip() for name in reversed(names)]
    last = last[next((k for k, name in enumerate(last) if name), 0) :]
    if len(dates := list(takewhile(looks_like_time, last))) > 2:
        return dates[::-1]
    found = [match[1] for match in takewhile(bool, map(_POSITION.fullmatch, last)) if match]
    texts = [text.replace(",", ".") for text in reversed(found)]
    steps = np.diff(np.array(texts, float))
    enough = len(texts) >= SHORTEST or (len(texts) > 2 and _are_years(texts))
    return texts if enough and (np.all(steps > 0) or np.all(steps < 0)) else None


def upright(table: Table) -> Table:
    """The table with its series in columns: turned if that is asked for, or is beyond doubt."""
    asked = table.settings.transpose
    if asked is False or (asked is None and table.settings.time is not None):
        return table
    numbered = table.names[-1] == str(len(table.names))  # Which is how we name columns ourselves.
    axis = None if numbered else axis_in(table.names)
    wide = len(table.names) > max(2 * len(table), SHORTEST)
    if not (asked or axis or wide):
        return table
    leading = table.names[: len(table.names) - len(axis)] if axis else table.names[:1]
    labels = [name for name in leading if table.shape_of(name) == "text"]
    dated = bool(axis and (looks_like_time(axis[0]) or _are_years(axis)))
    if asked or (axis and labels and (wide or dated) and not _has_times(table, leading)):
        return _turned(table, axis, leading if axis else labels, labels)
    if (wide or dated) and not _has_times(table, leading):
        table.doubt(
            f"{table.source} may have a series in each row, but each column is read as one; "
            "--transpose or --no-transpose says which"
        )
    return table


def _has_times(table: Table, names: list[str]) -> bool:
    return any(table.shape_of(name) in ("date", "clock") for name in names) or any(
        name.casefold() in ("t", "time", "step", "year", "day") for name in names
    )


def _are_years(texts: list[str]) -> bool:
    return all(re.fullmatch(r"(18|19|20)\d\d", text) for text in texts)


def _turned(table: Table, axis: list[str] | None, leading: list[str], labels: list[str]) -> Table:
    names = [""] * len(table)
    if keys := labels or leading[:1]:
        texts = [table.text(key).fillna("") for key in keys]
        alone = [text for text in texts if text.is_unique and text.ne("").all()]
        names = [" ".join(filter(None, parts)) for parts in zip(*(alone[:1] or texts))]
    values = table.raw.iloc[:, len(leading) :]
    if values.empty:
        raise InputError(f"{table.source} has only one column, so drop --transpose.")
    frame = pd.DataFrame(values.to_numpy().T)
    settings = table.settings
    if axis:
        name = "time" if looks_like_time(axis[0]) or _are_years(axis) else "position"
        frame.insert(0, name, axis if looks_like_time(axis[0]) else pd.to_numeric(axis))
        names, settings = [name, *names], replace(settings, time=settings.time or name)
    table.note("transposed, so that each row of the file is a series")
    frame.columns = distinct(names)
    return table.derived(frame, settings)
