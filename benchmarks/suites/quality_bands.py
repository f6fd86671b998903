"""How much of the truth a 95% band covers, around the default fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks import signals
from benchmarks.registry import Context, study
from tvopt.arrays import Array
from tvopt.problems import quantile_trend, trend, volatility

Row = dict[str, Any]
FIRST_SEED = 6_000  # The bands' constants were set on lower ones.
VARIANTS = ("period", "huber", "absolute", "poisson")


def _covered(band: Any, truth: Array, **groups: str) -> Row:
    lower, upper = (end.reshape(truth.shape) for end in band)
    error = np.sqrt(np.nanmean(((lower + upper) / 2 - truth) ** 2))
    share = np.mean((lower <= truth) & (truth <= upper))
    return {**groups, "coverage": share, "width": np.nanmean(upper - lower) / (2 * 1.96 * error)}


def one_trend(seed: int) -> Row:
    draw = signals.draw_trend(seed)
    with warnings.catch_warnings(action="ignore"):
        band = trend.fit(draw.y, degree=draw.degree).band()
    return _covered(band, draw.truth, noise=draw.noise, shape=draw.kind)


def one_variant(seed: int) -> Row:
    """A season or another loss, on data that call for it."""
    rng, variant = np.random.default_rng(seed), VARIANTS[seed % len(VARIANTS)]
    rho, n = 0.6 * (seed // len(VARIANTS) % 2), int(rng.integers(400, 1500))
    truth = signals.TRENDS[rng.choice(["few bends", "waves", "growth"])][1](
        rng, np.linspace(0, 1, n)
    )
    truth, noise = 3 * (truth - truth.mean()) / truth.std(), signals.autoregression(rng, n, rho)
    settings: dict[str, Any] = {"loss": variant}
    if variant == "period":
        settings = {"period": int(rng.choice([7, 12, 24]))}
        y = truth + noise + np.resize(_centred(rng.normal(0, 2, settings["period"])), n)
    elif variant == "poisson":  # A rate that wanders about its mean makes the counts correlated.
        truth = np.exp(rng.uniform(0, 3) + truth / 5)
        y = rng.poisson(truth * np.exp(rho * noise / 2 - rho**2 / 8))
    else:
        y = truth + noise + (rng.random(n) < 0.03) * rng.normal(0, 30, n)
    with warnings.catch_warnings(action="ignore"):
        band = trend.fit(y, **settings).band()
    return _covered(band, truth, noise="correlated" if rho else "independent", shape=variant)


def one_baseline(seed: int) -> Row:
    draw = signals.draw_baseline(seed)
    with warnings.catch_warnings(action="ignore"):
        band = quantile_trend.fit(draw.y, draw.level).band()
    return _covered(band, draw.truth, noise=draw.noise, shape=draw.kind)


def one_quantile(seed: int) -> Row:
    """With no peaks, so that the quantile of the data is the truth."""
    rng, rho, level = np.random.default_rng(seed), 0.6 * (seed % 2), (0.05, 0.25, 0.5)[seed % 3]
    n = int(rng.integers(400, 1500))
    curve = signals.TRENDS[rng.choice(["curves", "waves", "growth"])][1](rng, np.linspace(0, 1, n))
    curve *= 3 / curve.std()
    with warnings.catch_warnings(action="ignore"):
        band = quantile_trend.fit(curve + signals.autoregression(rng, n, rho), level).band()
    noise = "correlated" if rho else "independent"
    return _covered(band, curve + ndtri(level), noise=noise, shape=f"quantile {level}")


def one_variance(seed: int) -> Row:
    rng, rho, is_grid = np.random.default_rng(seed), 0.6 * (seed % 2), seed // 2 % 4 == 3
    if is_grid:
        sd = volatility.simulate((156, 3, 4), seed=seed)[1]
    else:
        shape = signals.TRENDS[rng.choice(["few bends", "waves", "bumps"])][1]
        curve = shape(rng, np.linspace(0, 1, int(rng.integers(500, 2500))))
        sd = np.exp(0.5 * curve / curve.std())
    with warnings.catch_warnings(action="ignore"):
        band = volatility.fit(sd * signals.autoregression(rng, sd.shape, rho)).band()
    noise = "correlated" if rho else "independent"
    return _covered(np.log(band), np.log(sd), noise=noise, shape="grid" if is_grid else "series")


def _centred(values: Array) -> Array:
    return values - values.mean()


def summary(rows: list[Row]) -> pd.DataFrame:
    """The width is over that of a band of 1.96 times the fit's actual root mean square error."""
    table = pd.DataFrame(rows).assign(all="all")
    measures = {
        "series": ("coverage", "size"),
        "coverage": ("coverage", "mean"),
        "standard error": ("coverage", "sem"),
        "worst": ("coverage", "min"),
        "median width": ("width", "median"),
    }
    parts = [table.groupby(by).agg(**measures) for by in ("all", "noise", "shape")]
    return pd.concat(parts).reset_index(names="among")


@study("quality", "coverage of bands")
def coverage(context: Context) -> dict[str, pd.DataFrame]:
    studies = {
        "trend": (one_trend, 120),
        "trend with a season or another loss": (one_variant, 48),
        "quantile_trend": (one_quantile, 48),
        "quantile_trend under peaks": (one_baseline, 24),
        "volatility": (one_variance, 32),
    }
    tables = {}
    for title, (one, count) in studies.items():
        seeds = [(FIRST_SEED + k,) for k in range(context.size(count, quick=1))]
        tables[title] = summary(context.replicate(one, seeds))
    return tables
