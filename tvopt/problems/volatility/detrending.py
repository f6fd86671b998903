"""Take each place's own trend from its values."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays import lazy as lazy_arrays
from tvopt.arrays.lazy import Lazy, is_large, lazy
from tvopt.arrays.scratch import Scratch, spooled
from tvopt.problems import trend
from tvopt.problems.trend.choosing import TrendChooser
from tvopt.problems.trend.fitting import read_model

MOST_SEARCHED = 9  # Places. The rest share their choice, which also keeps the map from flickering.


def trends_of(values: Any, lam: Any, by_paper: bool, progress: Any) -> Array:
    """With lam="auto", the steadiest trend that follows the seasons, or the paper's choice.

    A large array on disk is taken some places at a time, and its trends go to disk too.
    """
    on_disk, steps = is_large(values), len(values)
    # A store may keep each step's places together, so it is copied once to where a strip is cheap.
    columns: Any = (spooled(values) if on_disk else values).reshape(steps, -1)
    columns, count = lazy(columns), columns.shape[1]
    width = max(lazy_arrays.SLAB // steps, 1) if on_disk else count
    strips = [slice(start, min(start + width, count)) for start in range(0, count, width)]
    if lam == "auto" and not by_paper:
        lam = _steadiest(columns, strips, progress)
    options: Any = {"progress": progress} | ({"folds": 5} if by_paper else {})

    def fitted(strip: slice) -> Array:
        part = np.asarray(columns[:, strip])
        if np.isnan(part).all():
            return part
        return trend.fit(part, lam[strip] if np.ndim(lam) else lam, **options).trend

    if not on_disk:
        return fitted(strips[0]).reshape(values.shape)
    trends = Scratch(values.shape)
    for strip in strips:
        at = count * np.arange(steps)[:, None] + np.arange(count)[strip]
        trends.put(at.ravel(), fitted(strip))
    return trends.mapped()


def _steadiest(columns: Lazy, strips: list[slice], progress: Any) -> Array:
    """The median choice of some of the fullest places, in units of each place's roughness."""
    counts, roughness = np.zeros((2, columns.shape[1]))
    for strip in strips:
        bends = np.abs(np.diff(np.asarray(columns[:, strip]), 2, axis=0))
        counts[strip] = np.sum(~np.isnan(bends), axis=0)
        roughness[strip] = np.nansum(bends, axis=0) / np.maximum(counts[strip], 1)
    usable = np.flatnonzero((roughness > 0) & (counts >= 0.8 * counts.max(initial=0)))
    if not len(usable):
        return np.ones(columns.shape[1])
    some = usable[:: -(-len(usable) // MOST_SEARCHED)]
    sample = np.hstack([np.asarray(columns[:, k : k + 1]) for k in some])
    data, model = read_model(sample, 1, None, None, None, many=True)
    chosen, _ = TrendChooser(model, 1, seasons=True).choose(data, progress)
    roughness[roughness == 0] = np.median(roughness[some])
    return np.quantile(chosen / roughness[some], 0.5, method="lower") * roughness
