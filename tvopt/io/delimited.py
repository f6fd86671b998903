"""Read delimited text. The dialect is found from its first lines, and pandas parses the rest."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from functools import partial
from itertools import compress, takewhile

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.io.dates import looks_like_time
from tvopt.io.layout import HEAD, TAIL, TextLayout, find_layout
from tvopt.io.limits import LIMITS, check_limit, check_table_size
from tvopt.io.lines import COMMENT, is_comment
from tvopt.io.numbers import CODE, looks_like_number, mark_shown
from tvopt.io.settings import Settings
from tvopt.io.table import Table

NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
ALONE = "\x1f"  # The delimiter of a file with one column.
SAMPLE_BYTES = 1 << 22
SAMPLE_LINE = 2000  # Characters of a line that show its delimiter.
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


def read_delimited(content: bytes, source: str, settings: Settings, notes: list[str]) -> Table:
    end = len(content) - (len(tail := content[-SAMPLE_BYTES:]) - len(tail.rstrip(b"\n")))
    head = content[: min(end, SAMPLE_BYTES)].decode(errors="ignore")
    comments = re.match(r"(?:[#%].*\n|\n)*", head)
    preamble = max(settings.header or 0, comments[0].count("\n") if comments else 0)
    lines = head.split("\n", HEAD + preamble)
    if len(lines) > 1 and ("\n" in lines[-1] or end > SAMPLE_BYTES):
        lines.pop()
    delimiter = _delimiter([line[:SAMPLE_LINE] for line in lines], settings)
    longest = max(lines, key=len)
    fields = len(longest.split()) if delimiter == " " else longest.count(delimiter) + 1
    check_limit(source, "columns", fields)
    if delimiter not in (",", ALONE):
        notes.append(f"{NAMES.get(delimiter, repr(delimiter))}-separated")
    rows = _split(lines, delimiter)
    layout = find_layout(rows, source, settings, notes, spaced=delimiter == " ")

    begin = 0
    for _ in range(layout.start):
        begin = content.find(b"\n", begin) + 1 or end
    last = content[max(begin, end - SAMPLE_BYTES) : end].rsplit(b"\n", TAIL)[-TAIL:]
    last_rows = _split([line.decode(errors="ignore") for line in last], delimiter)
    footer = last[len(last) - layout.footer(last_rows, notes) :]
    body = content[begin : end - sum(len(line) + 1 for line in footer) + 1]
    if not body or body.isspace():
        raise InputError(f"{source} has no rows of data.")
    # Each pass over a long file costs a tenth of parsing it, so they are made only on a hint.
    if len(body) > min(LIMITS["rows"], LIMITS["table cells"] // 2):
        check_table_size(source, body.count(b"\n"), len(layout.names))
    header = None if layout.header is None else lines[layout.header].strip().encode()
    body, kept, seams = _without_interruptions(body, header, layout, delimiter, notes)

    parse = partial(
        _parse, body, source, delimiter, layout, _as_text(rows, layout, delimiter, settings)
    )
    dated = [] if settings.dates else _plain_dates(rows, layout)
    frame = parse(dated)
    if any(frame[name].dtype.kind != "M" for name in dated):
        frame = parse([])
    check_table_size(source, *frame.shape)
    if b'"' in body:
        _refuse_swallowed_rows(frame, source, delimiter)
    elif frame.iloc[:, len(layout.columns.kinds) - 1].hasnans:
        _check_short_lines(body, source, delimiter, len(layout.columns.kinds), notes)
    numbers = layout.start + 1 + (np.arange(len(frame)) if kept is None else kept[: len(frame)])
    # With semicolons, a point may well separate thousands.
    point = delimiter != ";"
    table = Table(frame, source, settings, notes, numbers, point, lambda: parse([]), layout.remarks)
    table.seams = seams
    return table


def _without_interruptions(
    body: bytes, header: bytes | None, layout: TextLayout, delimiter: str, notes: list[str]
) -> tuple[bytes, Array | None, list[str] | None]:
    """Drop comments, and the top of each further file that was joined on.

    Also returns the lines that stay, and `Cells.seams`.
    """
    again = header is not None and header in body
    if not again and not any(mark in body for mark in (b"\n#", b"\n% ", b"\n// ")):
        return body, None, None
    lines = body.split(b"\n")

    def rows(start: int, stop: int) -> list[list[str]]:
        return _split([x.decode(errors="ignore") for x in lines[max(start, 0) : stop]], delimiter)

    keep, joins, titles = np.ones(len(lines), bool), 0, list[str]()
    for at, line in enumerate(lines):
        if again and line.removeprefix(codecs.BOM_UTF8).strip() == header:
            back, ahead = layout.seam(rows(at - layout.start - 3, at), rows(at + 1, at + 5))
            keep[at - back : at + 1 + ahead], joins = False, joins + 1
            titles += (" ".join(" ".join(row).split()) for row in rows(at - back, at))
        elif line[:1] in (b"#", b"%", b"/") and layout.columns.is_remark(rows(at, at + 1)[0]):
            keep[at] = False
    if not keep.all():
        cause = f"where the header comes again, {joins:,} in all" if joins else "of comments"
        notes.append(f"skipped {np.sum(~keep):,} line{'s' * int(np.sum(~keep) > 1)} {cause}")
    seams = [title for title in titles if title and title not in layout.remarks] if joins else None
    return b"\n".join(compress(lines, keep)), np.flatnonzero(keep), seams


def _check_short_lines(
    body: bytes, source: str, delimiter: str, width: int, notes: list[str]
) -> None:
    filled = sum(1 for _ in re.finditer(rb"[^\n]+", body))
    if delimiter == " " and len(body.split()) < width * filled:
        raise InputError(
            f"Some lines of {source} have fewer fields than others, and spaces do not show "
            "which is missing. Put NA in the gaps, or export it with commas."
        )
    if delimiter != " " and body.count(delimiter.encode()) < (width - 1) * filled:
        notes.append("some lines have too few fields; their last columns count as missing")


def _plain_dates(rows: list[list[str]], layout: TextLayout) -> list[str]:
    """The columns of ISO dates without a zone, which pandas parses fastest while it reads."""
    data = rows[layout.start :]
    return [
        name
        for j, (name, kind) in enumerate(zip(layout.names, layout.columns.kinds))
        if kind == "time" and all(j < len(row) and ISO.fullmatch(row[j]) for row in data)
    ]


def _as_text(
    rows: list[list[str]], layout: TextLayout, delimiter: str, settings: Settings
) -> list[str]:
    """The columns that pandas must not take for plain numbers."""
    data = [row for row in rows[layout.start :] if not is_comment(row)]
    shown = mark_shown(pd.Series([text for row in data for text in row[:50]], dtype=str))
    plain = settings.decimal != "," and (delimiter == "," or "." in (shown, settings.decimal))
    data = data[: max(200_000 // len(layout.names), 2)]
    if not plain or "%" in (settings.dates or ""):
        return layout.names
    return [
        name
        for j, (name, kind) in enumerate(zip(layout.names, layout.columns.kinds))
        if kind in ("time", "text") or any(CODE.fullmatch(row[j]) for row in data if j < len(row))
    ]


def _refuse_swallowed_rows(frame: pd.DataFrame, source: str, delimiter: str) -> None:
    """A quoted field may span lines, but one that holds a whole row began with a stray quote."""
    for _, column in frame.select_dtypes(exclude="number").items():
        for text in column[column.astype(str).str.contains("\n")]:
            lines = _split(text.split("\n")[1:], delimiter)
            if any(len(row) == frame.shape[1] > 1 and re.match(r"\d", row[0]) for row in lines):
                raise InputError(
                    f"A stray quote in {source} swallows {text.splitlines()[1]!r}. Remove it."
                )


def _parse(
    body: bytes, source: str, delimiter: str, layout: TextLayout, texts: list[str], dated: list[str]
) -> pd.DataFrame:
    """Columns of plain numbers come back as numbers, and all others as text."""
    as_text = {name: str for name in texts if name not in dated}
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
                parse_dates=dated,
                date_format="ISO8601",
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
    lines = [x.replace('"', "") if x[:1] == "#" and x.count('"') % 2 else x for x in lines]
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        for row in reader:
            if delimiter == " " and len(row) > 1 and COMMENT.fullmatch(row[0]):
                row = [f"{row[0]} {row[1]}", *row[2:]]  # The mark of a comment is no field.
            rows += [row] + [[]] * (reader.line_num - len(rows) - 1)
    except csv.Error:
        return [line.split(delimiter) for line in lines]
    return rows


def _delimiter(lines: list[str], settings: Settings) -> str:
    if settings.delimiter is not None:
        named = {name: mark for mark, name in NAMES.items()} | {"\\t": "\t"}
        delimiter = named.get(settings.delimiter, settings.delimiter)
        if len(delimiter) != 1 or delimiter in '\n\r"':
            raise InputError(
                f"--delimiter must be one character or one of {', '.join(NAMES.values())}."
            )
        return delimiter
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0]):
        return declared[1]
    used = [line.strip(" ") for line in lines if line.strip() and not is_comment([line])][-100:]
    titles = list(takewhile(lambda line: not looks_like_number(line.strip('"')), lines))[-1:]
    numeric = [line for line in used if re.search(r"\d", line)] or used
    closed = [line for line in numeric if line.count('"') % 2 == 0]  # Not half of a record.
    numeric = closed or numeric
    alone = [looks_like_number(x.strip('"')) or looks_like_time(x.strip('"')) for x in numeric]
    for mark in NAMES:
        counts = Counter(map(len, _split(numeric, mark)))
        if 2 * sum(n for fields, n in counts.items() if fields > 1) <= len(numeric):
            continue
        # 1,5 under a header of one field is a number, as is 1 500, and a date may hold either.
        fields = counts.most_common(1)[0][0]
        headed = any(len(row) == fields for row in _split(titles, mark))
        headless = mark == "," and looks_like_number(used[0]) and settings.decimal != ","
        if mark in ", " and 2 * sum(alone) > len(alone) and not (headed or headless):
            continue
        return mark
    return ALONE
