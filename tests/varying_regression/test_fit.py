"""The model: known answers, agreement between methods, selection and polishing."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tvopt
from tvopt.problems import varying_regression as vr
from tvopt.problems.varying_regression import builder

FEATURES, Y, COEF, CHANGES = vr.simulate(300, 3, 2, seed=3)


def least_squares(a, y):
    return np.linalg.lstsq(a, y)[0]


@pytest.mark.parametrize(("lam", "objective"), [(0.01, 0.5258848), (0.1, 2.4626941)])
def test_known_fridge_objectives(data_file, lam, objective):
    y = pd.read_csv(data_file("fridge_599393_1min.csv"))["power_w"] / 1000
    solution = vr.fit(vr.autoregressive_features(y), y, lam).solution
    assert (solution.method, solution.status) == ("active_set", "optimal")
    assert solution.objective == pytest.approx(objective, rel=1e-6)


def test_auto_finds_the_fridge_switching_in_any_unit(data_file):
    y = pd.read_csv(data_file("fridge_599393_1min.csv"))["power_w"]
    switches = np.count_nonzero(np.diff(y > 50))
    watts, kilowatts = (vr.fit(vr.autoregressive_features(v), v) for v in (y, y / 1000))
    assert 0.9 * switches < len(watts.change_points) < 1.5 * switches
    np.testing.assert_array_equal(watts.change_points, kilowatts.change_points)


@pytest.mark.parametrize(
    ("method", "accuracy"), [("interior_point", 1e-6), ("reference", 1e-6), ("admm", 2e-4)]
)
@pytest.mark.parametrize("y", [Y, np.column_stack([Y, Y[::-1]])], ids=["scalar", "vector"])
def test_methods_agree(method, accuracy, y):
    ours, other = (vr.fit(FEATURES, y, 5, ridge=0.01, method=m) for m in ("active_set", method))
    assert other.solution.objective == pytest.approx(ours.solution.objective, rel=accuracy)
    if method != "admm":
        np.testing.assert_allclose(other.coef, ours.coef, atol=1e-3)
        assert len(np.setxor1d(other.change_points, ours.change_points)) <= 1


def test_the_objective_is_the_papers():
    y = np.column_stack([Y, -Y])
    y[7, 1] = np.nan
    lam = np.linspace(1, 9, 299)
    fit = vr.fit(FEATURES, y, lam, ridge=0.2)
    errors = np.einsum("tpn,tn->tp", fit.coef, FEATURES) - y
    jumps = np.linalg.norm(np.diff(fit.coef, axis=0), "fro", axis=(1, 2))
    expected = np.nansum(errors**2) / 2 + 0.1 * np.sum(fit.coef**2) + lam @ jumps
    assert fit.solution.objective == pytest.approx(expected, rel=1e-12)
    np.testing.assert_array_equal(fit.change_points, np.flatnonzero(jumps) + 1)


@pytest.mark.parametrize("keywords", [{"lam": 5}, {}, {"polish": True}])
def test_editing_the_builder_changes_the_fit(monkeypatch, keywords):
    def non_negative(*arguments, **options):
        problem = vr.build(*arguments, **options)
        return cp.Problem(problem.objective, [problem.var_dict["coef"] >= 0])

    monkeypatch.setattr(builder, "build", non_negative)
    fit = vr.fit(FEATURES, Y, **keywords)
    assert fit.solution.method == "interior_point"
    assert COEF.min() < -0.5 and fit.coef.min() > -1e-7


@pytest.mark.parametrize("ridge", [0, 0.3])
def test_largest_lam_is_where_the_first_change_appears(ridge):
    y = np.column_stack([Y, np.where(np.arange(300) % 7, Y[::-1], np.nan)])
    lam = vr.largest_lam(FEATURES, y, ridge=ridge)
    counts = [len(vr.fit(FEATURES, y, k * lam, ridge=ridge).change_points) for k in (1, 0.9999)]
    assert counts[0] == 0 < counts[1]


def test_a_huge_lam_gives_least_squares():
    np.testing.assert_allclose(vr.fit(FEATURES, Y, 1e12).coef[0], least_squares(FEATURES, Y))


def test_a_path_matches_separate_fits_in_the_order_given():
    for lam, fit in zip([3, 30, 1], vr.path(FEATURES, Y, [3, 30, 1]), strict=True):
        assert fit.lam == lam
        np.testing.assert_allclose(fit.coef, vr.fit(FEATURES, Y, lam).coef, atol=1e-6)
    default = vr.path(FEATURES, Y)
    assert len(default[0].change_points) == 0 < len(default[1].change_points)


def test_reweighting_merges_split_changes_and_shrinks_less():
    plain, merged = vr.fit(FEATURES, Y, 10), vr.fit(FEATURES, Y, 10, reweight=5)
    assert len(merged.change_points) == 2 < len(plain.change_points)
    assert np.abs(merged.coef - COEF).mean() < np.abs(plain.coef - COEF).mean()


def test_polishing_leaves_least_squares_on_the_true_segments():
    fit = vr.fit(FEATURES, Y, 2, polish=True)
    np.testing.assert_allclose(fit.change_points, CHANGES, atol=1)
    for rows in np.split(np.arange(300), fit.change_points):
        expected = least_squares(FEATURES[rows], Y[rows])
        np.testing.assert_allclose(fit.coef[rows], np.tile(expected, (len(rows), 1)), atol=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_auto_finds_a_clear_break_once_and_none_in_noise(seed):
    random = np.random.default_rng(seed)
    a = np.column_stack([np.ones(400), random.standard_normal(400)])
    y = a @ [5, 1] + random.standard_normal(400)
    assert len(vr.fit(a, y).change_points) == 0
    y[150:] += a[150:] @ [3, -2]
    (found,) = vr.fit(a, y).change_points
    assert abs(found - 150) <= 3


def test_auto_solves_the_problem_that_it_reports():
    fit = vr.fit(FEATURES, Y)
    again = vr.fit(FEATURES, Y, fit.step_lam, method="reference")
    np.testing.assert_allclose(again.coef, fit.coef, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_results_follow_the_units(unit):
    for lam in ("auto", 5):
        first = vr.fit(FEATURES, Y, lam)
        scaled = vr.fit(FEATURES, Y * unit, lam if lam == "auto" else lam * unit)
        assert scaled.lam == pytest.approx(first.lam * unit)
        np.testing.assert_allclose(scaled.coef / unit, first.coef, atol=1e-7)
    mixed = vr.fit(FEATURES * [unit, 1, 1], Y)
    np.testing.assert_array_equal(mixed.change_points, vr.fit(FEATURES, Y).change_points)


def test_six_breaks_in_large_noisy_levels_with_no_lam():
    lengths = [2000, 2500, 1500, 3000, 2000, 1800, 2200]
    y = np.repeat([1500, 3200, 2000, 2800, 1600, 3000, 2200], lengths)
    fit = vr.fit(np.ones(15_000), y + np.random.default_rng(0).normal(0, 500, 15_000))
    np.testing.assert_allclose(fit.change_points, np.cumsum(lengths)[:-1], atol=5)
    assert fit.lam > 500 and f"{fit.lam:.6g}" in fit.summary()


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-4])
def test_auto_copes_with_almost_no_noise(noise):
    a, y, coef, changes = vr.simulate(300, 3, 2, noise=noise, seed=1)
    fit = vr.fit(a, y)
    np.testing.assert_array_equal(fit.change_points, changes)
    np.testing.assert_allclose(fit.coef, coef, atol=noise + 1e-10)


def test_auto_finds_many_brief_regimes():
    y = vr.simulate_appliance(1500, seed=0)
    found = vr.fit(vr.autoregressive_features(y), y).change_points
    assert np.isin(np.flatnonzero(np.diff(y > 50)) + 1, found).mean() > 0.95


@pytest.mark.parametrize("count", [0, 1, 2, 7])
def test_a_given_number_of_changes(count):
    assert len(vr.fit(FEATURES, Y, n_changes=count).change_points) == count


def test_two_changes_are_the_best_two_by_enumeration():
    y = np.repeat([0, 2, -1], [12, 9, 19]) + np.random.default_rng(0).normal(0, 0.7, 40)
    best = min(
        itertools.combinations(range(1, 40), 2),
        key=lambda cuts: sum(len(part) * part.var() for part in np.split(y, cuts)),
    )
    assert tuple(vr.fit(np.ones(40), y, n_changes=2).change_points) == best


def test_min_length_decides_whether_a_blip_is_a_regime():
    y = np.random.default_rng(0).normal(0, 0.1, 100)
    y[50] += 5
    assert vr.fit(np.ones(100), y, min_length=1).change_points.tolist() == [50, 51]
    assert np.diff([0, *vr.fit(np.ones(100), y, min_length=20).change_points, 100]).min() >= 20


@pytest.mark.parametrize("lam", ["auto", 5])
def test_collinear_and_zero_features_share_the_shortest_coefficients(lam):
    fit = vr.fit(np.column_stack([FEATURES, FEATURES[:, 0], np.zeros(300)]), Y, lam)
    np.testing.assert_allclose(fit.coef[:, 0], fit.coef[:, 3], atol=1e-6)
    assert not fit.coef[:, 4].any()
    assert fit.facts()["rmse"] < 0.35


def test_segments_shorter_than_the_features_are_fitted_exactly():
    fit = vr.fit(FEATURES[:8], Y[:8], [0, 1, 0, 0, 1, 0, 1])
    np.testing.assert_allclose(fit.fitted, Y[:8], atol=1e-12)
    np.testing.assert_allclose(fit.coef[1], least_squares(FEATURES[1:3], Y[1:3]))


@pytest.mark.parametrize("level", [0, 3.3])
@pytest.mark.parametrize("lam", ["auto", 1])
def test_a_constant_series_has_no_change(level, lam):
    y = np.full(50, level)
    fit = vr.fit(vr.autoregressive_features(y), y, lam)
    assert len(fit.change_points) == 0
    np.testing.assert_allclose(fit.fitted[1:], level, atol=1e-12)


def test_missing_rows_change_nothing_else():
    gone = np.r_[:3, 95:110, 297:300]
    y, a = Y.copy(), FEATURES.copy()
    y[gone[::2]], a[gone[1::2], 1] = np.nan, np.nan
    gappy, short = vr.fit(a, y, 5), vr.fit(np.delete(a, gone, 0), np.delete(y, gone), 5)
    np.testing.assert_allclose(np.delete(gappy.coef, gone, 0), short.coef, atol=1e-6)
    assert len(gappy.change_points) == len(short.change_points)
    assert np.isfinite(gappy.fitted[gone[::2]]).all() and np.isnan(gappy.fitted[gone[1::2]]).all()
    assert len(vr.fit(a, y).change_points) == 2


def test_verify_agrees():
    assert tvopt.verify(vr.build(FEATURES, Y, 5)).agrees


@pytest.mark.parametrize("seed", range(5))
def test_auto_is_not_misled_by_correlated_noise(seed):
    y = lfilter([0.6], [1, -0.8], np.random.default_rng(seed).standard_normal(600))
    assert len(vr.fit(np.ones(600), y).change_points) == 0
    (found,) = vr.fit(np.ones(600), y + 4 * (np.arange(600) >= 250)).change_points
    assert abs(found - 250) <= 5


def test_more_changes_that_leave_the_errors_correlated_are_not_taken(data_file):
    """An interval run of about eight changes of pace, beside its steadily rising distance."""
    y = pd.read_csv(data_file("tcpd/run_log.csv")).iloc[:, -2:].to_numpy(float)
    assert 7 <= len(vr.fit(np.ones((len(y), 1)), (y - y.mean(0)) / y.std(0)).change_points) <= 10
