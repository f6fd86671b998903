"""Panels whose true coefficients vary smoothly over a map."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tvopt.problems.common.inputs import check_choice, check_count, check_number
from tvopt.problems.graph_regression.families import FAMILIES

WAVES, GAMMA_SHAPE = 6, 4.0


class SimulatedPanel(NamedTuple):
    features: pd.DataFrame
    y: pd.DataFrame
    coordinates: pd.DataFrame
    coef: pd.DataFrame


def simulate(
    steps: int = 300,
    nodes: int = 30,
    features: int = 8,
    *,
    family: str = "gaussian",
    noise: float = 1.0,
    seed: int | None = 0,
) -> SimulatedPanel:
    """Daily responses at random places. `noise` is the Gaussian family's standard deviation."""
    for name, count in (("steps", steps), ("nodes", nodes), ("features", features)):
        check_count(count, name, 1)
    inverse_link = FAMILIES[check_choice(family, "family", FAMILIES)].mean
    random = np.random.default_rng(seed)
    places = random.uniform(size=(nodes, 2))
    waves = np.cos(places @ random.normal(0, 2, (2, WAVES)) + random.uniform(0, 2 * np.pi, WAVES))
    coef = waves @ random.normal(size=(WAVES, features)) / np.sqrt(WAVES * features)
    x = random.normal(size=(steps, features))
    mean = inverse_link(x @ coef.T)
    if family == "gaussian":
        y = random.normal(mean, check_number(noise, "noise"))
    elif family == "gamma":
        y = random.gamma(GAMMA_SHAPE, mean / GAMMA_SHAPE)
    else:
        y = np.asarray(random.poisson(mean) if family == "poisson" else random.binomial(1, mean))

    days = pd.date_range("2020-01-01", periods=steps, name="date")
    names = pd.Index([f"n{number}" for number in range(nodes)], name="node")
    columns = pd.Index([f"x{number}" for number in range(features)], name="feature")
    return SimulatedPanel(
        pd.DataFrame(x, days, columns),
        pd.DataFrame(y, days, names, dtype=float),
        pd.DataFrame([45, 0] + places * [5, 7], names, ["lat", "lon"]),
        pd.DataFrame(coef, names, columns),
    )
