"""Consensus against the reference path, on the models and on problems edited by hand."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tvopt.errors import AccuracyWarning
from tvopt.frontend.solving import prepare
from tvopt.problems.quantile_trend import build as quantile_build
from tvopt.problems.trend import build as trend_build
from tvopt.problems.volatility import build as volatility_build
from tvopt.solvers.base import Options
from tvopt.splitting import pricing
from tvopt.splitting.agreement import Stiffness
from tvopt.splitting.seams import Seam

TOL = 1e-4


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def wave(n):
    return np.sin(np.arange(n) / 40) + 0.3 * noise(n)


def cube(*shape):
    season = np.exp(np.sin(np.arange(shape[0]) / 4) / 2)
    return noise(*shape) * season.reshape(-1, *[1] * (len(shape) - 1))


def assert_agrees(problem, size=None, **options):
    """The bound lies below the reference optimum, and the objective within `TOL` above it."""
    optimum = tvopt.solve(problem, "reference").objective
    split = tvopt.solve(problem, "consensus", **options)
    size = size or abs(optimum)
    assert (split.status, split.method) == ("optimal", "consensus")
    assert split.bound <= optimum + 1e-7 * size
    assert abs(split.objective - optimum) <= TOL * size
    return split


@pytest.mark.parametrize("lam", [3, 200, 1e5])
@pytest.mark.parametrize("blocks", [2, 5])
def test_quantile_windows_match_the_whole_and_do_not_cross(lam, blocks):
    y = wave(500)
    y[230:270] = np.nan
    problem = quantile_build(y, [0.1, 0.05, 0.12], lam)
    whole = tvopt.solve(problem, tol=1e-6).objective
    split = tvopt.solve(problem, blocks=blocks)
    trend = problem.var_dict["trend"].value
    assert split.status == "optimal"
    assert split.bound <= whole * (1 + 1e-7) and split.objective <= whole * (1 + TOL)
    assert np.diff(trend[:, [1, 0, 2]]).min() >= -1e-9


def test_a_window_out_of_balance_is_proved_by_a_factor_and_not_as_a_cube(monkeypatch):
    monkeypatch.delattr(pricing, "balanced_grid")
    problem = quantile_build(wave(500), [0.1, 0.5], 200)
    job = prepare(problem, "interior_point", Options(1e-6))
    composite, found = job.compiled.composite, job.plan.run()
    duals = [v * (1 + 1e-6 * noise(*v.shape)) for v in found.duals]
    quick, usual = (
        pricing.verdict(composite, found.x, duals, np.zeros(composite.size), TOL, effort)
        for effort in ("quick", "usual")
    )
    assert not quick.certified and usual.certified
    assert found.objective * (1 - TOL) <= usual.lower <= problem.solve("SCIPY")


def test_outliers_at_both_ends_leave_windows_like_the_whole_at_the_seams_too():
    y = noise(800)
    y[[0, -1]] = 50
    problem = quantile_build(y, [0.1], 160)
    tvopt.solve(problem)
    whole = problem.var_dict["trend"].value.copy()
    assert tvopt.solve(problem, blocks=4, tol=1e-7).status == "optimal"
    np.testing.assert_allclose(problem.var_dict["trend"].value, whole, atol=1e-3)


def test_windows_return_the_knots_and_multipliers_of_the_whole():
    problem = trend_build(wave(1500), 20)
    whole = tvopt.solve(problem, "interior_point", tol=1e-9).terms["roughness"]
    split = tvopt.solve(problem, blocks=3, tol=1e-7).terms["roughness"]
    np.testing.assert_array_equal(split.off_kink, whole.off_kink)
    np.testing.assert_allclose(split.dual, whole.dual, atol=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_answer_follows_the_units(scale):
    answers = []
    for factor in (1.0, scale):
        problem = quantile_build(factor * wave(600), [0.2], 30)
        answers.append(tvopt.solve(problem, blocks=3))
    assert answers[1].objective == pytest.approx(scale * answers[0].objective, rel=1e-6)
    assert answers[1].iterations == answers[0].iterations


def test_a_constant_series_comes_back():
    problem = trend_build(np.full(200, 3.0), 5)
    assert tvopt.solve(problem, blocks=4).status == "optimal"
    np.testing.assert_allclose(problem.var_dict["trend"].value, 3.0)


def monotone():
    x = cp.Variable(300)
    y = np.linspace(0, 1, 300) + 0.2 * noise(300)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0, x <= 0.9])


def state_space():
    level, slope = cp.Variable(240), cp.Variable(239)
    loss = cp.sum(cp.huber(level - wave(240), 0.5)) + 20 * cp.norm1(cp.diff(slope))
    return cp.Problem(cp.Minimize(loss), [cp.diff(level) == slope])


def grouped_changes():
    x = cp.Variable((2, 300))
    y = np.repeat(noise(2, 6), 50, axis=1) + 0.3 * noise(2, 300)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(x - y) + 4 * cp.sum(cp.norm(cp.diff(x, axis=1), 2, axis=0)))
    )


def shared_coefficients():
    x, beta, features = cp.Variable(300), cp.Variable(2), noise(300, 2, seed=1)
    residual = x + features @ beta - wave(300) - features @ [1.0, -2.0]
    return cp.Problem(cp.Minimize(cp.sum_squares(residual) + 2 * cp.tv(x)))


def periodic():
    x = cp.Variable(120)
    steps = x - cp.hstack([x[1:], x[:1]])
    return cp.Problem(cp.Minimize(cp.sum_squares(x - wave(120)) + 3 * cp.norm1(steps)))


def uneven_times():
    times = np.sort(np.random.default_rng(2).integers(0, 600, 400))
    return trend_build(wave(400), 10, times=times)


def counts():
    x = cp.Variable(200)
    y = np.random.default_rng(3).poisson(np.exp(2 + np.sin(np.arange(200) / 20)))
    return cp.Problem(cp.Maximize(y @ x - cp.sum(cp.exp(x)) - 5 * cp.tv(x)))


@pytest.mark.parametrize(
    "make", [monotone, state_space, grouped_changes, shared_coefficients, periodic, uneven_times]
)
def test_plain_cvxpy_models_in_windows(make):
    assert_agrees(make(), blocks=3)


@pytest.mark.parametrize(("degree", "method"), [(0, "dynamic_programming"), (1, "knots")])
def test_windows_take_the_method_that_the_whole_would(degree, method):
    problem = trend_build(wave(1500), 20, degree=degree)
    assert f"solved by {method}," in str(tvopt.explain(problem, blocks=3))
    assert_agrees(problem, blocks=3)


def test_the_papers_admm_on_windows_mends_no_seam(monkeypatch):
    monkeypatch.setattr(Seam, "cut", lambda *_: pytest.fail("a seam was mended"))
    problem = quantile_build(wave(200), [0.2, 0.5], 3)
    optimum = tvopt.solve(problem, "reference").objective
    split = tvopt.solve(problem, "consensus_admm", blocks=2, overlap=40, tol=1e-3)
    assert (split.status, split.method) == ("optimal", "consensus_admm") and split.iterations > 4
    assert split.bound <= optimum * (1 + 1e-7) and split.objective <= optimum * (1 + 1e-3)


def test_a_maximum_is_bounded_from_above():
    problem = counts()
    optimum = tvopt.solve(problem, "reference").objective
    split = tvopt.solve(problem, blocks=4)
    assert (
        optimum * (1 - TOL) <= split.objective <= optimum * (1 + 1e-7) <= split.bound * (1 + 2e-7)
    )


@pytest.mark.parametrize("blocks", [(1, 2, 2), (2, 2, 1), (1, 1, 3), 2, 1])
def test_sub_cubes_match_the_reference(blocks):
    y = cube(24, 4, 6)
    assert_agrees(volatility_build(y, 2, 0.3), y.size, blocks=blocks)


def test_sub_cubes_with_a_mask_a_wrap_and_the_yearly_penalty():
    y = cube(30, 3, 6)
    y[:, 0, :2] = y[4:9, 2, 3] = np.nan
    problem = volatility_build(y, 2, 0.3, lam_year=0.5, period=6, wrap=True)
    assert_agrees(problem, y.size, blocks=(1, 1, 2))


def test_stations_on_a_graph_cut_in_time_and_by_station():
    ring = sp.diags_array([1.0] * 4, offsets=[-7, -1, 1, 7], shape=(8, 8))
    y = cube(30, 8)
    assert_agrees(volatility_build(y, 2, 0.3, adjacency=ring), y.size, blocks=(2, 2))


def test_an_edited_cube_keeps_its_constraint_across_the_seams():
    y = cube(24, 4, 4)
    built = volatility_build(y, 2, 0.3)
    h = built.var_dict["log_variance"]
    objective = cp.Minimize(built.objective.expr + 0.1 * cp.sum_squares(h))
    problem = cp.Problem(objective, [h <= 0.3, h[:, 1:] >= h[:, :-1]])
    assert_agrees(problem, y.size, blocks=(1, 2, 2))
    assert np.diff(h.value, axis=1).min() >= -TOL and h.value.max() <= 0.3 + TOL


def test_a_block_that_is_unbounded_alone_does_not_make_the_whole_so():
    x = cp.Variable(40)
    objective = cp.sum_squares(x[:10] - wave(10)) + 30 * cp.tv(x) + 0.1 * cp.sum(x[25:])
    assert_agrees(cp.Problem(cp.Minimize(objective)), blocks=2)


@pytest.mark.parametrize("far", [20, 99])
def test_infeasibility_is_proved_within_a_block_or_across_the_cut(far):
    x = cp.Variable(100)
    constraints = [x[10] >= 1, x[far] <= 0, cp.diff(x) >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
    assert tvopt.solve(problem, blocks=2).status == "infeasible"


def test_an_unbounded_problem_is_reported():
    x = cp.Variable(40)
    assert (
        tvopt.solve(cp.Problem(cp.Minimize(cp.tv(x) + cp.sum(x))), blocks=2).status == "unbounded"
    )


def test_with_no_spare_memory_seams_stay_as_short_as_a_window(monkeypatch):
    monkeypatch.setattr("tvopt.splitting.budget.available_memory", lambda: 0)
    lengths, cut = [], Seam.cut
    monkeypatch.setattr(Seam, "cut", lambda *at: lengths.append(np.ptp(at[1])) or cut(*at))
    assert_agrees(trend_build(wave(1200), 80), blocks=6)
    assert max(lengths) in range(200, 210)

    stiff = trend_build(wave(1200), 1e6)
    with pytest.warns(AccuracyWarning, match="too stiff across the cuts"):
        split = tvopt.solve(stiff, blocks=6)
    assert split.bound <= tvopt.solve(stiff).objective < split.objective


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_is_reported(limit, status):
    problem = volatility_build(cube(24, 4, 4), 2, 1)
    with pytest.warns(AccuracyWarning, match=status):
        assert tvopt.solve(problem, blocks=(1, 2, 2), **limit).status == status


def test_windows_are_first_checked_once_their_seams_are_mended():
    seen = []
    solution = tvopt.solve(
        trend_build(wave(900), 50), blocks=3, progress=lambda *now: seen.append(now)
    )
    assert [count for count, _ in seen] == list(range(2, solution.iterations + 1))
    assert seen[-1][1] <= TOL


def test_progress_follows_the_gap_down():
    seen = []
    problem = volatility_build(cube(24, 4, 6), 2, 0.3)
    solution = tvopt.solve(problem, blocks=(1, 1, 2), progress=lambda *now: seen.append(now))
    counts = [count for count, _ in seen]
    assert counts == sorted(set(counts)) and counts[-1] == solution.iterations
    assert seen[-1][1] <= TOL < seen[0][1]


def test_four_windows_on_the_sensor_day(data_file):
    import pandas as pd

    y = pd.read_csv(data_file("spod_2017-04-13_1hz.csv.gz"))["b"].to_numpy()
    problem = quantile_build(y, [0.01, 0.05, 0.1], np.exp(10))
    solution = tvopt.solve(problem, blocks=4)
    assert solution.status == "optimal"
    assert solution.bound <= 258.433245 and solution.objective <= 258.433244 * (1 + TOL)
    assert np.diff(problem.var_dict["trend"].value).min() >= 0


@pytest.mark.parametrize("lam", [1e3, 1e6])
def test_one_pass_mends_the_seams_however_far_apart_the_knots(lam):
    y = np.repeat(noise(600), 100).cumsum() + 100 * noise(60_000, seed=1)
    split = tvopt.solve(trend_build(y, lam), blocks=2)
    assert (split.status, split.iterations) == ("optimal", 2)
    assert split.objective == pytest.approx(tvopt.solve(trend_build(y, lam)).objective, rel=TOL)


def test_blocks_are_solved_more_closely_while_the_gap_rises():
    stiffness = Stiffness()
    counts = [stiffness.note(gap) or stiffness.iterations for gap in (1e-2, 1e-3, 2e-3, 3e-3, 1e-3)]
    assert counts == [10, 10, 20, 40, 40]
