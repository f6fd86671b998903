"""Tables that are not text: workbooks, Parquet files and NumPy arrays."""

import datetime as dt
import io
import zipfile
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from tvopt.errors import InputError, listed, optional_module, unknown_name
from tvopt.io.header import distinct
from tvopt.io.layout import HEAD, TAIL, find_layout
from tvopt.io.limits import check_limit, check_table_size
from tvopt.io.settings import Settings
from tvopt.io.table import Table
from tvopt.times import as_dates


def read_workbook(content: bytes, source: str, settings: Settings, notes: list[str]) -> Table:
    openpyxl = optional_module("openpyxl", "tables", "Reading a workbook")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{source} is a zip archive but not an xlsx workbook. Unpack it first."
            )
        check_limit(source, "bytes of text", sum(item.file_size for item in archive.infolist()))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    rows = _rows(_choose_sheet(book, source, settings, notes), source)
    layout = find_layout(rows[: HEAD + (settings.header or 0)], source, settings, notes)
    keep = np.arange(len(rows)) >= layout.start
    keep[len(rows) - layout.footer(rows[layout.start :][-TAIL:], notes) :] = False
    for at in np.flatnonzero(keep) if layout.header is not None else ():
        if rows[at] == rows[layout.header or 0]:
            back, ahead = layout.seam(rows[at - layout.start : at], rows[at + 1 : at + 5])
            keep[at - back : at + 1 + ahead] = False
            notes.append(f"skipped the header where it comes again, in row {at + 1}")
    cells = [row[: len(layout.names)] for row in compress(rows, keep)]
    frame = pd.DataFrame(cells, columns=layout.names, dtype=str)
    return Table(frame, source, settings, notes, np.flatnonzero(keep) + 1, remarks=layout.remarks)


def _choose_sheet(book: Any, source: str, settings: Settings, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if settings.sheet is not None:
        matches = [
            s for title, s in sheets.items() if title.casefold() == settings.sheet.casefold()
        ]
        if not matches:
            raise unknown_name("sheet", settings.sheet, sheets)
        return matches[0]

    def has_numbers(sheet: Any) -> bool:
        rows = sheet.iter_rows(max_row=HEAD, values_only=True)
        return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 1

    filled = [title for title, sheet in sheets.items() if has_numbers(sheet)] or list(sheets)[:1]
    if len(filled) > 1:
        raise InputError(
            f"{source} has data on the sheets {listed(filled)}. Choose one with --sheet."
        )
    if len(sheets) > 1:
        notes.append(f"read the sheet {filled[0]!r}")
    return sheets[filled[0]]


def _rows(sheet: Any, source: str) -> list[list[str]]:
    """Cells as text, so that numbers and dates that were typed as text read like the others."""
    sheet.reset_dimensions()  # Other programs often write them wrong.
    rows = [[_spell(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    check_table_size(source, len(rows), width)
    return [row + [""] * (width - len(row)) for row in rows]


def _spell(cell: Any) -> str:
    if isinstance(cell, dt.date | dt.time):
        return cell.isoformat()
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float) and cell % 1:
        # With no decimal mark, it reads the same whichever one the cells of text have.
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell)


def read_parquet(content: bytes, source: str, settings: Settings, notes: list[str]) -> Table:
    file = optional_module("pyarrow.parquet", "tables", "Reading Parquet").ParquetFile(
        io.BytesIO(content)
    )
    check_table_size(source, file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read().to_pandas(date_as_object=False)
    kept = any(frame.index.names) or not isinstance(frame.index, pd.RangeIndex)
    frame = frame.reset_index(drop=not kept, allow_duplicates=True)
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame]
    frame.columns = distinct(names)
    for name in frame:  # Periods, and dates that are categories or have pyarrow's types.
        if frame[name].dtype.kind not in "fiub":
            dated = as_dates(pd.Index(frame[name]))
            frame[name] = frame[name] if dated is None else dated
    return Table(frame, source, settings, notes)


def array_table(array: np.ndarray, source: str, settings: Settings, notes: list[str]) -> Table:
    array = np.atleast_1d(array)
    check_table_size(source, len(array), array.shape[1] if array.ndim > 1 else 1)
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    if array.dtype.names is None:
        frame.columns = [str(j + 1) for j in range(frame.shape[1])]
    return Table(frame, source, settings, notes)
