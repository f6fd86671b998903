"""Simulating, classifying peaks, and scoring a classification."""

import numpy as np
import pytest
from scipy.stats import entropy

import tvopt
from tvopt.problems import quantile_trend
from tvopt.problems.quantile_trend import class_averaged_accuracy, variation_of_information


@pytest.mark.parametrize("design", ["peaks", "sensor", "gaussian", "beta", "mixture"])
def test_the_true_quantiles_cover_their_share_in_each_half(design):
    drawn, tau = quantile_trend.simulate(40_000, design, seed=0), [0.05, 0.5, 0.75]
    below = (drawn.y - drawn.signal)[:, None] < drawn.true_quantiles(tau)
    np.testing.assert_allclose(below.reshape(2, -1, 3).mean(axis=1), [tau, tau], atol=0.012)
    np.testing.assert_array_equal(drawn.y, quantile_trend.simulate(40_000, design, seed=0).y)


def test_peaks_stand_on_a_natural_spline_from_zero():
    drawn = quantile_trend.simulate(100_000, seed=1)
    assert drawn.signal.mean() == pytest.approx(0.005 * 20, rel=0.15)
    assert drawn.baseline[0] == 0 and drawn.baseline.mean() == pytest.approx(1, rel=0.1)
    curvature = np.abs(np.diff(drawn.baseline, 2))
    assert curvature[[0, -1]].max() < 0.02 * curvature.max()


def test_planted_peaks_are_found():
    drawn = quantile_trend.simulate(2000, seed=2)
    y = np.where(np.arange(2000) == 5, np.nan, drawn.y)
    fit = quantile_trend.fit(y, [0.1, 0.01, 0.05], 1000)
    found = fit.classify(threshold=1.0)
    np.testing.assert_array_equal(found, y - fit.trend[:, 2] > 1)
    assert found[drawn.signal > 1.5].mean() > 0.95 and found[drawn.signal < 0.01].mean() < 0.03
    assert fit.classify().sum() == 100 and fit.classify(0.01, percentile=99).sum() == 20
    for arguments in ({"quantile": 0.2}, {"percentile": 101}, {"threshold": 1, "percentile": 9}):
        with pytest.raises(tvopt.InputError, match=next(iter(arguments))):
            fit.classify(**arguments)


def test_caa_weighs_the_two_classes_alike():
    truth = [1, 1, 0, 0, 0, 0, np.nan]
    assert class_averaged_accuracy(truth, [1, 0, 0, 0, 0, 1, 1]) == pytest.approx(
        (1 / 2 + 3 / 4) / 2
    )
    assert class_averaged_accuracy(truth, np.zeros(7, bool)) == 0.5


def test_vi_is_the_sum_of_the_conditional_entropies():
    a, b = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 0, 0, 1, 1, 1])
    expected = 4 / 6 * entropy([3, 1]) + 3 / 6 * entropy([1, 2])
    assert variation_of_information(a, b) == pytest.approx(expected)
    assert variation_of_information(a, a) == variation_of_information(a, 1 - a) == 0


@pytest.mark.parametrize(
    ("truth", "estimate", "message"),
    [([0, 0], [0, 1], "both classes"), ([0, 1], [0], "same length"), ([0, 1], [0, 2], "True")],
)
def test_a_bad_classification_is_named(truth, estimate, message):
    with pytest.raises(tvopt.InputError, match=message):
        class_averaged_accuracy(truth, estimate)
