"""Trend filters with a check, absolute or Huber loss, by a barrier in the space of knots."""

from tvopt.solvers.spline_barrier.loop import LEAST_ROWS, is_faster, run
from tvopt.solvers.spline_barrier.structure import read_ordered_chains

__all__ = ["LEAST_ROWS", "is_faster", "read_ordered_chains", "run"]
