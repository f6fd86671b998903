"""Take each place's own trend from its values."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.problems import trend
from tvopt.problems.trend.choosing import TrendChooser
from tvopt.problems.trend.fitting import read_model

MOST_SEARCHED = 9  # Places. The rest share their choice, which also keeps the map from flickering.


def trends_of(values: Array, lam: Any, by_paper: bool, progress: Any) -> Array:
    """With lam="auto", the steadiest trend that follows the seasons, or the paper's choice."""
    columns = values.reshape(len(values), -1)
    if lam == "auto" and not by_paper:
        lam = _steadiest(columns, progress)
    folds = {"folds": 5} if by_paper else {}
    return trend.fit(columns, lam, progress=progress, **folds).trend.reshape(values.shape)  # type: ignore[arg-type]


def _steadiest(columns: Array, progress: Any) -> Array:
    """The median choice of some of the fullest places, in units of each place's roughness."""
    bends = np.abs(np.diff(columns, 2, axis=0))
    counts = np.sum(~np.isnan(bends), axis=0)
    roughness = np.nansum(bends, axis=0) / np.maximum(counts, 1)
    usable = np.flatnonzero((roughness > 0) & (counts >= 0.8 * counts.max(initial=0)))
    if not len(usable):
        return np.ones(columns.shape[1])
    some = usable[:: -(-len(usable) // MOST_SEARCHED)]
    data, model = read_model(columns[:, some], 1, None, None, None, many=True)
    chosen, _ = TrendChooser(model, 1, seasons=True).choose(data, progress)
    roughness[roughness == 0] = np.median(roughness[some])
    return np.quantile(chosen / roughness[some], 0.5, method="lower") * roughness
