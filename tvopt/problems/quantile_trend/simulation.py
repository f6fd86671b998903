"""Simulated series, after the designs of Brantley, Guinness and Chi (2020, section 4)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from tvopt.arrays import Array
from tvopt.problems.common.inputs import check_choice, check_count
from tvopt.problems.quantile_trend.builder import read_quantiles

# For each design: points between the baseline's knots, the chance of a peak at each point, the
# factor on the peaks' widths, and the standard deviation of the noise.
WITH_PEAKS = {"peaks": (100, 0.005, 1.0, 0.25), "sensor": (3000, 0.001, 2.0, 0.04)}
DESIGNS = (*WITH_PEAKS, "gaussian", "beta", "mixture")
PEAK_REACH = 10  # Standard deviations, beyond which a peak is below rounding.


@dataclass(frozen=True, eq=False)
class SimulatedSeries:
    """A series `y = baseline + signal + noise`, with the truth that made it."""

    y: Array
    baseline: Array
    signal: Array
    """The peaks, which are zero in the designs without any."""

    _noise_quantiles: Callable[[Array], Array] = field(repr=False)

    def true_quantiles(self, quantiles: Any) -> Array:
        """The quantiles of baseline plus noise, a column for each level."""
        return self.baseline[:, None] + self._noise_quantiles(read_quantiles(quantiles))


def simulate(n: int, design: str = "peaks", *, seed: Any = None) -> SimulatedSeries:
    """Draw `n` points.

    `"peaks"` is a random spline with a knot every hundred points, narrow peaks and normal noise.
    `"sensor"` is that at the pace of one-second readings: slow drift, brief plumes, little noise.
    `"gaussian"`, `"beta"` and `"mixture"` are Racine and Li's (2017): one period of a sine, with
    noise of that kind whose distribution changes over time.
    """
    check_choice(design, "design", DESIGNS)
    n, rng = check_count(n, "n", 1), np.random.default_rng(seed)
    if design in WITH_PEAKS:
        drift_length, rate, stretch, sd = WITH_PEAKS[design]
        baseline = _spline(n, rng.poisson(n / drift_length) + 1, rng)
        signal = _peaks(n, rate, stretch, rng)
        y = baseline + signal + sd * rng.standard_normal(n)
        return SimulatedSeries(y, baseline, signal, lambda tau: sd * ndtri(tau))

    x = (np.arange(n) + 0.5) / n
    draw = {"gaussian": _gaussian, "beta": _beta, "mixture": _mixture}[design]
    noise, quantiles = draw(x, rng)
    baseline = np.sin(2 * np.pi * x)
    return SimulatedSeries(baseline + noise, baseline, np.zeros(n), quantiles)


def _peaks(n: int, rate: float, stretch: float, rng: np.random.Generator) -> Array:
    """Normal densities with area about 20 and sd from 2 to 12 times `stretch`."""
    count, signal = rng.binomial(n, rate), np.zeros(n)
    centres, sds = rng.uniform(0, n - 1, count), stretch * rng.uniform(2, 12, count)
    for centre, sd, area in zip(centres, sds, rng.normal(20, 4, count)):
        reach = PEAK_REACH * sd
        near = np.arange(max(int(centre - reach), 0), min(int(centre + reach) + 1, n))
        z = (near - centre) / sd
        signal[near] += area * np.exp(-0.5 * z**2) / (sd * np.sqrt(2 * np.pi))
    return signal


def _spline(n: int, columns: int, rng: np.random.Generator) -> Array:
    """Exp(1) coefficients on the natural cubic B-spline basis without intercept, as R's `ns`."""
    from scipy.interpolate import BSpline

    knots = np.pad(np.linspace(0, 1, columns + 1), 3, mode="edge")
    size = columns + 3

    def curvature(at: float, index: int) -> float:
        return float(BSpline(knots, np.arange(size) == index, 3)(at, 2))

    # The basis is what the Householder reflections of the two end conditions leave free.
    ends = np.zeros((size, 2))
    ends[:3, 0] = [curvature(0, index) for index in range(3)]
    ends[-3:, 1] = [curvature(1, index) for index in range(size - 3, size)]
    reflectors, strengths = np.linalg.qr(ends[1:], mode="raw")
    coefficients = np.append([0.0, 0.0], rng.exponential(size=columns))
    for k in (1, 0):
        normal = np.concatenate([np.zeros(k), [1.0], reflectors[k, k + 1 :]])
        coefficients -= strengths[k] * normal * (normal @ coefficients)
    return BSpline(knots, np.append(0.0, coefficients), 3)(np.linspace(0, 1, n))


Noise = tuple[Array, Callable[[Array], Array]]


def _gaussian(x: Array, rng: np.random.Generator) -> Noise:
    sd = (1 + x**2) / 4
    return rng.normal(0, sd), lambda tau: sd[:, None] * ndtri(tau)


def _beta(x: Array, rng: np.random.Generator) -> Noise:
    shape = 11 - 10 * x
    return rng.beta(1, shape), lambda tau: 1 - (1 - tau) ** (1 / shape[:, None])


def _mixture(x: Array, rng: np.random.Generator) -> Noise:
    def quantiles(tau: Array) -> Array:
        from scipy.optimize.elementwise import find_root

        def excess(e: Array, share: Array, level: Array) -> Array:
            return share * ndtr(2 * (e - 1)) + (1 - share) * ndtr(2 * (e + 1)) - level

        return find_root(excess, (-30.0, 30.0), args=(x[:, None], tau)).x

    return rng.normal(np.where(rng.random(len(x)) < x, 1, -1), 0.5), quantiles
