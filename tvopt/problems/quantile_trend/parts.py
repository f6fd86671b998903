"""The model of a series' quantile trends."""

from tvopt.arrays import Array
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.filters import series_model
from tvopt.problems.common.model import Model
from tvopt.problems.common.observations import Observations
from tvopt.problems.quantile_trend import builder
from tvopt.problems.quantile_trend.builder import build as stock


def model_of(data: Observations, tau: Array, degree: int, build: Build | None) -> Model:
    stated = Builder(build, builder.build, stock)
    return series_model(stated, data, degree, tau.shape, quantiles=tau)
