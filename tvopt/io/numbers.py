"""Numbers as people write them: decimal commas, thousands separators and missing markers."""

import re
import unicodedata

import numpy as np
import pandas as pd

from tvopt.arrays import Array

_SPACES = (
    "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}]"
)
_MINUS = "[\N{MINUS SIGN}\N{EN DASH}]"
_CURRENCY = "[$\N{EURO SIGN}\N{POUND SIGN}\N{YEN SIGN}]"


def _pattern(decimal: str) -> str:
    point, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{2}})*(?:{other}\d{{3}})+|(?:{_SPACES}\d{{3}})+)"
    digits = rf"(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+"
    return rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|(?i:inf(?:inity)?))"


CODE = re.compile(r"0\d+|\d{16,}")
"""Digits that a float would not keep: an identifier, more than a number."""

GAP = re.compile(r"MM?|\*+|(?i:n\.?d\.?|no ?data)")
"""Marks a missing value among numbers, though elsewhere it could be a word."""

PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_TIDYING = (
    (_MINUS, "-"),
    (rf"^'|^=|\"|{_CURRENCY}\s?|\s?{_CURRENCY}|\s?%$", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
)
_NO_THOUSANDS = re.compile(r"(?m)[.,](\d{1,2}|\d{4,})([eE]|$)|^[-+]?(0|\d{4,})[.,]")
_ANY = re.compile("|".join(PATTERNS.values()))


def looks_like_number(text: str) -> bool:
    if len(text) > 400:
        return False
    if _ANY.fullmatch(text):
        return True
    text = unicodedata.normalize("NFKC", text)
    for pattern, replacement in _TIDYING:
        text = re.sub(pattern, replacement, text)
    return bool(_ANY.fullmatch(text))


def read_plain(column: pd.Series, decimal: str | None) -> tuple[Array, str] | None:
    """The floats and their decimal mark, quickly, if the cells are blank or bare and clear."""
    text = "\n".join(map(str, column.to_numpy(object, na_value="")))
    mark = "".join(mark for mark in ".," if mark in text)
    if len(mark) > 1 or (mark and mark != (decimal or mark)) or re.search(r"[^-+0-9.,eE\n]", text):
        return None
    if mark and not decimal and not _NO_THOUSANDS.search(text):
        return None
    try:
        values = np.array([cell or "nan" for cell in text.replace(",", ".").split("\n")], float)
    except ValueError:
        return None
    return (values, mark) if len(values) == len(column) else None


def tidy(texts: pd.Series) -> pd.Series:
    """Without currency and percent signs, and with every kind of minus as a leading hyphen."""
    if texts.str.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?").all():
        return texts
    texts = texts.str.normalize("NFKC")
    for pattern, replacement in _TIDYING:
        texts = texts.str.replace(pattern, replacement, regex=True)
    return texts


def readable(texts: pd.Series, mark: str) -> Array:
    """Which texts are numbers if `mark` is the decimal mark."""
    return texts.str.fullmatch(f"(?:{PATTERNS[mark]})").to_numpy(bool, na_value=False)


def mark_shown(texts: pd.Series) -> str | None:
    """The decimal mark, if some of the texts are numbers only with that one."""
    texts = tidy(texts.dropna().str.strip())
    point, comma = readable(texts, "."), readable(texts, ",")
    votes = int((point & ~comma).sum()) - int((comma & ~point).sum())
    return None if not votes else "." if votes > 0 else ","


def to_floats(texts: pd.Series, mark: str) -> Array:
    """Convert texts that are all `readable`."""
    separators = _SPACES[:-1] + (",]" if mark == "." else ".]")
    plain = texts.str.replace(separators, "", regex=True).str.replace(",", ".", regex=False)
    return np.asarray(plain.to_numpy(object), float)
