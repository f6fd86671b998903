"""The graph of a panel: one for all steps or one for each, and the nodes that it determines."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from tvopt.errors import InputError
from tvopt.problems.common.graphs import Graph, GraphFamily, read_fixed_graph
from tvopt.problems.graph_regression.data import NodePanel


def read_graph(adjacency: Any, data: NodePanel, differences: bool) -> Graph:
    """The graph on the columns of the response, in their order."""
    if isinstance(adjacency, GraphFamily):
        raise InputError(
            '`adjacency` has decay="auto", which belongs to `fit`. Give `decay` as a number.'
        )
    listed = isinstance(adjacency, list | tuple) and len(adjacency)
    changes = np.ndim(adjacency[0]) == 2 or isinstance(adjacency[0], Graph) if listed else False
    if changes or getattr(adjacency, "ndim", 2) == 3:
        graph = _in_sequence([read_fixed_graph(each, data.nodes) for each in adjacency])
    else:
        graph = read_fixed_graph(adjacency, data.nodes)
    if graph.weights.ndim == 2 and len(graph.weights) != (needed := len(data.y) - differences):
        each = "change from one step to the next" if differences else "step"
        raise InputError(
            f"`adjacency` holds {len(graph.weights):,} graphs. Give one graph, or {needed:,}: one "
            f"for each {each}."
        )
    return graph


def check_determined(data: NodePanel, graph: Graph | None, needs_level: bool) -> None:
    """Refuse a node with no response of its own, unless the graph ties it to one that has."""
    seen = data.observed.any(axis=0)
    if seen.all():
        return
    remedy = "Set `smooth` above 0 so that it borrows from its neighbours"
    if needs_level:
        remedy = "A penalty on differences cannot set its intercept. Penalise the levels"
    elif graph is not None:
        usable = data.covariates.known.sum(axis=0)[graph.ends].all(axis=1)
        links = replace(graph, weights=graph.weights * usable).to_sparse()
        _, component = connected_components(links > 0, directed=False)
        seen = np.isin(component, component[seen])
        remedy = "Give it features and an edge to a node that has responses"
    if not seen.all():
        raise InputError(
            f"Nothing determines node {str(data.nodes[np.argmin(seen)])!r}: it has no response, "
            f"with all its features, in the {len(data.y):,} steps that are fitted. {remedy}, or "
            "drop it."
        )


def _in_sequence(graphs: list[Graph]) -> Graph:
    """One graph on every edge that occurs, with a row of weights for each step."""
    nodes = graphs[0].nodes
    keys = [graph.ends @ [len(nodes), 1] for graph in graphs]
    union = np.unique(np.concatenate(keys))
    weights = np.zeros((len(graphs), len(union)))
    for row, key, graph in zip(weights, keys, graphs):
        row[np.searchsorted(union, key)] = graph.weights
    return Graph(nodes, np.column_stack(np.divmod(union, len(nodes))), weights)
