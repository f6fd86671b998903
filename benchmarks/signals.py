"""Simulated series with a known truth, on which the default choices are judged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from tvopt.arrays import Array
from tvopt.problems import quantile_trend

Random = np.random.Generator


class Draw(NamedTuple):
    y: Array
    truth: Array
    kind: str
    noise: str
    degree: int = 1
    level: float = 0.5


def autoregression(rng: Random, shape: int | tuple[int, ...], rho: float) -> Array:
    steps, *rest = np.atleast_1d(shape)
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(steps + 99, *rest)), 0)[99:]


def _seasonal(rng: Random, n: int) -> Array:
    period = rng.choice([p for p in (4, 7, 12, 24, 52) if n >= 20 * p])
    angle = 2 * np.pi * np.arange(n) / period + rng.uniform(0, 6)
    season = np.sin(angle) + rng.uniform(0, 0.5) * np.sin(2 * angle + 1)
    return rng.uniform(0.7, 2) * season + 0.5 * autoregression(rng, n, rng.choice([0, 0.5]))


NOISES: dict[str, Callable[[Random, int], Array]] = {
    "independent": lambda rng, n: rng.normal(size=n),
    "heavy-tailed": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "growing": lambda rng, n: np.linspace(0.4, 1.5, n) * rng.normal(size=n),
    "correlated": lambda rng, n: autoregression(rng, n, rng.uniform(0.4, 0.8 if n < 800 else 0.92)),
    "averaged": lambda rng, n: np.convolve(rng.normal(size=n + 5), np.ones(6), "valid") / 6**0.5,
    "seasonal": _seasonal,
}


def _broken_line(rng: Random, t: Array, pieces: int) -> Array:
    corners = (np.arange(pieces + 1) + rng.uniform(-0.3, 0.3, pieces + 1)) / pieces
    return np.interp(t, corners, rng.normal(size=pieces + 1))


def _bumps(rng: Random, t: Array) -> Array:
    centres, widths = rng.uniform(0.1, 0.9, (3, 1)), np.array([[0.15], [0.06], [0.02]])
    return rng.choice([-1, 1], 3) @ np.exp(-0.5 * ((t - centres) / widths) ** 2)


def _steps(rng: Random, t: Array, pieces: int) -> Array:
    edges = (np.arange(1, pieces) + rng.uniform(-0.3, 0.3, pieces - 1)) / pieces
    jumps = rng.choice([-1, 1], pieces) * rng.uniform(0.7, 1.5, pieces)
    return lfilter([1], [1, -0.6], jumps)[np.searchsorted(edges, t)]


def _switching(rng: Random, t: Array) -> Array:
    """On and off, for 15 to 150 steps at a time, with no drift at any longer scale."""
    lengths = rng.integers(15, min(150, len(t) // 4), len(t))
    return 1.0 * (np.searchsorted(np.cumsum(lengths), np.arange(len(t))) % 2)


# By name: the degree to fit, and the shape on times from 0 to 1.
TRENDS: dict[str, tuple[int, Callable[[Random, Array], Array]]] = {
    "nearly a line": (1, lambda rng, t: t + rng.uniform(0, 0.1) * np.sin(5 * t)),
    "few bends": (1, lambda rng, t: _broken_line(rng, t, rng.integers(2, 7))),
    "many bends": (1, lambda rng, t: _broken_line(rng, t, int(np.clip(len(t) / 70, 6, 40)))),
    "waves": (1, lambda rng, t: np.sin(2 * np.pi * rng.uniform(0.7, 5) * t + rng.uniform(0, 6))),
    "growth": (1, lambda rng, t: np.exp(rng.uniform(0.3, 4) * t)),
    "bumps": (1, _bumps),
    "curves": (2, lambda rng, t: np.sin(rng.uniform(5, 25) * t**1.5) + 2 * t),
    "few steps": (0, lambda rng, t: _steps(rng, t, rng.integers(2, 8))),
    "many steps": (0, lambda rng, t: _steps(rng, t, int(np.clip(len(t) / 60, 6, 50)))),
    "switching": (0, _switching),
}


def _with_gaps(rng: Random, y: Array) -> Array:
    """One series in four loses a tenth of its values singly, and as many again in three runs."""
    if rng.random() < 0.25:
        y[rng.random(len(y)) < 0.1] = np.nan
        for start in rng.integers(len(y) // 10, len(y) * 8 // 10, 3):
            y[start : start + len(y) // 30] = np.nan
    return y


def draw_trend(seed: int) -> Draw:
    """Consecutive seeds go through every pair of a shape and a noise."""
    rng = np.random.default_rng(seed)
    kind = list(TRENDS)[seed % len(TRENDS)]
    noise = list(NOISES)[seed // len(TRENDS) % len(NOISES)]
    n = int(np.exp(rng.uniform(np.log(150), np.log(5000))))
    degree, shape = TRENDS[kind]
    truth = shape(rng, np.linspace(0, 1, n))
    truth *= np.exp(rng.uniform(np.log(1), np.log(12))) / truth.std()
    return Draw(_with_gaps(rng, truth + NOISES[noise](rng, n)), truth, kind, noise, degree)


# By name: the count of peaks, their width as a share of the record, and their height in noise sds.
PEAKS = {
    "narrow peaks": ((6, 30), (0.001, 0.004), (10, 300)),
    "broad peaks": ((3, 7), (0.007, 0.014), (30, 600)),
    "one tall peak": ((6, 15), (0.002, 0.005), (20, 100)),
    "tailing peaks": ((5, 15), (0.001, 0.004), (20, 500)),
    "faint peaks": ((8, 25), (0.002, 0.006), (2, 8)),
    "no peaks": ((0, 1), (1, 1), (1, 1)),
}
BASELINE_NOISES = ("independent", "correlated", "heavy-tailed", "averaged")
DESIGNS = ("peaks", "sensor", "gaussian", "beta", "mixture")


def draw_baseline(seed: int) -> Draw:
    """Peaks on a drifting background, or one of the designs of `quantile_trend.simulate`."""
    rng, kinds = np.random.default_rng(seed), [*PEAKS, "simulate", "simulate"]
    kind, turn = kinds[seed % len(kinds)], seed // len(kinds)
    level = float(rng.choice([0.02, 0.05, 0.1, 0.1, 0.15]))
    if kind == "simulate":
        design = DESIGNS[(2 * turn + seed % 2) % len(DESIGNS)]
        if design not in DESIGNS[:2]:
            level = float(rng.choice([0.05, 0.25, 0.5, 0.75, 0.95]))
        n = int(rng.choice([8000] if design == "sensor" else [300, 1000, 3000]))
        drawn = quantile_trend.simulate(n, design, seed=seed)
        return Draw(drawn.y, drawn.true_quantiles([level])[:, 0], design, "own", 2, level)

    n = int(np.exp(rng.uniform(np.log(600), np.log(9000))))
    t, noise = np.linspace(0, 1, n), BASELINE_NOISES[turn % len(BASELINE_NOISES)]
    background = np.sin(rng.uniform(3, 14) * t + rng.uniform(0, 6)) + rng.normal() * np.exp(-4 * t)
    background *= np.exp(rng.uniform(np.log(3), np.log(1000)))
    counts, widths, heights = PEAKS[kind]
    count, width = rng.integers(*counts), max(rng.uniform(*widths), 1.5 / n)
    sizes = np.exp(rng.uniform(*np.log(heights))) * rng.uniform(0.4, 1.6, count)
    sizes[: kind == "one tall peak"] *= 300
    centres = (rng.permutation(count) + rng.uniform(0.2, 0.8, count)) / max(count, 1)
    peaks = sizes @ np.exp(-0.5 * ((t - centres[:, None]) / width) ** 2)
    if kind == "tailing peaks":
        peaks = lfilter([1 / (1 + 2 * width * n)], [1, 1 / (1 + 2 * width * n) - 1], peaks)
    errors = NOISES[noise](rng, 20 * n)
    y = _with_gaps(rng, background + peaks + errors[:n])
    return Draw(y, background + np.quantile(errors, level), kind, noise, 2, level)


VARIANCE_NOISES = ("independent", "correlated", "averaged", "heavy-tailed")
VARIANCES = ("nearly a line", "few bends", "waves", "growth", "bumps")


def draw_variance(seed: int) -> Draw:
    """The truth is the logarithm of the variance."""
    rng, kind = np.random.default_rng(seed), VARIANCES[seed % len(VARIANCES)]
    noise = VARIANCE_NOISES[seed // len(VARIANCES) % len(VARIANCE_NOISES)]
    n = int(np.exp(rng.uniform(np.log(400), np.log(5000))))
    truth = TRENDS[kind][1](rng, np.linspace(0, 1, n))
    truth *= rng.uniform(0.4, 1.5) / truth.std()
    # With three degrees of freedom the squares would have no variance, and no lam a settled error.
    errors = rng.standard_t(6, n) / 1.5**0.5 if noise == "heavy-tailed" else NOISES[noise](rng, n)
    return Draw(_with_gaps(rng, np.exp(truth / 2) * errors), truth, kind, noise)
