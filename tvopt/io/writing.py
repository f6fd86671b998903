"""Write results atomically, in the format that the name asks for."""

import io
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from tvopt.errors import InputError, optional_module, printable, warn
from tvopt.io.atomic import PathLike, check_writable, replacing
from tvopt.io.header import distinct
from tvopt.io.numbers import looks_like_number
from tvopt.runtime.workers import computed, reader, sees
from tvopt.times.moments import is_cftime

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
    if suffix in CUBES:
        result = _storable(result)
    if str(path) == "-":
        _print(_as_text(result))
        return
    with replacing(path) as draft:
        if suffix == ".nc":
            result.to_netcdf(draft)
        elif suffix == ".zarr":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="zarr")  # On its own format's future.
                _write_zarr(result, draft)
        elif suffix == ".parquet":
            _with_plain_dates(result).to_parquet(draft, index=False)
        elif suffix == ".xlsx":
            _write_workbook(result, draft)
        elif suffix == ".npy":
            with draft.open("wb") as stream:
                np.save(stream, _as_array(result))
        else:
            _as_text(result).to_csv(draft, index=False, sep="\t" if suffix == ".tsv" else ",")


def _write_zarr(dataset: Any, path: Path) -> None:
    """Results that are still unread are written by the cluster that is reading, if it can."""
    client, is_unread = reader(), any(v.chunks for v in dataset.data_vars.values())
    if client is not None and is_unread:
        with tempfile.NamedTemporaryFile(prefix="tvopt-") as probe:
            if sees(client, path.parent) and sees(client, Path(probe.name)):
                computed(client, dataset.to_zarr(path, consolidated=False, compute=False))
                return
        warn(
            f"The workers cannot see both {path.parent.parent} and TMPDIR, so this process writes "
            "the results."
        )
    dataset.to_zarr(path, consolidated=False)


def is_text(path: PathLike) -> bool:
    return format_of(path) in (".csv", ".tsv", ".txt")


def _print(frame: pd.DataFrame) -> None:
    """A pipe gets the same UTF-8 as a file, and a terminal nothing that would command it."""
    if sys.stdout.isatty():
        sys.stdout.write(printable(frame.to_csv(index=False, lineterminator="\n")))
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    frame.to_csv(sys.stdout, index=False, lineterminator="\n")


def _as_dataset(frame: pd.DataFrame) -> Any:
    """Along the one column of dates, if there is one. NetCDF has no zones, so dates are in UTC."""
    import xarray as xr

    columns = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        if column.dtype.kind in "OUT":
            logical = pd.api.types.infer_dtype(column) == "boolean"
            texts = column.astype(object).where(column.notna(), "").map(str)
            column = column.astype(float) if logical else texts
        columns[str(name)] = column.to_numpy(None if column.dtype.kind in "fiubMm" else object)
    dates = [name for name, values in columns.items() if values.dtype.kind == "M"]
    axis = dates[0] if len(dates) == 1 else distinct([*columns, "row"])[-1]
    variables = {name: (axis, values) for name, values in columns.items()}
    return xr.Dataset({axis: (axis, np.arange(len(frame)))} | variables, attrs=frame.attrs)


def _storable(dataset: Any) -> Any:
    """With names that NetCDF and Zarr allow, and of the input's encoding only that of its dates."""
    even = {
        name: variable.chunk(dict(zip(variable.dims, map(max, variable.chunks))))
        for name, variable in dataset.data_vars.variables.items()
        if variable.chunks
    }  # Zarr takes only chunks of one size.
    dataset = dataset.assign(even).copy()
    names = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
    allowed = [
        re.sub(
            r"^(__|[^\w])|[/\\\x00-\x1f\x7f]|^zarr\.", "_", normalize("NFC", str(name))[:60]
        ).strip()
        for name in names
    ]
    order = sorted(range(len(names)), key=lambda k: allowed[k] != names[k])  # Good names stay.
    renamed = {names[k]: new for k, new in zip(order, distinct([allowed[k] for k in order]))}
    for name, variable in dataset.variables.items():
        kept = ("units", "calendar") if variable.dtype.kind in "MO" else ()
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in kept}
        if "units" in variable.encoding:
            variable.encoding["dtype"] = "float64"  # Whole numbers would force finer units.
        if renamed[name] != name:
            variable.attrs = {"long_name": printable(str(name))} | variable.attrs
    return dataset.rename({old: new for old, new in renamed.items() if old != new})


def _as_array(result: Any) -> np.ndarray:
    """A table's columns of numbers, or a cube's full-sized results, along the last axis."""
    if isinstance(result, pd.DataFrame):
        return result.select_dtypes(["number", "bool"]).to_numpy(float)
    largest = max(result.data_vars.values(), key=lambda variable: variable.size)
    return np.stack([v for v in result.data_vars.values() if v.dims == largest.dims], axis=-1)


def _as_table(dataset: Any, path: PathLike) -> pd.DataFrame:
    largest = max(dataset.data_vars.values(), key=lambda variable: variable.size)
    spare = [name for name, c in dataset.coords.items() if not set(c.dims) <= set(largest.dims)]
    if any(not set(v.dims) <= set(largest.dims) for v in dataset.data_vars.values()):
        raise InputError(
            f"The results have different axes, so {path} cannot hold them. Write .nc or .zarr."
        )
    return dataset.drop_vars(spare).to_dataframe(largest.dims).reset_index()


def _with_plain_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Dates of a model's calendar as text, since Parquet knows only the real one."""
    return frame.astype(
        {name: str for name, column in frame.items() if is_cftime(pd.Index(column[:1]))}
    )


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
        value = str(value) if hasattr(value, "calendar") else value
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", value))
        text.data_type = "s"  # Never a formula.
        return text

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(path)
