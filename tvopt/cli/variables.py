"""Name a problem's variables, and write their values to a file."""

import json
from collections.abc import Mapping
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.cli.summaries import plain
from tvopt.errors import InputError
from tvopt.io import writing
from tvopt.io.atomic import replacing

WHOLE = (".npz", ".json")
MOST_SHOWN = 8


def named(problem: cp.Problem) -> dict[str, cp.Variable]:
    """The variables in the order in which they were made, each under a name of its own."""
    variables: dict[str, cp.Variable] = {}
    for variable in sorted(problem.variables(), key=lambda variable: variable.id):
        variables[_unused(variable.name(), variables)] = variable
    return variables


def values_of(variables: Mapping[str, cp.Variable]) -> dict[str, Array]:
    """Those that have one: an infeasible problem's have none."""
    values = {name: v.value for name, v in variables.items() if v.value is not None}
    return {k: v.toarray() if sp.issparse(v) else np.asarray(v) for k, v in values.items()}


def preview(values: Mapping[str, Array]) -> list[str]:
    """A line for each of the first variables, with its shape and first entries."""
    lines = []
    for name, value in islice(values.items(), MOST_SHOWN):
        shape = f" ({' x '.join(f'{n:,}' for n in value.shape)})" if value.ndim else ""
        entries = ", ".join(f"{entry:.6g}" for entry in value.flat[:MOST_SHOWN])
        lines.append(f"{name}{shape} = {entries}" + ", ..." * (value.size > MOST_SHOWN))
    more = len(values) - MOST_SHOWN
    return lines + [f"and {more:,} more variables"] * (more > 0)


def format_of(path: str) -> str:
    suffix = Path(path).suffix.casefold()
    known = (*WHOLE, *writing.TABLES, *writing.CUBES)
    if path != "-" and suffix not in (*known, ".gz"):
        raise InputError(f"Cannot tell the format of {path}. End it in one of {', '.join(known)}.")
    return suffix if suffix in WHOLE else writing.format_of(path)


def check_fits(variables: Mapping[str, cp.Variable], path: str) -> None:
    """Refuse a format that cannot hold these variables, before the solve."""
    suffix = format_of(path)
    if suffix == ".npy" and len(variables) > 1:
        fault = f"holds one array, and the problem has {len(variables):,} variables"
    elif suffix not in (".npy", ".npz") and any(v.is_complex() for v in variables.values()):
        fault = "cannot hold complex numbers"
    else:
        return
    raise InputError(f"{path} {fault}. Write .npz.")


def write(values: Mapping[str, Array], path: str) -> None:
    suffix = format_of(path)
    if suffix in writing.CUBES:
        writing.write(_as_dataset(values), path)
    elif suffix not in (*WHOLE, ".npy"):
        writing.write(_as_table(values), path)
    else:
        with replacing(path) as draft, draft.open("wb") as file:
            if suffix == ".json":
                file.write(json.dumps(plain({k: v.tolist() for k, v in values.items()})).encode())
            elif suffix == ".npy":
                np.save(file, next(iter(values.values())))
            else:
                _write_arrays(values, file)


def _write_arrays(values: Mapping[str, Array], file: Any) -> None:
    """As np.savez, which cannot take a variable with the name of one of its own parameters."""
    with ZipFile(file, "w") as archive:
        for name, value in values.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value)


def _as_table(values: Mapping[str, Array]) -> pd.DataFrame:
    """The first axis runs down the rows, and a shorter variable leaves its last rows empty."""
    columns: dict[str, pd.Series] = {}
    for name, value in values.items():
        rows = np.atleast_1d(value)
        for place in np.ndindex(rows.shape[1:]):
            label = "_".join([name, *map(str, place)])
            columns[_unused(label, columns)] = pd.Series(rows[:, *place])
    return pd.DataFrame(columns)


def _as_dataset(values: Mapping[str, Array]) -> Any:
    arrays: dict[str, Any] = {}
    for name, value in values.items():
        name = _unused(name.replace("/", "_"), arrays)
        arrays[name] = [f"{name}_axis{k}" for k in range(value.ndim)], value
    return import_module("xarray").Dataset(arrays)


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    """A name that is taken gets the number of its place among all."""
    while name in taken:
        name = f"{name}.{len(taken)}"
    return name
