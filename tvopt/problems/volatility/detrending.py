"""Take each place's own trend from its values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays import lazy as lazy_arrays
from tvopt.arrays.lazy import is_large, lazy
from tvopt.arrays.scratch import Scratch, spooled
from tvopt.problems import trend
from tvopt.problems.trend.choosing import TrendChooser
from tvopt.problems.trend.fitting import read_model

MOST_SEARCHED = 9  # Places. The rest share their choice, which also keeps the map from flickering.
SHORT_YEAR = 24  # Steps. Lines cannot follow a faster season without following the noise too.


def trends_of(values: Any, lam: Any, period: int, by_paper: bool, progress: Any) -> Array:
    """With lam="auto", the steadiest trend that follows the seasons, or the paper's choice.

    A large array on disk is taken some places at a time, and its trends go to disk too.
    """
    on_disk, steps = is_large(values), len(values)
    # A store may keep each step's places together, so it is copied once to where a strip is cheap.
    columns: Any = (spooled(values) if on_disk else values).reshape(steps, -1)
    columns, count = lazy(columns), columns.shape[1]
    width = max(lazy_arrays.SLAB // steps, 1) if on_disk else count
    strips = [slice(start, min(start + width, count)) for start in range(0, count, width)]
    is_default = lam == "auto" and not by_paper
    has_waves = is_default and 2 <= period <= SHORT_YEAR

    def without_waves(strip: slice) -> Array:
        part = np.asarray(columns[:, strip])
        return part - _waves(part, period) if has_waves else part

    if is_default:
        lam = _steadiest(without_waves, strips, progress)
    options: Any = {"progress": progress} | ({"folds": 5} if by_paper else {})

    def fitted(strip: slice) -> Array:
        part = np.asarray(columns[:, strip])
        if np.isnan(part).all():
            return part
        waves = _waves(part, period) if has_waves else 0.0
        return waves + trend.fit(part - waves, lam[strip] if np.ndim(lam) else lam, **options).trend

    if not on_disk:
        return fitted(strips[0]).reshape(values.shape)
    trends = Scratch(values.shape)
    for strip in strips:
        at = count * np.arange(steps)[:, None] + np.arange(count)[strip]
        trends.put(at.ravel(), fitted(strip))
    return trends.mapped()


def _waves(columns: Array, period: int) -> Array:
    """Each column's yearly and half-yearly waves, fitted beside a line, if it has two years."""
    seen, years = ~np.isnan(columns), np.arange(len(columns)) / period
    waves = [wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.cos, np.sin)]
    design = np.column_stack([np.ones(len(years)), years / years.max(initial=1), *waves])
    grams = np.einsum("tp,ti,tj->pij", seen, design, design, optimize=True)
    moments = np.where(seen, columns, 0.0).T @ design
    weights = np.einsum("pij,pj->ip", np.linalg.pinv(grams, 1e-9, hermitian=True), moments)
    return design[:, 2:] @ (weights[2:] * (seen.sum(axis=0) >= 2 * period))


def _steadiest(read: Callable[[slice], Array], strips: list[slice], progress: Any) -> Array:
    """The median choice of some of the fullest places, in units of each place's roughness."""
    counts, roughness = np.zeros((2, strips[-1].stop))
    for strip in strips:
        bends = np.abs(np.diff(read(strip), 2, axis=0))
        counts[strip] = np.sum(~np.isnan(bends), axis=0)
        roughness[strip] = np.nansum(bends, axis=0) / np.maximum(counts[strip], 1)
    usable = np.flatnonzero((roughness > 0) & (counts >= 0.8 * counts.max(initial=0)))
    if not len(usable):
        return np.ones(len(counts))
    some = usable[:: -(-len(usable) // MOST_SEARCHED)]
    sample = np.hstack([read(slice(k, k + 1)) for k in some])
    data, model = read_model(sample, 1, None, None, None, many=True)
    chosen, _ = TrendChooser(model, 1, seasons=True).choose(data, progress)
    roughness[roughness == 0] = np.median(roughness[some])
    return np.quantile(chosen / roughness[some], 0.5, method="lower") * roughness
