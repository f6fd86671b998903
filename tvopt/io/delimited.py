"""Read delimited text. The dialect is found from its first lines, and pandas parses the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from itertools import takewhile

import numpy as np
import pandas as pd

from tvopt.errors import InputError
from tvopt.io.dates import looks_like_time
from tvopt.io.layout import HEAD, TAIL, Layout, find_layout
from tvopt.io.limits import check_limit, check_table_size
from tvopt.io.numbers import looks_like_number, mark_shown
from tvopt.io.settings import Settings
from tvopt.io.table import Table

NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
ALONE = "\x1f"  # The delimiter of a file with one column.
SAMPLE_BYTES = 1 << 22


def read_delimited(content: bytes, source: str, settings: Settings, notes: list[str]) -> Table:
    content = content.rstrip(b"\n")
    lines = (
        content[:SAMPLE_BYTES].decode(errors="ignore").split("\n", HEAD + (settings.header or 0))
    )
    lines = lines[:-1] if len(lines) > 1 and len(lines) <= content.count(b"\n") else lines
    delimiter = _delimiter(lines, settings)
    check_limit(
        source, "columns", max(line.count(delimiter) for line in lines) * (delimiter != " ")
    )
    if delimiter not in (",", ALONE):
        notes.append(f"{NAMES.get(delimiter, repr(delimiter))}-separated")
    rows = _split(lines, delimiter)
    layout = find_layout(rows, source, settings, notes)

    begin = 0
    for _ in range(layout.start):
        begin = content.find(b"\n", begin) + 1 or len(content)
    last = content[max(begin, len(content) - SAMPLE_BYTES) :].rsplit(b"\n", TAIL)[-TAIL:]
    footer = last[
        len(last) - layout.footer(_split([x.decode(errors="ignore") for x in last], delimiter)) :
    ]
    if written := sum(bool(line.strip(b' \t,;|"')) for line in footer):
        notes.append(f"skipped {written} line{'s' * (written > 1)} below the data")
    body = content[begin : len(content) - sum(len(line) + 1 for line in footer)]
    if not body.strip():
        raise InputError(f"{source} has no rows of data.")
    count = body.count(b"\n") + 1
    check_table_size(source, count, len(layout.names))

    sample = [text for row in rows[layout.start :] for text in row[:50]]
    shown = mark_shown(pd.Series(sample, dtype=str))
    plain = settings.decimal != "," and (delimiter == "," or "." in (shown, settings.decimal))
    frame = _parse(body + b"\n", source, delimiter, layout, plain)
    numbers = layout.start + 1 + np.arange(len(frame))
    if delimiter in ",;\t|" and b'"' not in body and len(layout.kinds) > 1:
        filled = count - body.count(b"\n\n")
        if body.count(delimiter.encode()) < (len(layout.kinds) - 1) * filled:
            notes.append("some lines have too few fields; their last columns count as missing")
    # With semicolons, a point may well separate thousands.
    return Table(frame, source, settings, notes, numbers, point_is_decimal=delimiter != ";")


def _parse(body: bytes, source: str, delimiter: str, layout: Layout, plain: bool) -> pd.DataFrame:
    """Columns of plain numbers come back as numbers, and all others as text."""
    as_text = {
        name: str
        for name, kind in zip(layout.names, layout.kinds)
        if not plain or kind in ("time", "text")
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=layout.names,
                index_col=False,
                dtype=as_text,
                keep_default_na=False,
                na_values={
                    name: [""] if name in as_text else ["", "NA", "NaN"] for name in layout.names
                },
                skip_blank_lines=False,
                skipinitialspace=delimiter != " ",
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        reason = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + layout.start), str(error))
        raise InputError(
            f"{source} is not one table ({reason.split('error: ')[-1].strip()}). Mend that line, "
            "or name the --delimiter or the --header line."
        ) from error


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    """A row for each line. A record that spans lines is followed by empty rows."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        for row in reader:
            rows += [row] + [[]] * (reader.line_num - len(rows) - 1)
    except csv.Error:
        return [line.split(delimiter) for line in lines]
    return rows


def _delimiter(lines: list[str], settings: Settings) -> str:
    if settings.delimiter is not None:
        named = {name: mark for mark, name in NAMES.items()} | {"\\t": "\t"}
        delimiter = named.get(settings.delimiter, settings.delimiter)
        if len(delimiter) != 1:
            raise InputError(
                f"--delimiter must be one character or one of {', '.join(NAMES.values())}."
            )
        return delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    used = [line.strip(" ") for line in lines if line.strip() and not line.startswith("#")][-100:]
    titles = list(takewhile(lambda line: not looks_like_number(line.strip('"')), lines))[-1:]
    numeric = [line for line in used if re.search(r"\d", line)] or used
    alone = [looks_like_number(x.strip('"')) or looks_like_time(x.strip('"')) for x in numeric]
    for mark in NAMES:
        counts = Counter(map(len, _split(numeric, mark)))
        if 2 * sum(n for fields, n in counts.items() if fields > 1) <= len(numeric):
            continue
        # 1,5 under a header of one field is a number, as is 1 500, and a date may hold either.
        headed = any(mark in line for line in titles)
        headless = looks_like_number(lines[0]) and settings.decimal != ","
        if (
            mark in ", "
            and 2 * sum(alone) > len(alone)
            and not (mark == "," and (headed or headless))
        ):
            continue
        return mark
    return ALONE
