"""Read the files that describe a graph: its nodes' coordinates, or its edges."""

from pathlib import Path

import pandas as pd

from tvopt.cli.run import Run
from tvopt.errors import InputError
from tvopt.io.cells import as_seen
from tvopt.problems.graph_regression.graphs import LATITUDE, LONGITUDE


def read_coordinates(run: Run, path: Path, nodes: pd.Index) -> pd.DataFrame:
    """The latitude and longitude of each of `nodes`, from the column that names most of them."""
    table, wanted = run.side_table(path), nodes.map(as_seen)
    key = max(table.names, key=lambda name: wanted.isin(table.text(name).map(as_seen)).sum())
    columns = [next(filter(table.has, each), each[0]) for each in (LATITUDE, LONGITUDE)]
    places = pd.DataFrame(
        {"lat": table.numbers(columns[0]), "lon": table.numbers(columns[1])},
        table.text(key).map(as_seen),
    )
    spare = ~places.index.isin(wanted)
    if len(absent := wanted.difference(places.index)):
        hint = f" It has {places.index[spare][0]!r}, which the data do not." if spare.any() else ""
        raise InputError(f"{path} has no row for the node {absent[0]!r}.{hint}")
    if spare.any() and not run.is_cube:
        run.table.note(f"{spare.sum():,} of the nodes in {path} are not in the data")
    return places[~spare]


def read_edges(run: Run, path: Path) -> pd.DataFrame:
    """The columns source and target, or else the first two, and weight, or else the third."""
    table = run.side_table(path)
    if len(table.names) < 2:
        raise InputError(f"{path} needs the columns source and target, and may have weight.")
    named = table.has("source") and table.has("target")
    ends = [table.find("source"), table.find("target")] if named else table.names[:2]
    edges = pd.DataFrame({"source": table.text(ends[0]), "target": table.text(ends[1])})
    rest = [name for name in table.names if name not in ends]
    if table.has("weight"):
        return edges.assign(weight=table.numbers("weight"))
    if len(rest) == 1 and table.shape_of(rest[0]) == "number":
        if not run.is_cube:
            run.table.note(f"edge weights from the column {rest[0]!r} of {path}")
        return edges.assign(weight=table.numbers(rest[0]))
    return edges
