"""The convex functions that a term can apply to the rows of its linear map."""

from tvopt.functions.base import Function
from tvopt.functions.cone import SecondOrderCone
from tvopt.functions.group_norm import GroupNorm
from tvopt.functions.piecewise import Piecewise
from tvopt.functions.smooth import Smooth, SmoothFunction

__all__ = ["Function", "GroupNorm", "Piecewise", "SecondOrderCone", "Smooth", "SmoothFunction"]
