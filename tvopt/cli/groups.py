"""--by and --select: the parts of a table or a cube, and their results put together again."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, unknown_name
from tvopt.io.atomic import PathLike
from tvopt.io.cells import as_seen
from tvopt.io.table import Table


@dataclass(frozen=True, eq=False)
class Group:
    labels: dict[str, str]
    """The value of each column or axis that --by names."""

    content: Any
    rows: Array | None = None
    """In a table, which rows these are."""

    def __str__(self) -> str:
        return ", ".join(f"{name} {label}" for name, label in self.labels.items())


def selected(content: Any, choice: str) -> tuple[Any, str]:
    """The rows or the slice for NAME=VALUE, and the name as the file has it."""
    name, equals, value = (part.strip() for part in choice.partition("="))
    if not equals:
        raise InputError(f"--select takes NAME=VALUE, such as site=north, not {choice!r}.")
    in_table = isinstance(content, Table)
    name = content.find(name) if in_table else _axis(content, name)
    labels = content.labels(name).fillna("") if in_table else pd.Series(_labels(content, name))
    found = labels.map(as_seen) == as_seen(value)
    if not found.any():
        numbers = pd.to_numeric(labels, errors="coerce") == pd.to_numeric(value, errors="coerce")
        found = numbers | (labels.str.casefold() == value.casefold())
    if not len(rows := np.flatnonzero(found)):
        raise unknown_name(name, value, labels.unique())
    return content.part(rows) if in_table else content.isel({name: rows[0]}), name


def groups_of(content: Any, by: str) -> list[Group]:
    if not isinstance(content, Table):
        axis = _axis(content, by)
        labels = enumerate(_labels(content, axis))
        return [Group({axis: label}, content.isel({axis: k})) for k, label in labels]
    names = content.find_all(by)
    keys = pd.DataFrame({name: content.labels(name) for name in names})
    if blank := int(keys.isna().any(axis=1).sum()):
        content.note(f"{blank:,} rows have no {by}; they stay in the output, without a result")
    numbered = keys.groupby(names, sort=False).ngroup().fillna(-1).astype(int)
    members = [rows for k, rows in sorted(numbered.groupby(numbered).indices.items()) if k >= 0]
    if not members or max(map(len, members)) < 2:
        raise InputError(f"No two rows of {content.source} share a {by}. Choose another --by.")
    return [Group(keys.iloc[rows[0]].to_dict(), content.part(rows), rows) for rows in members]


def _axis(dataset: Any, name: str) -> str:
    if name not in dataset.dims:
        raise unknown_name("dimension", name, map(str, dataset.dims))
    return name


def _labels(dataset: Any, axis: str) -> list[str]:
    def spelled(label: Any) -> str:
        if isinstance(label, bytes):
            return label.decode(errors="replace")
        return f"{label:g}" if isinstance(label, float | np.floating) else str(label)

    return list(map(spelled, dataset[axis].values))


def file_tags(groups: Sequence[Group]) -> Iterator[str]:
    """A word for each group's files, which no file system confuses with another's."""
    taken: set[str] = set()
    for group in groups:
        tag = re.sub(r"[^\w.-]+", "_", "_".join(group.labels.values()))[:50]
        while tag.casefold() in taken:
            tag += f"_{len(taken) + 1}"
        taken.add(tag.casefold())
        yield tag


def tagged(path: PathLike, tag: str) -> str:
    """fit.png as fit_north.png."""
    if str(path) == "-":
        return "-"
    name = re.sub(
        r"(?i)(\.[^.]*(\.gz)?)?$", lambda end: f"_{tag}{end[0]}", Path(path).name, count=1
    )
    return str(Path(path).with_name(name))


def stacked(parts: Sequence[tuple[Group, Any]], whole: Any) -> Any:
    """Results that are not beside a table's rows, one group after another."""
    if isinstance(parts[0][1], pd.DataFrame):
        frames = [
            pd.concat([pd.DataFrame(group.labels, frame.index), frame], axis=1)
            for group, frame in parts
        ]
        return pd.concat([f.loc[:, ~f.columns.duplicated()] for f in frames], ignore_index=True)
    import xarray as xr

    (axis,) = parts[0][0].labels
    joined = xr.concat(
        [part for _, part in parts],
        axis,
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
    )
    axes = max((variable.dims for variable in whole.data_vars.values()), key=len)
    return joined.transpose(*(dim for dim in axes if dim in joined.dims), ...)
