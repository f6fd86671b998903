"""cvxpy's rotated cone 2 t u >= |x|^2 is the plain one |(t - u, sqrt(2) x)| <= t + u."""

from math import sqrt

import cvxpy as cp

from tvopt.arrays import Array
from tvopt.compiler.nodes import Node, kind


def unrotated(constraint: Node) -> Node:
    """A rotated cone as a plain one, whose violation has the data's units and not their square."""
    if kind(constraint) != "RSOC":
        return constraint
    t, u, x = constraint.args
    t, u = (cp.reshape(side, (side.size, 1), order="F") for side in (t, u))
    x = cp.reshape(x if constraint.axis == 1 else x.T, (t.size, -1), order="C")
    return cp.SOC((t + u)[:, 0], cp.hstack([t - u, sqrt(2) * x]), axis=1)


def rotated_multipliers(constraint: Node, plain: Array) -> list[Array]:
    """Those of t, u and x, each with a row for each cone, from those of the plain cones."""
    plain = plain.reshape(constraint.num_cones(), -1)
    return [plain[:, 0] + plain[:, 1], plain[:, 0] - plain[:, 1], sqrt(2) * plain[:, 2:]]
