"""scikit-learn estimators: thin wrappers in which the rows of X are steps in time."""

from tvopt.errors import optional_module

optional_module("sklearn", "sklearn", "tvopt.problems.estimators")

from tvopt.problems.estimators.regressors import (  # noqa: E402
    GraphRegressor,
    TrendRegressor,
    VaryingRegressor,
)
from tvopt.problems.estimators.transformers import BaselineRemover  # noqa: E402

__all__ = ["BaselineRemover", "GraphRegressor", "TrendRegressor", "VaryingRegressor"]
