"""Read a wide or a long table as a panel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.cli.run import Run
from tvopt.errors import InputError
from tvopt.io.long_tables import series_keys
from tvopt.times.spacing import lay_out


@dataclass(frozen=True, eq=False)
class NodeTable:
    y: pd.DataFrame
    column: Callable[[str], Array]
    """Another column of the file as steps by nodes, or as one column if all nodes share it."""

    results: Callable[[Array], Any]
    """From the fitted means to what `Run.finish` writes."""


def read_layout(run: Run, column: str | None, node: str | None, others: list[str]) -> NodeTable:
    """`others` name the columns that are not responses."""
    if run.is_cube:
        return _gridded(run, column)
    table = run.table
    taken = [table.find(name) for name in others]
    if node is None and table.times is not None and table.times.has_duplicates:
        texts = [n for n in table.names if table.shape_of(n) == "text"]
        texts = [n for n in texts if n not in table.time_columns]
        if len(texts := texts if len(texts) == 1 else series_keys(table, taken)) == 1:
            node = texts[0]
            table.note(f"a long table, with the nodes in the column {node!r}")
        elif run.resample is None:
            raise InputError(
                f"Times repeat in {table.source}. If it has a row for each time and node, name the "
                "nodes' column with --node; otherwise average the repeats with --resample."
            )
    if node is not None:
        return _long(run, table.find(node), column, taken)
    empty = [name for name in table.names if table.shape_of(name) == "empty"]
    usable = set(table.value_columns + empty) - set(taken)
    y = run.frame(column or [name for name in table.names if name in usable], even=True)
    return NodeTable(
        y,
        lambda name: run.frame([name], even=True).to_numpy(),
        lambda mean: {f"{name} fitted": values for name, values in zip(y.columns, mean.T)},
    )


def _gridded(run: Run, variable: str | None) -> NodeTable:
    cube = run.cube(variable)
    if cube.ndim != 2:
        raise InputError(f"{cube.name!r} must have a time and a node dimension, not {cube.dims}.")
    y = run.frame(cube.name, even=True)
    nodes = [dim for dim in cube.dims if dim != y.index.name][-1]

    def no_column(name: str) -> Array:
        raise InputError(f"Reading {name!r} as a column needs a table. Export {run.path} as CSV.")

    return NodeTable(y.set_axis(cube.get_index(nodes), axis=1), no_column, lambda m: {"fitted": m})


def _long(run: Run, node: str, value: str | None, taken: list[str]) -> NodeTable:
    table = run.table
    if table.times is None:
        raise InputError(f"A long table needs times. Name their column in {run.path} with --time.")
    if value is None:
        choices = [name for name in table.value_columns if name not in (node, *taken)]
        if len(choices) != 1:
            listed = ", ".join(map(repr, choices)) or "none holds numbers"
            raise InputError(f"Choose the responses of {table.source} with --column: {listed}.")
        value = choices[0]
        table.note(f"values from the column {value!r}")
    which, names = pd.factorize(table.labels(node))
    when, times = pd.factorize(table.times)
    table.refuse_rows(node, (which < 0) | (when < 0), "lacks its node or its time. Mend the row")
    if run.resample is None:
        repeated = pd.Index(when * len(names) + which).duplicated()
        table.refuse_rows(node, repeated, "repeats a node at one time. Average with --resample")

    spacing = lay_out(times.rename(table.times.name), True, run.resample, table.source, table.note)
    steps = spacing.places[when]

    def by_node(name: str) -> pd.DataFrame:
        means = pd.Series(table.numbers(name)).groupby([steps, which]).mean().unstack()
        return means.reindex(range(len(spacing.index)))

    def column(name: str) -> Array:
        values = by_node(name)
        low, high = values.min(axis=1), values.max(axis=1)
        return (low.to_frame() if low.equals(high) else values).to_numpy()

    y = pd.DataFrame(by_node(value).to_numpy(), spacing.index, names.rename(node))

    def results(mean: Array) -> Any:
        if not spacing.averaged:
            return {"fitted": mean[steps, which]}
        cells = pd.MultiIndex.from_product([y.index, y.columns])
        return pd.DataFrame({value: np.ravel(y), "fitted": mean.ravel()}, cells).reset_index()

    return NodeTable(y, column, results)
