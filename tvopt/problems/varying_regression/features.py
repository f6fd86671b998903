"""Features for the paper's two kinds of process."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_count, read_array
from tvopt.times import check_even_steps

HIGHEST_ORDER = 1000


def autoregressive_features(y: Any, order: int = 1, *, intercept: bool = True) -> Any:
    """Row t is (y_t-1, ..., y_t-order, 1), with every output's lags if y is (T, p).

    The rows line up with y. The first `order` hold NaN, so a fit leaves them out.
    """
    values, labels = read_array(y, "y", ndim=(1, 2))
    order = check_count(order, "order", 1, HIGHEST_ORDER)
    if len(values) <= order:
        raise InputError(
            f"`y` needs at least {order + 1} steps for {order} lags, not {len(values)}."
        )
    check_even_steps(labels, "y")
    columns = values.reshape(len(values), -1)
    steps, outputs = columns.shape
    features = np.ones((steps, order * outputs + bool(intercept)))
    for lag in range(1, order + 1):
        block = features[:, (lag - 1) * outputs : lag * outputs]
        block[:lag], block[lag:] = np.nan, columns[:-lag]
    given = labels.index(1)
    prefixes = (
        [""] if outputs == 1 else [f"{n} " for n in (range(outputs) if given is None else given)]
    )
    names = [f"{prefix}lag {lag}" for lag in range(1, order + 1) for prefix in prefixes]
    names += ["intercept"] * bool(intercept)
    return labels.wrap(features, [0, pd.Index(names, name="feature")])


def fourier_features(steps: int, periods: Any, *, phases: Any = None) -> Array:
    """A cosine and a sine for each period, in steps; or with `phases`, one shifted cosine each."""
    lengths = read_array(np.atleast_1d(periods), "periods", ndim=1, missing=False)[0]
    if not len(lengths) or lengths.min() <= 0:
        raise InputError(f"`periods` must be one or more numbers above 0, not {periods!r}.")
    angles = 2 * np.pi * np.arange(check_count(steps, "steps", 1))[:, None] / lengths
    if phases is None:
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(steps, -1)
    else:
        shifts = read_array(np.atleast_1d(phases), "phases", ndim=1, missing=False)[0]
        if shifts.shape != lengths.shape:
            raise InputError(f"`phases` must have {len(lengths)} entries, one for each period.")
        waves = np.cos(angles + shifts)
    # sin(pi t) is zero at whole steps. Left as rounding, it would count as a feature.
    waves[:, np.abs(waves).max(axis=0) < 1e-8] = 0
    return waves
