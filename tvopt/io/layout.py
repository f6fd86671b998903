"""Find the table among the lines of a file: titles above it, its header, and a footer below.

A line that could be either a damaged row or a remark counts as a row, so that it is refused with
its line number and never dropped.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tvopt.errors import InputError
from tvopt.io.dates import is_time_name, looks_like_time
from tvopt.io.numbers import looks_like_number
from tvopt.io.settings import Settings

HEAD, TAIL = 400, 30  # Lines that are looked at.
Row = Sequence[str]

_UNIT = re.compile(r"[(\[].*[)\]]|%|°\w?|\S{1,3}/\S{1,3}|pp[mbt]|UTC|deg\w*|[kM]?Wh?|[hk]Pa|mm")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|mean|average|min|max|count)s?:?", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    """What most rows have in each column: "time", "number", "text" or "blank"."""

    kinds: list[str]
    markers: frozenset[str]

    def found(self, row: Row, wanted: str) -> list[str]:
        """What a row has, blanks apart, in the columns of one kind."""
        kinds = (_kind(text, self.markers) for text, kind in zip(row, self.kinds) if kind == wanted)
        return [kind for kind in kinds if kind != "blank"]

    def is_clean(self, row: Row) -> bool:
        """Whether a row is beyond doubt one of data."""
        cells = [text.strip() for text in row]
        # pandas heads its index with nothing, and unnamed columns with their numbers.
        if 2 * len(row) <= len(self.kinds) or cells == ["", *map(str, range(max(len(row) - 1, 1)))]:
            return False
        if "time" in self.kinds:
            return self.found(row, "time")[:1] == ["time"] and _filled(row) >= min(
                2, len(self.kinds)
            )
        return set(self.found(row, "number")) == {"number"}

    def may_be_data(self, row: Row) -> bool:
        """Whether a row next to the data belongs to it, though perhaps damaged."""
        if not _filled(row) or _TOTAL.fullmatch(row[0].strip()) or row[0].startswith("# "):
            return False
        if times := self.found(row, "time"):
            return times[0] == "time"
        numbers = self.found(row, "number")
        if "number" in numbers or "time" in self.kinds:
            return numbers[:1] == ["number"] or (self.kinds[0] == "number" and " " not in row[0])
        if numbers:  # Such as <0.5 or ERR, but neither a sentence nor a unit.
            return len(row) == len(self.kinds) and not any(
                " " in t.strip() or _is_unit(t) for t in row
            )
        return len(row) == len(self.kinds)


@dataclass(frozen=True)
class TextLayout:
    names: list[str]
    start: int
    """The number of lines before the data."""

    columns: Columns

    def footer(self, last_rows: Sequence[Row], notes: list[str]) -> int:
        """How many of the last rows are not data."""
        backwards = last_rows[::-1]
        count = next((k for k, row in enumerate(backwards) if self.columns.may_be_data(row)), 0)
        _note_skipped(backwards[:count][::-1], "below", notes)
        return count


def find_layout(
    rows: Sequence[Row], source: str, settings: Settings, notes: list[str]
) -> TextLayout:
    """Work from the first lines of a file, already split into fields."""
    markers, given = settings.markers, settings.header
    used = [k for k in range(given or 0, len(rows)) if _filled(rows[k])]
    if not used:
        raise InputError(f"{source} has no rows of data.")
    typed = [k for k in used if any(_kind(t, markers) in ("time", "number") for t in rows[k][:50])]
    body = [rows[k] for k in (typed or used)[-60:]]
    width = max(Counter(map(len, body)).items(), key=lambda item: item[::-1])[0]
    kinds = [_commonest([_kind(r[j], markers) for r in body if j < len(r)]) for j in range(width)]
    columns = Columns(kinds, markers)

    clean = next((k for k in used if columns.is_clean(rows[k])), None)
    if given is None:
        header = used[0] if clean is None else _header_line(rows[:clean], columns)
    else:
        header = given - 1 if given else None
    start = (given or 0) if clean is None and header is None else clean or 0
    if header is not None:
        between = range(header + 1, clean or 0)
        doubtful = (k for k in between if width == 1 or _continues(rows[k], columns))
        start = next(doubtful, clean or header + 1)
    elif given is None:
        notes.append("no header line, so the columns are named 1, 2, ...")
    _note_skipped([row for k, row in enumerate(rows[:start]) if k != header], "above", notes)

    names = [text.strip() for text in rows[header]] if header is not None else []
    while len(names) > width and not names[-1]:
        names.pop()
    if names and any(_filled(row[len(names) :]) for row in body):
        raise InputError(
            f"The header of {source} has {len(names)} fields and its rows have more. If commas "
            "are both delimiter and decimal mark, export it anew; else try --delimiter or --header."
        )
    names += [""] * (width - len(names))
    names[0] = names[0].lstrip("# ")
    return TextLayout(
        _distinct([name or str(j + 1) for j, name in enumerate(names)]), start, columns
    )


def _continues(row: Row, columns: Columns) -> bool:
    """Whether a line under the header is data, and not units."""
    numbers = columns.found(row, "number")
    if columns.found(row, "time")[:1] == ["time"]:
        return True
    return "number" in numbers or (not numbers and "time" not in columns.kinds and _filled(row) > 0)


def _header_line(above: Sequence[Row], columns: Columns) -> int | None:
    """Of the full lines of words just above the data, the first to name a time or the last."""
    width = len(columns.kinds)
    needed = min(max(1, sum(kind != "blank" for kind in columns.kinds) - 1), max(2, width // 2))
    full = [
        k for k, row in enumerate(above) if _filled(row) >= needed and len(row) >= min(2, width)
    ]
    if "time" in columns.kinds:
        words = [
            k
            for k in full
            if columns.found(above[k], "time") or "text" in columns.found(above[k], "number")
        ]
    else:
        words = [k for k in full if set(columns.found(above[k], "number")) == {"text"}]
    run = (words or full)[-1:]
    while run and run[0] - 1 in words and len(above[run[0] - 1]) == len(above[run[0]]):
        run.insert(0, run[0] - 1)
    for k in run[-4:]:
        if _filled(above[k]) >= width - 1 and is_time_name(above[k][0]) and _filled(above[k]) > 1:
            return k
    if len(run) > 1 and any(map(_is_unit, above[run[-1]])):
        return run[-2]
    return run[-1] if run else None


def _note_skipped(rows: Sequence[Row], where: str, notes: list[str]) -> None:
    lines = [" ".join(" ".join(row).split()) for row in rows if _filled(row)]
    if lines:
        first = lines[0][:30] + "..." * (len(lines[0]) > 30)
        notes.append(
            f"skipped {len(lines)} line{'s' * (len(lines) > 1)} {where} the data, from {first!r}"
        )


def _is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text.strip()))


def _kind(text: str, markers: frozenset[str]) -> str:
    text = text.strip().strip("'\"")
    if text.casefold() in markers:
        return "blank"
    return "time" if looks_like_time(text) else "number" if looks_like_number(text) else "text"


def _commonest(kinds: list[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != "blank")
    return counts.most_common(1)[0][0] if counts else "blank"


def _filled(row: Row) -> int:
    return sum(bool(text.strip()) for text in row)


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
