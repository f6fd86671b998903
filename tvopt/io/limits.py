"""Limits on what is read, far above real use, so that a wrong file is refused quickly."""

from tvopt.errors import InputError

LIMITS = {
    "rows": 200_000_000,
    "columns": 100_000,
    "table cells": 1_000_000_000,
    "cube cells": 100_000_000_000,
    "bytes of text": 4_000_000_000,
}


def check_limit(source: str, what: str, count: int) -> None:
    if count > LIMITS[what]:
        way_out = "Store it as NetCDF or Zarr" if "cube" not in what else "Select a part of it"
        raise InputError(
            f"{source} has more than the {LIMITS[what]:,} {what} that tvopt reads. {way_out}, or "
            "split it into several files."
        )


def check_table_size(source: str, rows: int, columns: int) -> None:
    for what, count in (("rows", rows), ("columns", columns), ("table cells", rows * columns)):
        check_limit(source, what, count)
