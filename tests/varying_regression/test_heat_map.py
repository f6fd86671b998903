"""The picture of the coefficients through time."""

import numpy as np
import pandas as pd

from tvopt.problems import varying_regression


def test_the_heat_map_has_a_named_row_for_each_coefficient():
    features = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
    y = features["a"] * np.repeat([1, -1], 30) + 2 * features["b"]
    ax = varying_regression.fit(features, y, 0.1).plot_coefficients()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    shown = ax.collections[0].get_array()[:, [0, -1]]
    np.testing.assert_allclose(shown, [[1, -1], [2, 2]], atol=0.05)
