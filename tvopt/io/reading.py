"""One way in for every file. Its kind is told by its first bytes, not by its name."""

import io
import sys
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvopt.errors import InputError
from tvopt.io import binary_tables, cubes
from tvopt.io.atomic import PathLike, is_zarr
from tvopt.io.cube_gaps import masked
from tvopt.io.cube_times import with_dates
from tvopt.io.delimited import read_delimited
from tvopt.io.limits import check_limit
from tvopt.io.settings import Settings
from tvopt.io.sideways import upright
from tvopt.io.table import Table
from tvopt.io.text import as_utf8, decompressed

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
NUMPY = b"\x93NUMPY"
# What the libraries raise on a damaged file.
DAMAGE = (OSError, ValueError, LookupError, EOFError, SyntaxError, RuntimeError, zlib.error)
DAMAGE += (zipfile.BadZipFile, tokenize.TokenError)  # type: ignore[assignment]


def read(
    path: PathLike,
    *,
    time: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dates: str | None = None,
    timezone: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    transpose: bool | None = None,
) -> Any:
    """Read a table as a DataFrame, or a cube as an xarray Dataset. "-" is standard input.

    The DataFrame has the file's rows in the file's order, the times as its index, and in
    `.attrs["notes"]` what was inferred. The arguments are the command line's options of the same
    names, and are needed only where the file is ambiguous; the error then names the one to give.
    """
    markers = [missing] if isinstance(missing, str | float | int) else missing
    spelling = (delimiter, decimal, encoding, dates, timezone, header, sheet, transpose)
    settings = Settings(time, tuple(map(str, markers)), *spelling)
    table = open_file(path, settings)
    if not isinstance(table, Table):
        return _as_dataset(table, str(path), settings)
    columns = {
        name: table.numbers(name)
        if table.shape_of(name) in ("number", "empty")
        else table.text(name).array
        for name in table.names
        if name not in table.time_columns
    }
    frame = pd.DataFrame(columns, table.times, copy=False)
    frame.attrs["notes"] = table.notes
    return frame


def _as_dataset(dataset: Any, source: str, settings: Settings) -> Any:
    notes: list[str] = []
    if settings.time != "none":
        dataset = with_dates(dataset, source, notes.append)
    for name, variable in dict(dataset.data_vars).items():
        if (valid := masked(variable, settings.numeric_markers, notes.append)) is not variable:
            dataset[name] = valid
    return dataset.assign_attrs({"notes": notes} if notes else {})


def open_file(path: PathLike, settings: Settings) -> Any:
    """A Table, or an xarray Dataset."""
    content = _open(path, settings)
    return upright(content) if isinstance(content, Table) else content


def _open(path: PathLike, settings: Settings) -> Any:
    file, source = Path(path), "standard input" if str(path) == "-" else str(path)
    try:
        if str(path) == "-":
            return _from_bytes(sys.stdin.buffer.read(), source, settings)
        if file.is_dir():
            if not is_zarr(file):
                raise InputError(f"{source} is a folder, and not a Zarr store. Give a file in it.")
            store = cubes.open_cube(file, settings.sheet)
            return _from_array(store, source, settings) if isinstance(store, np.ndarray) else store
        with file.open("rb") as stream:
            head = stream.read(8)
            if head.startswith(NETCDF):
                return cubes.open_cube(file, settings.sheet)
            if head.startswith(NUMPY) and file.is_file():
                return _from_array(np.load(file, mmap_mode="r"), source, settings)
            check_limit(source, "bytes of text", file.stat().st_size)
            content = file.read_bytes() if file.is_file() else head + stream.read()
            return _from_bytes(content, source, settings)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"There is no file {source}. Check its name and the folder you are in."
        ) from None
    except DAMAGE as error:
        reason = str(getattr(error, "strerror", None) or error).partition("\n")[0][:200]
        raise InputError(
            f"Cannot read {source}: {reason}. Check that it is whole, or export it again."
        ) from error


def _from_bytes(content: bytes, source: str, settings: Settings) -> Any:
    content, notes = decompressed(content, source), list[str]()
    if content.startswith(b"PK\x03\x04"):
        return binary_tables.read_workbook(content, source, settings, notes)
    if content.startswith(b"PAR1"):
        return binary_tables.read_parquet(content, source, settings, notes)
    if content.startswith(NUMPY):
        return _from_array(np.load(io.BytesIO(content)), source, settings)
    if content.startswith(NETCDF):
        raise InputError(f"{source} is NetCDF, which must be an uncompressed file. Give its path.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    return read_delimited(
        as_utf8(content, source, settings.encoding, notes), source, settings, notes
    )


def _from_array(array: np.ndarray, source: str, settings: Settings) -> Any:
    if array.ndim > 2:
        return cubes.array_cube(array, source)
    return binary_tables.array_table(array, source, settings, [])
