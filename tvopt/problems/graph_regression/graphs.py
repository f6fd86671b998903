"""Graphs from coordinates, from correlations and from a list of edges."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.graphs import Graph, GraphFamily
from tvopt.problems.common.inputs import check_choice, check_count, is_auto, read_array
from tvopt.problems.common.labels import or_numbered
from tvopt.problems.common.names import positions

LATITUDE, LONGITUDE = ("lat", "latitude"), ("lon", "lng", "long", "longitude")


def distance_graph(coordinates: Any, decay: float | str = "auto") -> Graph | GraphFamily:
    """Equation (17): weights exp(-decay d^2 / the sum of all d^2), d the great-circle distance.

    `coordinates` is a DataFrame of `lat` and `lon` in degrees, indexed by node, or an (N, 2) array
    in that order. A larger `decay` means a shorter reach; with "auto", `fit` chooses it.
    """
    points, nodes = _on_sphere(coordinates)
    squares = (2 * np.arcsin(np.minimum(cdist(points, points) / 2, 1))) ** 2
    return _with_decay(GraphFamily(nodes, squares / (squares.sum() or 1.0)), decay)


def correlation_graph(
    y: Any, decay: float | str = "auto", *, form: str = "similarity"
) -> Graph | GraphFamily:
    """Weights exp(-decay (1 - max(0, rho)^2)), rho the correlation of two columns of `y`.

    Pass only the training rows. `form="printed"` is equation (18) as the paper prints it,
    exp(-decay rho^2), which gives less weight to nodes that are better correlated.
    """
    check_choice(form, "form", ("similarity", "printed"))
    values, labels = read_array(y, "y", ndim=2)
    rho = np.nan_to_num(pd.DataFrame(values).corr().to_numpy())
    dissimilarity = rho**2 if form == "printed" else 1 - np.clip(rho, 0, 1) ** 2
    return _with_decay(GraphFamily(or_numbered(labels.index(1), len(rho)), dissimilarity), decay)


def nearest_graph(coordinates: Any, k: int = 4) -> Graph:
    """An edge of weight 1 from every node to each of its `k` nearest, by great-circle distance."""
    points, nodes = _on_sphere(coordinates)
    k = check_count(k, "k", 1, len(points) - 1)
    found = KDTree(points).query(points, k + 1)[1]
    # Among nodes at one place, a node need not come first in its own list.
    is_self = found == np.arange(len(points))[:, None]
    others = np.take_along_axis(found, np.argsort(is_self, axis=1, kind="stable")[:, :k], axis=1)
    pairs = np.column_stack([np.repeat(np.arange(len(points)), k), others.ravel()])
    ends = np.unique(np.sort(pairs, axis=1), axis=0)
    return Graph(nodes, ends, np.ones(len(ends)))


def edge_graph(edges: Any, *, nodes: Any = None) -> Graph:
    """The graph of rows (source, target) or (source, target, weight), with nodes by name.

    An edge may be listed in both directions. If the response has no column names, give them as
    `nodes`, or number the nodes from 0.
    """
    table = pd.DataFrame(edges)
    if table.shape[1] not in (2, 3) or table.iloc[:, :2].isna().any(axis=None):
        raise InputError(
            "`edges` must have a source and a target in every row, and may have a weight as its "
            f"third column. It has the columns {list(table.columns)}."
        )
    if (named := _column(table, ("weight",))) is not None:
        table = table[[*table.columns.drop(named), named]]
    weights = np.ones(len(table))
    if table.shape[1] == 3:
        weights, _ = read_array(table.iloc[:, 2], "edges", ndim=1, missing=False)
    names = [_spelled(name) for name in table.iloc[:, :2].to_numpy(object).ravel()]
    listed = pd.Index(list(dict.fromkeys(names)) if nodes is None else nodes)
    ends = np.sort(positions(names, listed, "node in `edges`").reshape(-1, 2), axis=1)

    distinct, first, same = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    for wrong, fault in (
        (weights < 0, "a negative weight. Weights are from 0 up"),
        (weights != weights[first][same], "two weights, so it is not symmetric. List it once"),
    ):
        if wrong.any():
            source, target = listed[ends[np.argmax(wrong)]]
            raise InputError(f"The edge between {source!r} and {target!r} has {fault}.")
    kept = distinct[:, 0] != distinct[:, 1]  # A loop adds nothing to the Laplacian.
    return Graph(listed, distinct[kept], weights[first][kept], partial=nodes is None)


def _spelled(name: Any) -> str:
    """A numeric array with weights turns node 7 into 7.0."""
    return str(int(name) if isinstance(name, float) and name.is_integer() else name)


def _with_decay(family: GraphFamily, decay: Any) -> Graph | GraphFamily:
    return family if is_auto(decay) else family.at(decay)


def _column(table: pd.DataFrame, spellings: tuple[str, ...]) -> Any:
    return next((c for c in table.columns if str(c).strip().casefold() in spellings), None)


def _on_sphere(coordinates: Any) -> tuple[Array, pd.Index]:
    """Unit vectors, and the names of the nodes."""
    nodes = None
    if isinstance(coordinates, pd.DataFrame):
        columns = [_column(coordinates, LATITUDE), _column(coordinates, LONGITUDE)]
        if None in columns:
            raise InputError(
                "`coordinates` needs the columns lat and lon, but has "
                f"{', '.join(map(str, coordinates.columns))}."
            )
        if (named := _column(coordinates, ("node",))) is not None:
            coordinates = coordinates.set_index(named)
        coordinates, nodes = coordinates[columns], coordinates.index
    degrees, _ = read_array(coordinates, "coordinates", ndim=2)
    if degrees.shape[1] != 2:
        raise InputError(f"`coordinates` must have shape (N, 2), not {degrees.shape}.")
    nodes = or_numbered(nodes, len(degrees))
    if (wrong := ~(np.abs(degrees) <= [90, 360]).all(axis=1)).any():
        at = np.argmax(wrong)
        raise InputError(
            f"`coordinates` of node {str(nodes[at])!r} are {degrees[at].tolist()}. Give its "
            "latitude and then its longitude, in degrees."
        )
    lat, lon = np.radians(degrees).T
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return points, nodes
