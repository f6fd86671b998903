"""Quantile trend filtering: smooth, non-crossing quantiles, such as a baseline under peaks."""

from tvopt.problems.quantile_trend.agreement import (
    class_averaged_accuracy,
    variation_of_information,
)
from tvopt.problems.quantile_trend.builder import build
from tvopt.problems.quantile_trend.fitting import fit
from tvopt.problems.quantile_trend.result import QuantileTrendFit
from tvopt.problems.quantile_trend.simulation import simulate

__all__ = [
    "QuantileTrendFit",
    "build",
    "class_averaged_accuracy",
    "fit",
    "simulate",
    "variation_of_information",
]
