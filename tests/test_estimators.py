import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from tvopt.problems import quantile_trend
from tvopt.problems.estimators import (
    BaselineRemover,
    GraphRegressor,
    TrendRegressor,
    VaryingRegressor,
)


def not_applicable(estimator):
    if isinstance(estimator, BaselineRemover) and estimator.axis == 0:
        checks = ("check_methods_sample_order_invariance", "check_methods_subset_invariance")
        return dict.fromkeys(checks, "the rows are steps in time")
    return {}


@parametrize_with_checks(
    [
        BaselineRemover(lam=5.0),
        BaselineRemover(lam=5.0, axis=1),
        TrendRegressor(1.0),
        VaryingRegressor(100.0),
        GraphRegressor(ridge=0.1),
    ],
    expected_failed_checks=not_applicable,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_remover_subtracts_the_quantile_trend_and_keeps_the_frame():
    frame = pd.DataFrame(
        {name: quantile_trend.simulate(300, "peaks", seed=k).y for k, name in enumerate("ab")}
    )
    remover = BaselineRemover(0.1).set_output(transform="pandas").fit(frame)
    expected = frame["b"] - quantile_trend.fit(frame["b"], [0.1]).trend[0.1]
    assert remover.transform(frame)["b"].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)


def test_a_pipeline_sees_through_the_drift():
    random = np.random.default_rng(0)
    signal = random.exponential(size=400) * (random.random(400) < 0.2)
    reading = (signal + 20 * np.linspace(0, 1, 400) ** 2)[:, None]
    search = GridSearchCV(
        make_pipeline(BaselineRemover(0.1), LinearRegression()),
        {"baselineremover__lam": [1e-3, 100]},
        cv=TimeSeriesSplit(3),
    ).fit(reading, signal)
    assert search.best_params_ == {"baselineremover__lam": 100} and search.best_score_ > 0.99


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_trend_continues_its_polynomial(degree):
    times = np.sort(np.random.default_rng(0).uniform(0, 3, 30))[:, None]
    model = TrendRegressor(1.0, degree=degree).fit(times, times[:, 0] ** degree)
    later = np.array([[-0.2], [1.234], [3.3]])
    assert model.predict(later) == pytest.approx(later[:, 0] ** degree, abs=1e-5)


def test_the_search_prefers_coefficients_that_may_change():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = np.where(np.arange(400) < 50, x @ [3, 0], x @ [-1, 2]) + 0.1 * random.normal(size=400)
    search = GridSearchCV(VaryingRegressor(), {"lam": [3.0, 1e6]}, cv=TimeSeriesSplit(3)).fit(x, y)
    assert search.best_params_ == {"lam": 3.0} and 50 in search.best_estimator_.change_points_


def test_the_search_borrows_from_like_neighbours():
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 8))
    y = (x @ random.normal(size=8))[:, None] + 2 * random.normal(size=(60, 6))
    model = GraphRegressor(1 - np.eye(6), ridge=0.01)
    search = GridSearchCV(model, {"smooth": [0.0, 10.0]}, cv=TimeSeriesSplit(3)).fit(x, y)
    assert search.best_params_ == {"smooth": 10.0}
