"""A generalised linear model at many places, which borrow from their neighbours on a graph."""

from tvopt.problems.graph_regression.builder import build
from tvopt.problems.graph_regression.features import calendar, lagged, split, standardize
from tvopt.problems.graph_regression.fitting import fit
from tvopt.problems.graph_regression.graphs import (
    correlation_graph,
    distance_graph,
    edge_graph,
    nearest_graph,
)
from tvopt.problems.graph_regression.result import GraphRegressionFit
from tvopt.problems.graph_regression.simulation import simulate

__all__ = [
    "GraphRegressionFit",
    "build",
    "calendar",
    "correlation_graph",
    "distance_graph",
    "edge_graph",
    "fit",
    "lagged",
    "nearest_graph",
    "simulate",
    "split",
    "standardize",
]
