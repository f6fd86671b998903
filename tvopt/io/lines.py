"""What the lines of a table look like, once they are split into fields."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tvopt.io.dates import looks_like_time
from tvopt.io.numbers import GAP, looks_like_number

Row = Sequence[str]

_UNIT = re.compile(r"[(\[].*[)\]]|%|°\w?|\S{1,3}/\S{1,3}|pp[mbt]|UTC|deg\w*|[kM]?Wh?|[hk]Pa|mm")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|mean|average|min|max|count)s?:?", re.IGNORECASE)
COMMENT = re.compile(r"#+|%+|//+|;+|!+|\*+")
_REMARK = re.compile(
    rf"(?:{COMMENT.pattern})(?:\s|$)|#+(?!N/?[AV]|DIV|VAL|NU[ML]|REF)[^\W\d]|#+[-=*]"
)


@dataclass(frozen=True)
class Columns:
    """What most rows have in each column: "time", "number", "text" or "blank"."""

    kinds: list[str]
    markers: frozenset[str]
    first_counts_rows: bool = False

    @classmethod
    def of(cls, rows: Sequence[Row], markers: frozenset[str]) -> "Columns":
        width = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1])[0]
        kinds = [
            _commonest([kind_of(row[j], markers) for row in rows if j < len(row)])
            for j in range(width)
        ]
        first = [int(row[0]) for row in rows[1:] if re.fullmatch(r"\d{1,9}", row[0])]
        counts = len(first) > 1 and first == list(range(first[0], first[0] + len(rows) - 1))
        return cls(kinds, markers, counts and first[0] < 500)

    def found(self, row: Row, wanted: str) -> list[str]:
        """What a row has, blanks apart, in the columns of one kind."""
        kinds = (
            kind_of(text, self.markers) for text, kind in zip(row, self.kinds) if kind == wanted
        )
        return [kind for kind in kinds if kind != "blank"]

    def is_clean(self, row: Row) -> bool:
        """Whether a row is beyond doubt one of data."""
        cells = [text.strip() for text in row]
        # pandas heads its index with nothing, and unnamed columns with their numbers.
        if 2 * len(row) <= len(self.kinds) or cells == ["", *map(str, range(max(len(row) - 1, 1)))]:
            return False
        if row[0].startswith("# "):
            return False
        if "time" in self.kinds:
            return self.found(row, "time")[:1] == ["time"] and filled(row) >= min(
                2, len(self.kinds)
            )
        return set(self.found(row, "number")) == {"number"}

    def is_remark(self, row: Row) -> bool:
        """Whether a line among the data is a comment. In a column of text, #a is a value."""
        return is_comment(row) and (self.kinds[0] != "text" or row[0].startswith("# "))

    def may_be_data(self, row: Row) -> bool:
        """Whether a row next to the data belongs to it, though perhaps damaged."""
        if not filled(row) or _TOTAL.fullmatch(row[0].strip()) or self.is_remark(row):
            return False
        if times := self.found(row, "time"):
            return times[0] == "time"
        numbers = self.found(row, "number")
        if "number" in numbers or "time" in self.kinds:
            return numbers[:1] == ["number"] or (self.kinds[0] == "number" and " " not in row[0])
        if numbers:  # Such as <0.5 or ERR, but neither a sentence nor a unit.
            return len(row) == len(self.kinds) and not any(
                " " in t.strip() or is_unit(t) for t in row
            )
        return len(row) == len(self.kinds)


def is_comment(row: Row) -> bool:
    """A lone # before other fields is the name of a column."""
    if not row or (len(row) > 1 and COMMENT.fullmatch(row[0]) and filled(row) > 1):
        return False
    return bool(_REMARK.match(row[0].lstrip()))


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text.strip()))


def kind_of(text: str, markers: frozenset[str]) -> str:
    text = text.strip().strip("'\"")
    if text.casefold() in markers or GAP.fullmatch(text):
        return "blank"
    return "time" if looks_like_time(text) else "number" if looks_like_number(text) else "text"


def _commonest(kinds: list[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != "blank")
    return counts.most_common(1)[0][0] if counts else "blank"


def filled(row: Row) -> int:
    return sum(bool(text.strip()) for text in row)
