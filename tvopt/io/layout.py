"""Find the table among the lines of a file: titles above it, its header, and a footer below.

A line that could be either a damaged row or a remark counts as a row, so that it is refused with
its line number and never dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tvopt.errors import InputError
from tvopt.io.header import distinct, find_header, names_in
from tvopt.io.lines import Columns, Row, filled, is_comment, kind_of
from tvopt.io.settings import Settings
from tvopt.io.sideways import axis_in

HEAD, TAIL = 400, 30  # Lines that are looked at.
VOTERS = 60  # Rows that decide what a column holds; fewer in a very wide table.


@dataclass(frozen=True)
class TextLayout:
    names: list[str]
    start: int
    """The number of lines before the data."""

    columns: Columns
    header: int | None = None
    """The line with the names."""

    remarks: list[str] = field(default_factory=list)
    """The lines that were skipped, which may say what marks a missing value."""

    def footer(self, last_rows: Sequence[Row], notes: list[str]) -> int:
        """How many of the last rows are not data."""
        backwards = last_rows[::-1]
        count = next((k for k, row in enumerate(backwards) if self.columns.may_be_data(row)), 0)
        self.remarks.extend(_skip(backwards[:count][::-1], "below", notes))
        return count

    def seam(self, before: Sequence[Row], after: Sequence[Row]) -> tuple[int, int]:
        """Around a repeat of the header, how many lines end one file, and begin the next."""
        back = next((k for k, row in enumerate(before[::-1]) if self._is_row(row)), len(before))
        return back, next((k for k, row in enumerate(after) if self._is_row(row)), len(after))

    def _is_row(self, row: Row) -> bool:
        if len(self.names) == 1:  # Here a blank line is a missing value.
            return not filled(row) or not (is_comment(row) or " " in row[0].strip())
        return self.columns.may_be_data(row) and _continues(row, self.columns)


def find_layout(
    rows: Sequence[Row], source: str, settings: Settings, notes: list[str], spaced: bool = False
) -> TextLayout:
    """Work from the first lines of a file, already split into fields: at spaces if `spaced`."""
    markers, given = settings.markers, settings.header
    used = [k for k in range(given or 0, len(rows)) if filled(rows[k])]
    if not used:
        raise InputError(f"{source} has no rows of data.")
    typed = [k for k in used if {"time", "number"} & {kind_of(t, markers) for t in rows[k][:50]}]
    voters = [k for k in typed if not is_comment(rows[k])] or typed or used
    count = min(VOTERS, max(100_000 // len(rows[voters[-1]]), 3))
    body = [rows[k] for k in voters[-count:]]
    columns = Columns.of(body, markers)
    width = len(columns.kinds)

    clean = next((k for k in used if columns.is_clean(rows[k])), None)
    if given is not None or clean is None:
        lines = [used[0]] if given is None else [given - 1] * (given > 0)
        names = names_in(rows[lines[0]], columns, spaced) if lines else []
    else:
        lines, names = find_header(list(rows[:clean]), columns, spaced)
        if len(names) < width and _heads_series(rows, clean, columns):
            lines, names, clean = [clean], [text.strip() for text in rows[clean]], clean + 1
    start = (given or 0) if clean is None and not lines else clean or 0
    if lines:
        between = (k for k in range(max(lines) + 1, clean or 0) if not columns.is_remark(rows[k]))
        doubtful = (k for k in between if width == 1 or _continues(rows[k], columns))
        start = next(doubtful, clean or max(lines) + 1)
    elif given is None:
        notes.append("no header line, so the columns are named 1, 2, ...")
    skipped = _skip([row for k, row in enumerate(rows[:start]) if k not in lines], "above", notes)

    while len(names) > width and not names[-1]:
        names.pop()
    data = [rows[k] for k in voters[-count:] if k >= start and columns.may_be_data(rows[k])]
    shifted = spaced and len(names) > width
    if names and (shifted or any(filled(row[len(names) :]) for row in data)):
        raise InputError(
            f"The header of {source} has {len(names)} fields and its rows have "
            f"{'fewer' if shifted else 'more'}. If commas are both delimiter and decimal mark, "
            "export it anew; else try --delimiter, or --header 0 to number the columns."
        )
    names += [""] * (width - len(names))
    return TextLayout(distinct(names), start, columns, lines[0] if lines else None, skipped)


def _heads_series(rows: Sequence[Row], at: int, columns: Columns) -> bool:
    """Whether a line that looks like data holds the wavelengths or years of series in rows."""
    labelled = columns.kinds[0] == "text" or not rows[at][0].strip()
    if not labelled or "time" in columns.kinds or axis_in(rows[at]) is None:
        return False
    return any(axis_in(row) is None for row in rows[at + 1 : at + 4] if filled(row))


def _continues(row: Row, columns: Columns) -> bool:
    """Whether a line under the header is data, and not units."""
    numbers = columns.found(row, "number")
    if "time" in columns.kinds and columns.found(row, "time")[:1] in (["time"], ["text"]):
        return columns.found(row, "time")[0] == "time" or set(numbers) == {"number"}
    return "number" in numbers or (not numbers and "time" not in columns.kinds and filled(row) > 0)


def _skip(rows: Sequence[Row], where: str, notes: list[str]) -> list[str]:
    lines = [" ".join(" ".join(row).split()) for row in rows if filled(row)]
    if lines:
        first = lines[0][:30] + "..." * (len(lines[0]) > 30)
        notes.append(
            f"skipped {len(lines)} line{'s' * (len(lines) > 1)} {where} the data, from {first!r}"
        )
    return lines
