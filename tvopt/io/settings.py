"""What a user may tell the reader where a file does not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from tvopt.errors import InputError, unknown_name
from tvopt.io.numbers import PATTERNS

MISSING = (
    *("", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?"),
    *("na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "nat", "\\n"),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!"),
)


@dataclass(frozen=True)
class Settings:
    """Each is the command line's option of the same name. None leaves it to be inferred."""

    time: str | None = None
    missing: Sequence[str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None
    timezone: str | None = None
    header: int | None = None
    sheet: str | None = None
    transpose: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise unknown_name("--decimal", self.decimal, (".", ","))
        if self.header is not None and self.header < 0:
            raise InputError(f"--header takes a line's number, or 0 for none, not {self.header}.")
        orders = ("day-first", "month-first")
        if self.dates not in (None, *orders) and "%" not in str(self.dates):
            raise unknown_name("--dates", self.dates, (*orders, "a format such as %d.%m.%Y"))
        if "%" in (self.dates or ""):
            try:
                pd.to_datetime(["0"], format=self.dates, errors="coerce")
            except (ValueError, re.error) as error:
                raise InputError(f"--dates {self.dates} is not a format: {error}.") from error

    @property
    def numeric_markers(self) -> list[float]:
        texts = (str(marker).strip().replace(",", ".") for marker in self.missing)
        return [float(text) for text in texts if re.fullmatch(PATTERNS["."], text)]

    @property
    def markers(self) -> frozenset[str]:
        """Every spelling of a missing value, in lower case."""
        return frozenset((*MISSING, *(str(marker).strip().casefold() for marker in self.missing)))
