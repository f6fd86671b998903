"""Models in which a row is a step say so when dated rows are not evenly spaced."""

import numpy as np
import pandas as pd
import pytest

from tvopt import InputError, TvoptWarning
from tvopt.problems import graph_regression, sparse_ar, varying_regression, volatility

DAYS = pd.Series(np.random.default_rng(0).normal(size=60), pd.date_range("2024-01-01", periods=60))


@pytest.mark.parametrize(
    ("y", "way_out"), [(DAYS.drop(DAYS.index[9]), "resample"), (DAYS[::-1], "sort_index")]
)
def test_uneven_dates_are_never_silent(y, way_out):
    for refusing in (
        lambda: sparse_ar.fit(y, 3, 1),
        lambda: varying_regression.autoregressive_features(y),
    ):
        with pytest.raises(InputError, match=way_out):
            refusing()
    for warning in (
        lambda: volatility.fit(y, 5, 0),
        lambda: graph_regression.lagged(y.to_frame(), 1),
    ):
        with pytest.warns(TvoptWarning, match=way_out):
            warning()


def test_business_days_count_as_even():
    y = DAYS.set_axis(pd.bdate_range("2024-01-01", periods=60))
    assert volatility.fit(y, 5, 0).sd.index.equals(y.index)
