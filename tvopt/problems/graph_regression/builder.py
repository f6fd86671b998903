"""A generalised linear model at every node, smoothed over a graph.

Tayewo, Septier, Nevat and Peters (2023), equation (15).
"""

from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.problems.common.inputs import read_weight
from tvopt.problems.graph_regression.adjacency import check_determined, read_graph
from tvopt.problems.graph_regression.data import NodePanel, linear_predictor
from tvopt.problems.graph_regression.laplacians import roughness
from tvopt.problems.graph_regression.losses import loss


def build(
    features: Any,
    y: Any,
    adjacency: Any,
    ridge: Any,
    smooth: Any,
    *,
    family: str = "gaussian",
    node_features: Any = None,
    intercept: bool = False,
    offset: Any = None,
    trials: Any = None,
    covariance: Any = None,
    differences: bool = False,
    tangent: tuple[Any, Any] | None = None,
) -> cp.Problem:
    """Minimise loss + ridge |coef|^2 + smooth * the sum over the steps of s_t' L_t s_t.

    The signal s_t is the linear predictor at step t without its offset, or its change from the
    step before. The variables are `coef` (N, P + Q) and, if asked for, `intercept` (N). `ridge`
    and `smooth` are numbers or cvxpy parameters; `fit` describes the other arguments.

    Predictions are read from the expression labelled `"predictor"`, which includes the offset.

    `tangent=(slope, level)`, each of shape (T, N), makes the signal slope * predictor + level.
    With the tangent of the inverse link, that is one convex step of the penalty on the mean.
    """
    ridge, smooth = read_weight(ridge, "ridge"), read_weight(smooth, "smooth")
    data = NodePanel.read(features, y, family, node_features, offset, trials, covariance)
    graph = read_graph(adjacency, data, differences)
    smoothed = isinstance(smooth, cp.Expression) or smooth > 0
    check_determined(data, graph if smoothed else None, needs_level=intercept and differences)
    shared, own = data.covariates.filled()
    nodes = own.shape[1]

    coef = cp.Variable((nodes, shared.shape[1] + own.shape[2]), name="coef")
    level = cp.Variable(nodes, name="intercept") if intercept else None
    predictor = linear_predictor(shared, own, coef, level)
    offset = data.covariates.offset
    eta = predictor if offset is None else predictor + np.nan_to_num(offset)
    eta = cp.reshape(eta, eta.shape, order="C").set_label(
        "predictor"
    )  # A sum would lose its label.

    signal = predictor if tangent is None else cp.multiply(tangent[0], predictor) + tangent[1]
    known = data.covariates.known
    if differences:
        signal, known = signal[1:] - signal[:-1], known[1:] & known[:-1]

    objective = (
        loss(data, eta).set_label("loss")
        + ridge * cp.sum_squares(coef).set_label("ridge")
        + smooth * roughness(signal, graph, known).set_label("roughness")
    )
    return cp.Problem(cp.Minimize(objective))
