"""Regression whose coefficients change at a few times: regimes, change points and forecasts."""

from tvopt.problems.varying_regression.builder import build
from tvopt.problems.varying_regression.choosing import largest_lam
from tvopt.problems.varying_regression.features import autoregressive_features, fourier_features
from tvopt.problems.varying_regression.fitting import fit, path
from tvopt.problems.varying_regression.forecasting import Forecast, forecast
from tvopt.problems.varying_regression.result import VaryingRegressionFit
from tvopt.problems.varying_regression.simulation import simulate, simulate_appliance

__all__ = [
    "Forecast",
    "VaryingRegressionFit",
    "autoregressive_features",
    "build",
    "fit",
    "forecast",
    "fourier_features",
    "largest_lam",
    "path",
    "simulate",
    "simulate_appliance",
]
