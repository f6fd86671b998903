"""Every model refuses a bad solve option before it starts work."""

import numpy as np
import pytest

import tvopt
from tvopt import problems
from tvopt.frontend import solving

Y = np.random.default_rng(0).normal(size=(200, 2))
CALLS = {
    "trend": lambda **o: problems.trend.fit(Y[:, 0], **o),
    "quantile_trend": lambda **o: problems.quantile_trend.fit(Y[:, 0], 0.5, **o),
    "volatility": lambda **o: problems.volatility.fit(Y[:, 0], **o),
    "sparse_ar": lambda **o: problems.sparse_ar.fit(Y[:, 0], 5, 2, prune=3, **o),
    "panel": lambda **o: problems.sparse_ar.fit_panel(Y, 5, 2, **o),
    "varying_regression": lambda **o: problems.varying_regression.fit(Y[:, 1], Y[:, 0], **o),
    "forecast": lambda **o: problems.varying_regression.forecast(Y[:, 0], **o),
    "graph_regression": lambda **o: problems.graph_regression.fit(Y, Y, 1 - np.eye(2), **o),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("options", "words"),
    [({"time_limt": 5}, "Did you mean 'time_limit'"), ({"tol": 2}, "between 0 and 1")],
)
def test_a_bad_option_is_named_before_any_solve(name, options, words, monkeypatch):
    monkeypatch.setattr(solving, "compile_problem", None)
    with pytest.raises(tvopt.InputError, match=words):
        CALLS[name](**options)
