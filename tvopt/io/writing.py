"""Write results atomically, in the format that the name asks for."""

import os
import re
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvopt.errors import InputError, optional_module
from tvopt.io.atomic import PathLike, check_writable, replacing
from tvopt.io.numbers import looks_like_number

TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".npy")
CUBES = (".nc", ".zarr")
_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow", ".nc": "xarray", ".zarr": "zarr"}
SHEET_ROWS = 1_048_575


def format_of(path: PathLike) -> str:
    if str(path) == "-":
        return ".csv"
    suffix = Path(re.sub(r"(?i)(\.[ct]sv)\.gz$", r"\1", str(path))).suffix.casefold()
    if suffix not in (*TABLES, *CUBES):
        raise InputError(
            f"Cannot tell the format of {path}. End it in one of {', '.join(TABLES + CUBES)}."
        )
    if suffix in _LIBRARIES:
        optional_module(
            _LIBRARIES[suffix], "xarray" if suffix in CUBES else "tables", f"Writing {suffix}"
        )
    return suffix


def check_apart(target: PathLike, others: Iterable[PathLike]) -> None:
    """Refuse to write where an input or another output is, by any link or inside a store."""
    check_writable(target)
    ours = Path(target).resolve()
    for other in others:
        theirs = Path(other).resolve()
        linked = ours.exists() and theirs.exists() and os.path.samefile(ours, theirs)
        if linked or ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
            raise InputError(f"Writing {target} would overwrite {other}. Choose another name.")


def write(result: Any, path: PathLike) -> None:
    """Write a DataFrame, without its index, or an xarray Dataset."""
    suffix, is_table = format_of(path), isinstance(result, pd.DataFrame)
    if suffix in CUBES and is_table:
        result = _as_dataset(result)
    elif suffix not in (*CUBES, ".npy") and not is_table:
        result = _as_table(result, path)
    if str(path) == "-":
        _as_text(result).to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with replacing(path) as draft:
        if suffix == ".nc":
            result.to_netcdf(draft)
        elif suffix == ".zarr":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="zarr")  # On its own format's future.
                result.drop_encoding().to_zarr(draft, consolidated=False)
        elif suffix == ".parquet":
            result.to_parquet(draft, index=False)
        elif suffix == ".xlsx":
            _write_workbook(result, draft)
        elif suffix == ".npy":
            with draft.open("wb") as stream:
                np.save(stream, _as_array(result))
        else:
            _as_text(result).to_csv(draft, index=False, sep="\t" if suffix == ".tsv" else ",")


def is_text(path: PathLike) -> bool:
    return format_of(path) in (".csv", ".tsv", ".txt")


def _as_dataset(frame: pd.DataFrame) -> Any:
    """Along the one column of dates, if there is one. NetCDF has no zones, so dates are in UTC."""
    frame = frame.rename(columns=lambda name: str(name).replace("/", "_")).rename_axis("row")
    for name in frame.select_dtypes("datetimetz"):
        frame[name] = frame[name].dt.tz_convert(None)
    dates = list(frame.select_dtypes("datetime"))
    return (frame.set_index(dates) if len(dates) == 1 else frame).to_xarray()


def _as_array(result: Any) -> np.ndarray:
    """A table's columns of numbers, or a cube's full-sized results, along the last axis."""
    if isinstance(result, pd.DataFrame):
        return result.select_dtypes(["number", "bool"]).to_numpy(float)
    largest = max(result.data_vars.values(), key=lambda variable: variable.size)
    return np.stack([v for v in result.data_vars.values() if v.dims == largest.dims], axis=-1)


def _as_table(dataset: Any, path: PathLike) -> pd.DataFrame:
    largest = max(dataset.data_vars.values(), key=lambda variable: variable.size)
    if not set(dataset.dims) <= set(largest.dims):
        raise InputError(
            f"The results have different axes, so {path} cannot hold them. Write .nc or .zarr."
        )
    return dataset.to_dataframe(largest.dims).reset_index()


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""

    def guarded(text: Any) -> Any:
        risky = isinstance(text, str) and text.lstrip(" ").startswith(
            ("=", "+", "-", "@", "\t", "\r")
        )
        harmless = risky and (not text.strip("-") or (looks_like_number(text) and "=" not in text))
        return f"'{text}" if risky and not harmless else text

    frame = frame.rename(columns=guarded)
    for k, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUT" and frame.iloc[:, k].astype(str).str.match(r" *[-=+@\t\r]").any():
            frame.isetitem(k, frame.iloc[:, k].astype(object).map(guarded))
    return frame


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) > SHEET_ROWS:
        raise InputError(
            f"A sheet holds {SHEET_ROWS:,} rows, not {len(frame):,}. Write .csv or .parquet."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if getattr(value, "tzinfo", None) is not None:
            value = value.isoformat()  # A workbook has no time zones.
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", value))
        text.data_type = "s"  # Never a formula.
        return text

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(path)
