"""Trend filters with a check, absolute or Huber loss, by a barrier in the space of knots."""

from tvopt.solvers.spline_barrier.loop import LEAST_ROWS, is_faster, run
from tvopt.solvers.spline_barrier.structure import read_ordered_chains
from tvopt.solvers.spline_barrier.warm_starts import WarmStart

__all__ = ["LEAST_ROWS", "WarmStart", "is_faster", "read_ordered_chains", "run"]
