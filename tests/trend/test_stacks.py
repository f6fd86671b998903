"""Series, lams and folds that are solved as the columns of one problem, against one at a time."""

import cvxpy as cp
import numpy as np
import pytest

from tvopt.problems import trend

Y = np.random.default_rng(0).standard_normal((120, 7)).cumsum(axis=0)


def counting(build):
    def counted(y, lam, **options):
        counted.shapes.append(np.shape(y))
        return build(y, lam, **options)

    counted.shapes = []
    return counted


@pytest.mark.parametrize("degree", range(4))
def test_each_series_is_solved_to_its_own_tolerance(degree):
    units = 10.0 ** np.arange(-18, 19, 6)
    y, lams = Y * units, 3 * units
    y[::7, 2], y[:, 4], y[1:, 5] = np.nan, np.nan, np.nan
    weights = np.random.default_rng(1).uniform(0.5, 2, 120)
    arguments = {"degree": degree, "weights": weights, "times": np.arange(120.0) ** 1.2}
    many = trend.fit(y, lams, **arguments)
    alone = {k: trend.fit(y[:, k], lams[k], **arguments) for k in (0, 1, 2, 3, 5, 6)}
    assert many.solution.status == "optimal"
    assert many.solution.objective == pytest.approx(alone[6].solution.objective)
    assert np.isnan(many.trend[:, 4]).all()
    for k, fit in alone.items():
        np.testing.assert_allclose(many.trend[:, k] / units[k], fit.trend / units[k], atol=1e-8)
        np.testing.assert_array_equal(many.knots[k], fit.knots)


def test_a_wrapper_is_called_for_the_stack_and_not_for_each_series():
    build, y = counting(trend.build), np.tile(Y, 10)
    np.testing.assert_array_equal(trend.fit(y, 3, build=build).trend, trend.fit(y, 3).trend)
    assert build.shapes == [(120,), (120, 70)]


def by_spread(y, lam, **options):
    return trend.build(y, lam * np.std(y) / np.std(Y[:, -1]), **options)


def one_series_only(y, lam):
    x = cp.Variable(len(y), name="trend")
    loss = (cp.sum(cp.multiply(1.0, cp.square(x - y))) / 2).set_label("loss")
    roughness = cp.sum(cp.multiply(lam, cp.abs(cp.diff(x, 2)))).set_label("roughness")
    return cp.Problem(cp.Minimize(loss + roughness))


@pytest.mark.parametrize("build", [by_spread, one_series_only])
def test_a_builder_that_cannot_keep_columns_apart_gets_one_at_a_time(build):
    alone = [trend.fit(y, 3, build=build).trend for y in Y.T]
    np.testing.assert_allclose(trend.fit(Y, 3, build=build).trend.T, alone, atol=1e-9)


def test_each_fit_of_a_path_has_its_own_evidence():
    for fit in trend.path(Y[:, 0], [0.3, 3, 30, 300]):
        ours, alone = fit.solution, trend.fit(Y[:, 0], fit.lam).solution
        assert (ours.status, ours.certified) == ("optimal", True)
        assert ours.bound <= alone.objective == pytest.approx(ours.objective, rel=1e-12)
        duals = [solution.terms["roughness"].dual for solution in (ours, alone)]
        np.testing.assert_allclose(*duals, atol=1e-8)
