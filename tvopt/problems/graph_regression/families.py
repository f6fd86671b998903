"""The link of each family."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from tvopt.arrays import Array

Map = Callable[[Array], Array]


class Family(NamedTuple):
    link: Map
    mean: Map
    """The inverse of the link."""

    slope: Map
    """The derivative of the inverse link, as a function of the mean."""

    curvature: Map
    """Half the expected second derivative of one response's loss, as a function of the mean."""


def _bernoulli_variance(mean: Array) -> Array:
    return mean * (1 - mean)


FAMILIES = {
    "gaussian": Family(np.positive, np.positive, np.ones_like, np.ones_like),
    "poisson": Family(np.log, np.exp, np.positive, lambda mean: mean / 2),
    "binomial": Family(logit, expit, _bernoulli_variance, lambda m: _bernoulli_variance(m) / 2),
    "gamma": Family(np.log, np.exp, np.positive, lambda mean: np.full_like(mean, 0.5)),
}
