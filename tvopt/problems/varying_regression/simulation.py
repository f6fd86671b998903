"""Series with known changes."""

from typing import NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.inputs import check_choice, check_count, check_number
from tvopt.problems.varying_regression.features import fourier_features


class SimulatedRegimes(NamedTuple):
    features: Array
    y: Array
    coef: Array
    change_points: Array


def simulate(
    steps: int,
    n_features: int = 4,
    n_changes: int = 2,
    *,
    basis: str = "normal",
    noise: float = 0.3,
    seed: int | None = None,
) -> SimulatedRegimes:
    """Standard normal coefficients, drawn afresh at evenly spaced change points.

    The features are independent `"normal"` numbers, or the paper's random `"fourier"` basis, here
    with periods from 10 to 200 steps.
    """
    steps, n = check_count(steps, "steps", 2), check_count(n_features, "n_features", 1)
    regimes = check_count(n_changes, "n_changes", 0, steps - 1) + 1
    random = np.random.default_rng(seed)
    if check_choice(basis, "basis", ("normal", "fourier")) == "normal":
        features = random.standard_normal((steps, n))
    else:
        periods, phases = 1 / random.uniform(1 / 200, 1 / 10, n), random.uniform(0, 2 * np.pi, n)
        features = fourier_features(steps, periods, phases=phases)
    regime = np.arange(steps) * regimes // steps
    coef = random.standard_normal((regimes, n))[regime]
    y = (features * coef).sum(axis=1) + check_number(noise, "noise") * random.standard_normal(steps)
    return SimulatedRegimes(features, y, coef, np.flatnonzero(np.diff(regime)) + 1)


def simulate_appliance(steps: int, *, seed: int | None = None) -> Array:
    """Watts a minute of a made-up fridge: idle for about 40, then a surge that decays for 20."""
    steps, random = check_count(steps, "steps", 1), np.random.default_rng(seed)
    cycles = []
    for _ in range(steps // 40 + 1):
        idle, running = random.integers(37, 44), random.integers(18, 23)
        surge = random.normal(60, 5) * 0.7 ** np.arange(running)
        cycles += [random.normal(2, 0.3, idle), 110 + surge + random.normal(0, 1, running)]
    return np.concatenate(cycles)[:steps]
