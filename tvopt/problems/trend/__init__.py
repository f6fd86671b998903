"""The l1 trend filter: a piecewise polynomial through a noisy series."""

from tvopt.problems.trend.builder import build
from tvopt.problems.trend.fitting import fit, path
from tvopt.problems.trend.polynomial import largest_lam
from tvopt.problems.trend.result import TrendFit

__all__ = ["TrendFit", "build", "fit", "largest_lam", "path"]
