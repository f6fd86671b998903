"""A variance that changes over time and space, for a series, a grid or a network of stations."""

from tvopt.problems.volatility.builder import build
from tvopt.problems.volatility.fitting import fit
from tvopt.problems.volatility.result import VolatilityFit
from tvopt.problems.volatility.simulation import simulate

__all__ = ["VolatilityFit", "build", "fit", "simulate"]
