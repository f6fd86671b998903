"""A table's cells as they stand in a file. A column is interpreted when it is asked for."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, unknown_name, warn
from tvopt.io import dates, numbers, sentinels
from tvopt.io.settings import Settings

SAMPLE = 200


class Cells:
    """`notes` gathers everything that was inferred, skipped or doubted."""

    def __init__(
        self,
        raw: pd.DataFrame,
        source: str,
        settings: Settings,
        notes: list[str],
        lines: Array | None = None,
        point_is_decimal: bool = True,
        reread: Callable[[], pd.DataFrame] | None = None,
        remarks: Iterable[str] = (),
    ) -> None:
        while raw.shape[1] > 1 and raw.columns[-1] == str(raw.shape[1]) and lines is not None:
            if raw.iloc[:, -1].notna().any():
                break
            raw = raw.iloc[:, :-1]  # No name and no values: a delimiter at the end of each line.
        self.raw, self.source, self.settings, self.notes = raw, source, settings, notes
        self.names: list[str] = list(raw.columns)
        self._lines, self._point_is_decimal = lines, point_is_decimal
        self._reread, self._kept = reread, np.arange(len(raw))
        self._whole: tuple[Cells, Array] | None = None
        self._read: dict[str, Array] = {}
        self.seams: list[str] | None = None
        """If the header comes again further down, the titles that stand only there."""

        self._remarks = list(remarks)
        self._declared = sentinels.declared_in(self._remarks)
        self._doubted: set[object] = set()
        self._shapes: dict[str, str] = {}
        self._keys: dict[str, list[str]] = {}
        for name in self.names:
            self._keys.setdefault(name_key(name), []).append(name)
        if raw.empty:
            raise InputError(f"{source} has no rows of data.")
        if lines is not None:
            self._drop_empty_rows(lines)

    def __len__(self) -> int:
        return len(self.raw)

    def as_spelled(self) -> pd.DataFrame:
        """A copy of `raw` in which dates that were parsed while reading are the file's own text."""
        if self._reread is None or all(dtype.kind != "M" for dtype in self.raw.dtypes):
            return self.raw.copy()
        return self._reread().loc[self._kept, self.names].reset_index(drop=True)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str, topic: object = None) -> None:
        """Note what may well make the result wrong, and warn of it, once for each topic."""
        self.note(text)
        if (topic := topic or text) not in self._doubted:
            self._doubted.add(topic)
            warn(f"{text}.")

    def derived(self, raw: pd.DataFrame, settings: Settings) -> Self:
        """Other cells that came from the same file."""
        point, remarks = self._point_is_decimal, self._remarks
        return type(self)(raw, self.source, settings, self.notes, None, point, None, remarks)

    def part(self, rows: Array) -> Self:
        """The rows with these numbers, in rising order, with notes of their own."""
        part = copy(self)
        part.raw, part.notes = self.raw.iloc[rows].reset_index(drop=True), []
        part._lines = None if self._lines is None else self._lines[rows]
        part._kept, part._whole = self._kept[rows], (self, rows)
        return part

    def has(self, name: str) -> bool:
        return name in self.raw.columns or name_key(name) in self._keys

    def find(self, name: str) -> str:
        """The column with this name, whatever its case and spacing, or with this number."""
        if name in self.raw.columns:
            return name
        matches = self._keys.get(name_key(name), [])
        if len(matches) == 1:
            return matches[0]
        if (
            not matches
            and name.isdecimal()
            and 1 <= int(name) <= len(self.names)
            and not any(n.isdecimal() for n in self.names)
        ):
            return self.names[int(name) - 1]
        raise unknown_name("column", name, matches or self.names)

    def find_all(self, names: str) -> list[str]:
        """The columns in a comma-separated list."""
        return [
            self.find(name.strip()) for name in ([names] if self.has(names) else names.split(","))
        ]

    def sample(self, name: str) -> pd.Series:
        """Some of a column's values that are not missing."""
        column = self.raw[name]
        for part in (column.iloc[:: len(column) // SAMPLE + 1], column):
            part = part.dropna() if part.dtype.kind in "fiubMm" else self._cleaned(part).dropna()
            if len(part):
                break
        return part.iloc[:SAMPLE]

    def shape_of(self, name: str) -> str:
        """What most of a column looks like: "number", "date", "clock", "text" or "empty"."""
        if name not in self._shapes:
            sample, kind = self.sample(name), self.raw[name].dtype.kind
            tests: dict[str, Callable[[str], object]] = {
                "clock": dates.CLOCK.fullmatch,
                "date": dates.looks_like_time,
                "number": numbers.looks_like_number,
            }
            if sample.empty or kind in "fiubMm":
                shape = "empty" if sample.empty else "date" if kind in "Mm" else "number"
            else:
                sample = [text for text in sample if not numbers.GAP.fullmatch(text)] or sample
                passing = (
                    s
                    for s, test in tests.items()
                    if 2 * sum(map(bool, map(test, sample))) > len(sample)
                )
                shape = next(passing, "text")
            self._shapes[name] = shape
        return self._shapes[name]

    def text(self, name: str) -> pd.Series:
        """A column as trimmed text, NaN where it is missing."""
        column = self.raw[self.find(name)]
        if (
            column.dtype.kind == "f"
            and (column.dropna().abs().clip(upper=1e15 + 0.5) % 1 == 0).all()
        ):
            column = column.astype("Int64")
        return self._cleaned(column)

    def labels(self, name: str) -> pd.Series:
        """As `text`, for a column that names series. Spellings that look alike are made one."""
        texts = self.text(name)
        first: dict[str, str] = {}
        plain = {text: first.setdefault(as_seen(text), text) for text in texts.dropna().unique()}
        seen: dict[str, str] = {}
        for label in plain.values():
            key = re.sub(r"<[^>]*>|\x1b\[[\d;]*m|[\s*`]|\.$", "", as_seen(label)).casefold()
            if seen.setdefault(key, label) != label:
                self.doubt(f"{seen[key]!r} and {label!r} in {name!r} count as two series", (name,))
        return texts.map(plain)

    def numbers(self, name: str, quiet: bool = False) -> Array:
        """A column as floats, NaN where it is missing. Anything unreadable is an error.

        `quiet` is for a column that no model sees, whose odd values need no warning.
        """
        name = self.find(name)
        values = self._floats(name)
        for marker in () if quiet else sentinels.suspects(sentinels.digest(values)):
            self.doubt(sentinels.warning_for(name, marker), marker)
        return values

    def _floats(self, name: str) -> Array:
        if self._whole is not None:  # Only the whole column shows what its marks mean.
            whole, rows = self._whole
            if name not in whole._read:
                whole._read[name] = whole._floats(name)
            return whole._read[name][rows]
        column = self.raw[name]
        if column.dtype.kind in "fiub":
            values = column.to_numpy(float, na_value=np.nan, copy=True)
        else:
            values = self._read_numbers(name)
        declared = sentinels.confirmed(values, self._declared)
        for marker in declared:
            self.note(f"{marker:.10g} is missing, as the file says")
        for marker in (*declared, *self.settings.numeric_markers):
            values[sentinels.equal_to(values, marker)] = np.nan
        self.refuse_rows(name, np.isinf(values), "is infinite. Mend it, or name it with --missing")
        return values

    def refuse_rows(self, name: str, bad: Array, reason: str) -> None:
        """Raise for the first bad row, if there is one, naming its line and its text."""
        if bad.any():
            row, count = int(np.argmax(bad)), int(bad.sum())
            place = f"row {row + 1}" if self._lines is None else f"line {self._lines[row]}"
            others = f" (and {count - 1:,} more)" * (count > 1)
            value = str(self.raw[name].iloc[row])[:60]
            raise InputError(
                f"{self.source}, {place}{others}: {value!r} in column {name!r} {reason}."
            )

    def _cleaned(self, column: pd.Series) -> pd.Series:
        texts = column.astype(str).where(column.notna()).str.strip()
        markers = self.settings.markers
        short = texts[texts.str.len() <= max(map(len, markers))]
        absent = short.index[short.str.lower().isin(markers)]
        return texts.mask(texts.index.isin(absent)) if len(absent) else texts

    def _read_numbers(self, name: str) -> Array:
        if (plain := numbers.read_plain(self.raw[name], self.settings.decimal)) is not None:
            if plain[1] == "," and not self.settings.decimal:
                self.note("decimal commas")
            return plain[0]
        texts = self.text(name)
        gaps = texts.str.fullmatch(numbers.GAP.pattern).to_numpy(bool, na_value=False)
        if gaps.any():
            self.note(f"{texts[gaps].iloc[0]!r} among numbers is missing")
        known = texts.notna().to_numpy() & ~gaps
        texts = numbers.tidy(texts[known])
        mark = self.settings.decimal or numbers.mark_shown(texts) or self._mark_for(name, texts)
        bad = np.zeros(len(known), bool)
        bad[known] = ~numbers.readable(texts, mark)
        self.refuse_rows(
            name,
            bad,
            "is not a number like the others. Mend it or, if it marks a gap, give it to --missing",
        )
        if mark == "," and not self.settings.decimal:
            self.note("decimal commas")
        values = np.full(len(known), np.nan)
        values[known] = numbers.to_floats(texts, mark)
        return values

    def _mark_for(self, name: str, texts: pd.Series) -> str:
        """The decimal mark for a column whose every value, like 1,234, can be read both ways."""
        doubtful = texts[texts.str.contains("[.,]") & numbers.readable(texts, ".")]
        if doubtful.empty:
            return "."
        if self._mark_elsewhere is not None:
            return self._mark_elsewhere
        mixed = texts.str.fullmatch(r"[1-9]\d\d").any()  # 987 beside 1.234 suggests thousands.
        if self._point_is_decimal and not mixed and not doubtful.str.contains(",").any():
            return "."
        raise InputError(
            f"In column {name!r} of {self.source}, {doubtful.iloc[0]!r} could have a decimal mark "
            "or a thousands separator. Name the decimal mark with --decimal . or --decimal ,"
        )

    @cached_property
    def _mark_elsewhere(self) -> str | None:
        """The decimal mark that the first column of numbers to show one has."""
        for sample in (self.sample(n) for n in self.names[:200] if self.shape_of(n) == "number"):
            whole = sample.dtype.kind == "f" and not (sample % 1).any()  # Its ".0" is our own.
            if not whole and (shown := numbers.mark_shown(sample.astype(str))):
                return shown
        return None

    def _drop_empty_rows(self, lines: Array) -> None:
        """Among dated rows an empty one says nothing. Without times it may be a missing value."""
        empty = np.ones(len(self.raw), bool)
        for name in self.names:
            column = self.raw[name] if empty.all() else self.raw[name][empty]
            blank = (
                column.isna()
                if column.dtype.kind in "fiubMm"
                else column.isna() | (column.astype(str).str.strip() == "")
            )
            empty[empty] = blank.to_numpy(bool)
            if not empty.any():
                return
        count = f"{empty.sum():,} empty row{'s' * int(empty.sum() > 1)}"
        if len(self.names) == 1:
            self.note(f"{count} taken as missing values")
            return
        self.raw, self._lines = self.raw[~empty].reset_index(drop=True), lines[~empty]
        self._kept = np.flatnonzero(~empty)
        self.note(f"skipped {count}")


def as_seen(name: object) -> str:
    """One spelling for names that look the same, such as an accent as one character or two."""
    return unicodedata.normalize("NFKC", str(name))


def name_key(name: str) -> str:
    return re.sub(r"[\s_.:-]+", "", as_seen(name).casefold())
