"""Find the table among the lines of a file: titles above it, its header, and a footer below."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tvopt.errors import InputError
from tvopt.io.dates import looks_like_time
from tvopt.io.numbers import looks_like_number
from tvopt.io.settings import Settings

HEAD, TAIL = 400, 30  # Lines that are looked at.
Row = Sequence[str]


@dataclass(frozen=True)
class Layout:
    names: list[str]
    start: int
    """The number of lines before the data."""

    kinds: list[str]
    markers: frozenset[str]

    def holds_data(self, row: Row) -> bool:
        """Whether a row has a date where the table has dates or, failing that, a number."""
        for wanted in ("time", "number"):
            for text, kind in zip(row, self.kinds):
                if kind == wanted and (found := _kind(text, self.markers)) != "blank":
                    return found == kind
        return not {"time", "number"} & set(self.kinds) or all(
            _kind(text, self.markers) == "blank" for text in row
        )

    def footer(self, last_rows: Sequence[Row]) -> int:
        """How many of the last rows are not data."""
        count = 0
        while count < len(last_rows):
            row = last_rows[-1 - count]
            if _filled(row) and self.holds_data(row):
                return count
            count += 1
        return 0


def find_layout(rows: Sequence[Row], source: str, settings: Settings, notes: list[str]) -> Layout:
    """Work from the first lines of a file, already split into fields."""
    markers, given = settings.markers, settings.header
    used = [row for row in rows[given or 0 :] if _filled(row)]
    if not used:
        raise InputError(f"{source} has no rows of data.")
    typed = [row for row in used if any(_kind(t, markers) in ("time", "number") for t in row[:50])]
    body = (typed or used)[-60:]
    width = max(Counter(map(len, body)).items(), key=lambda item: item[::-1])[0]
    kinds = [
        _commonest([_kind(row[j], markers) for row in body if j < len(row)]) for j in range(width)
    ]
    probe = Layout([], 0, kinds, markers)

    if given is not None:
        start, header = given, given - 1 if given else None
    else:
        wide = [k for k, row in enumerate(rows) if _filled(row) and 2 * len(row) > width]
        start = (
            next((k for k in wide if _starts_data(probe, rows, k)), wide[0])
            if typed
            else wide[0] + 1
        )
        header = _header_line(rows, start, kinds)
    names = [text.strip() for text in rows[header]] if header is not None else []
    if names:
        names[0] = names[0].lstrip("# ")
    if header is None and given is None:
        notes.append("no header line, so the columns are named 1, 2, ...")
    if skipped := sum(_filled(row) > 0 for k, row in enumerate(rows[:start]) if k != header):
        notes.append(f"skipped {skipped} line{'s' * (skipped > 1)} above the data")
    if width == 1 and header is not None:
        start = max(header + 1, start - _blanks_before(rows, start))
    while len(names) > width and not names[-1]:
        names.pop()
    if names and any(_filled(row[len(names) :]) for row in body):
        raise InputError(
            f"The header of {source} has {len(names)} fields and its rows have more. If commas "
            "are both delimiter and decimal mark, export it anew; else try --delimiter or --header."
        )
    names += [""] * (width - len(names))
    return Layout(
        _distinct([name or str(j + 1) for j, name in enumerate(names)]), start, kinds, markers
    )


def _starts_data(layout: Layout, rows: Sequence[Row], k: int) -> bool:
    row = [text.strip() for text in rows[k]]
    if row[0].startswith("#") and _kind(row[0], layout.markers) != "blank":
        return False
    # pandas heads its index with nothing, and unnamed columns with their numbers.
    numbered = row == ["", *map(str, range(len(row) - 1))] and len(row) > 1
    if numbered or not layout.holds_data(row):
        return False
    kinds = [(_kind(text, layout.markers), kind) for text, kind in zip(row, layout.kinds)]
    if "time" in layout.kinds:
        wanted = ("time", "number") if k else ("time",)
        return any(found == kind and kind in wanted for found, kind in kinds)
    return not any(found == "text" and kind == "number" for found, kind in kinds) or (
        k > 0 and (_header_line(rows, k, layout.kinds) is not None and kinds[0][0] == "number")
    )


def _header_line(rows: Sequence[Row], start: int, kinds: list[str]) -> int | None:
    """The full line nearest above the data, or the one above that if it only gives units."""
    needed = max(1, sum(kind != "blank" for kind in kinds) - 1)
    needed = min(needed, max(2, len(kinds) // 2))
    full = [
        k for k in range(start) if _filled(rows[k]) >= needed and len(rows[k]) >= min(2, len(kinds))
    ]
    if len(full) > 1 and full[-2] == full[-1] - 1 and len(rows[full[-2]]) == len(rows[full[-1]]):
        above, below = rows[full[-2]], rows[full[-1]]
        if _filled(above) >= _filled(below) and any(_UNIT.fullmatch(t.strip()) for t in below):
            return full[-2]
    return full[-1] if full else None


_UNIT = re.compile(
    r"[(\[].*[)\]]|%|°\w?|\S{1,3}/\S{1,3}|pp[mbt]|UTC|deg\w*|[kM]?Wh?|[hk]Pa|mm|units?|(?i:yyyy.*)"
)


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


def _blanks_before(rows: Sequence[Row], start: int) -> int:
    return next((k for k in range(start) if _filled(rows[start - 1 - k])), start)


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
