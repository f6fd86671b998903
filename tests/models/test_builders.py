"""A user's builder drives every solve behind a result."""

import json
import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tvopt.problems import (
    graph_regression,
    load,
    quantile_trend,
    sparse_ar,
    trend,
    varying_regression,
    volatility,
)
from tvopt.problems.estimators import BaselineRemover, TrendRegressor, VaryingRegressor

RANDOM = np.random.default_rng(7)
T = np.arange(300)
LINE = np.interp(T, [0, 110, 299], [5, 12, 8])
Y = LINE + RANDOM.normal(0, 0.5, 300)
LAGGED = sparse_ar.simulate(400, {1: np.array([0.5, 0.4, 0.55]), 4: 0.3}, seed=1)
REGIMES = varying_regression.simulate(200, 2, 1, seed=3)
PANEL = graph_regression.simulate(60, 5, 2, noise=0.3)
RING = graph_regression.nearest_graph(PANEL.coordinates, 2)
CALLS = {
    "trend": (trend, (Y,), "trend"),
    "quantile_trend": (quantile_trend, (Y, [0.2, 0.6]), "trend"),
    "volatility": (volatility, ((Y - LINE) * np.exp(T / 150),), "log_variance"),
    "sparse_ar": (sparse_ar, (LAGGED[:, 0], 5, "auto"), "coef"),
    "varying_regression": (varying_regression, REGIMES[:2], "coef"),
    "graph_regression": (graph_regression, (PANEL.features, PANEL.y, RING), "coef"),
}


def with_rule(model, name, rule):
    def build(*arguments, **keywords):
        problem = model.build(*arguments, **keywords)
        return cp.Problem(problem.objective, [*problem.constraints, rule(problem.var_dict[name])])

    return build


def squares(y, lam):
    x = cp.Variable(len(y), name="trend")
    return cp.Problem(cp.Minimize(cp.sum_squares(y - x) / 2 + lam * cp.norm1(cp.diff(x, 2))))


def expanded(y, lam):
    """The same, but with y outside any residual."""
    x = cp.Variable(len(y), name="trend")
    return cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - y @ x + lam * cp.norm1(cp.diff(x, 2))))


def hodrick_prescott(y, lam):
    x = cp.Variable(len(y), name="trend")
    return cp.Problem(cp.Minimize(cp.sum_squares(y - x) + lam * cp.sum_squares(cp.diff(x, 2))))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("name", CALLS)
def test_a_constraint_that_never_binds_changes_nothing_and_is_saved_by_name(name, tmp_path):
    model, arguments, variable = CALLS[name]
    seen = []

    def roomy(*given, **keywords):
        seen.extend([*given, *keywords.values()])
        return with_rule(model, variable, lambda v: cp.sum(v) <= 1e6)(*given, **keywords)

    stock, edited = model.fit(*arguments), model.fit(*arguments, build=roomy)
    np.testing.assert_allclose(getattr(edited, variable), getattr(stock, variable), atol=1e-5)
    assert edited.solution.method == stock.solution.method
    assert not [
        value for value in seen if type(value).__module__.startswith(("cvxpy", "tvopt", "pandas"))
    ]
    edited.save(tmp_path / "fit")
    for again in (load(tmp_path / "fit"), pickle.loads(pickle.dumps(edited))):
        assert again.builder == "roomy" and again.selection.chosen == stock.selection.chosen
        pd.testing.assert_frame_equal(again.selection, stock.selection, rtol=1e-4)
        assert np.ravel(again.plot_selection())[0].lines


@pytest.mark.parametrize("name", ["trend", "quantile_trend", "volatility", "varying_regression"])
def test_the_scale_of_the_builders_lam_does_not_matter(name):
    model, arguments, variable = CALLS[name]

    def scaled(*given, **keywords):
        at = len(arguments)
        return model.build(*given[:at], 37 * given[at], *given[at + 1 :], **keywords)

    stock, edited = model.fit(*arguments), model.fit(*arguments, build=scaled)
    np.testing.assert_allclose(getattr(edited, variable), getattr(stock, variable), atol=1e-4)


@pytest.mark.parametrize("name", CALLS)
def test_a_constraint_that_binds_holds(name):
    model, arguments, variable = CALLS[name]
    cap = 0.8 * np.asarray(getattr(model.fit(*arguments), variable)).max()
    fit = model.fit(*arguments, build=with_rule(model, variable, lambda v: v <= cap))
    assert np.asarray(getattr(fit, variable)).max() == pytest.approx(cap, rel=1e-4)


def test_a_builder_from_scratch_gets_the_stock_choice_labels_and_splitting():
    y = pd.Series(Y, pd.date_range("2001-01-01", periods=300, freq="D"))
    fit = trend.fit(y, build=squares)
    assert fit.trend.index.equals(y.index) and fit.lam == pytest.approx(trend.fit(Y).lam)
    split = trend.fit(y, fit.lam, build=squares, blocks=2)
    assert split.solution.method == "consensus"
    assert split.solution.objective == pytest.approx(fit.solution.objective, rel=2e-4)


def test_another_penalty_gets_a_lam_near_its_best_in_any_unit():
    errors = [
        rms(fit.trend - LINE)
        for fit in trend.path(Y, 10 ** np.arange(1, 8, 0.5), build=hodrick_prescott)
    ]
    fit = trend.fit(Y, build=hodrick_prescott)
    assert rms(fit.trend - LINE) < 1.3 * min(errors)
    assert trend.fit(1e5 * Y, build=hodrick_prescott).lam == pytest.approx(fit.lam)


def test_a_constraint_that_outlasts_the_penalty_does_not_end_in_no_penalty():
    truth, rising = np.sqrt(T), with_rule(trend, "trend", lambda x: cp.diff(x) >= 0)
    y = truth + 2 * (Y - LINE)
    least = min(rms(fit.trend - truth) for fit in trend.path(y, build=rising))
    assert rms(trend.fit(y, build=rising).trend - truth) < 1.4 * least


@pytest.mark.parametrize("build", [squares, expanded])
def test_gaps_are_left_out_whatever_the_builder_does_with_them(build):
    y = np.where((T % 17 == 3) | (abs(T - 200) < 4), np.nan, Y)
    np.testing.assert_allclose(
        trend.fit(y, 30, build=build).trend, trend.fit(y, 30).trend, atol=5e-3
    )


@pytest.mark.filterwarnings("ignore:Cross-validation chose")
def test_values_are_held_out_from_a_builder_that_ignores_weights():
    def deaf(y, lam, **_):
        return squares(y, lam)

    stock, edited = (trend.fit(Y, grid=[0.01, 30], build=b).selection for b in (None, deaf))
    np.testing.assert_allclose(edited.score, stock.score, rtol=1e-3)


def test_quantiles_share_one_lam_if_the_builder_takes_only_one():
    def build(y, quantiles, lam):
        x = cp.Variable((len(y), len(quantiles)), name="trend")
        loss = sum(cp.sum(cp.scalene(y - x[:, j], q, 1 - q)) for j, q in enumerate(quantiles))
        return cp.Problem(cp.Minimize(loss + float(lam) * cp.norm1(cp.diff(x, 2, axis=0))))

    fit = quantile_trend.fit(np.where(T % 50 < 5, np.nan, Y), [0.1, 0.5, 0.9], build=build)
    assert np.ptp(fit.lam) == 0 and rms(fit.trend[:, 1] - LINE) < 0.2


@pytest.mark.parametrize(
    ("build", "keywords", "words"),
    [
        (squares, {"times": T**1.1}, "needs `times`"),
        (squares, {"degree": 2}, "needs `degree`"),
        (lambda y, lam, extra: None, {}, r"called with \(y, lam\).*extra"),
        (lambda y, lam: None, {}, "must return a cvxpy.Problem"),
        (lambda y, lam: squares(y[1:], lam), {}, r"Variable\(\(300,\), name='trend'\)"),
        (lambda y, lam: squares(y, 1), {}, "must weigh a penalty"),
        (squares(Y, 1), {}, "without calling it"),
    ],
)
def test_what_a_builder_cannot_do_is_named(build, keywords, words):
    with pytest.raises(tvopt.InputError, match=words):
        trend.fit(Y, build=build, **keywords)


def test_uneven_dates_that_the_builder_cannot_take_warn():
    with pytest.warns(tvopt.TvoptWarning, match="does not take `times`"):
        trend.fit(pd.Series(Y, pd.bdate_range("2020-01-01", periods=300)), 5, build=squares)


def test_changes_are_judged_by_the_builders_loss():
    def robust(features, y, lam):
        coef = cp.Variable(features.shape, name="coef")
        errors = cp.sum(cp.multiply(features, coef), axis=1) - y
        jumps = cp.sum(cp.norm(coef[1:] - coef[:-1], 2, axis=1))
        return cp.Problem(cp.Minimize(cp.sum(cp.huber(errors, 0.5)) + lam * jumps))

    y = 2.0 * (T >= 150) + (Y - LINE) + 60 * np.isin(T, [40, 41, 220, 221])
    assert len(varying_regression.fit(np.ones(300), y).change_points) > 1
    fit = varying_regression.fit(np.ones(300), y, build=robust, polish=True)
    assert fit.change_points.tolist() == [150]
    assert fit.coef[[0, -1], 0] == pytest.approx([0, 2], abs=0.15)


def test_a_forecast_is_the_same_under_a_slack_constraint():
    y, roomy = (
        varying_regression.simulate_appliance(200, seed=0),
        with_rule(varying_regression, "coef", lambda c: c <= 1e3),
    )
    stock, edited = (varying_regression.forecast(y, 3, window=20, build=b) for b in (None, roomy))
    assert edited.future[3] == pytest.approx(stock.future[3])


def test_predictions_follow_the_builders_predictor(tmp_path):
    def doubled(features, *rest, **keywords):
        return graph_regression.build(2 * features, *rest, **keywords)

    x, y = PANEL.features, PANEL.y
    fit, plain = (
        graph_regression.fit(x, y, RING, 1, [0, 1], build=doubled),
        graph_regression.fit(2 * x, y, RING, 1, [0, 1]),
    )
    np.testing.assert_allclose(fit.selection["score"], plain.selection["score"], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(x[:7]), plain.fitted[:7], atol=1e-8)
    fit.save(tmp_path / "fit")
    with pytest.raises(tvopt.InputError, match="predictor of its own"):
        load(tmp_path / "fit").predict(x)


def ridged(x, order, sparsity, **keywords):
    problem = sparse_ar.build(x, order, sparsity, **keywords)
    ridge = cp.Minimize(200 * cp.sum_squares(problem.var_dict["coef"]))
    return cp.Problem(problem.objective + ridge, problem.constraints)


@pytest.mark.parametrize(
    "keywords",
    [
        {"build": with_rule(sparse_ar, "coef", lambda w: w <= 0.35)},
        {"build": ridged},
        {"build": ridged, "segments": 2},
        {"intercept": True},
    ],
)
def test_each_series_of_a_panel_has_the_builders_weights(keywords):
    panel = sparse_ar.fit_panel(LAGGED, 5, 2, **keywords)
    alone = [sparse_ar.fit(x, 5, 2, exclude=[2, 3, 5], **keywords) for x in LAGGED.T]
    assert panel.lags.tolist() == [1, 4]
    np.testing.assert_allclose(panel.coef, np.stack([fit.coef for fit in alone], -2), atol=1e-6)
    assert panel.solution.objective == pytest.approx(sum(fit.solution.objective for fit in alone))


def test_a_panel_follows_limits_that_were_changed_in_place():
    limits = np.full(5, 0.05)
    capped = with_rule(sparse_ar, "coef", lambda coef: coef <= limits)
    for most in (0.05, 0.02):
        limits[:] = most
        assert sparse_ar.fit_panel(LAGGED, 5, 2, build=capped).coef.max() == pytest.approx(most)


def test_estimators_pass_the_builder_on():
    capped = with_rule(trend, "trend", lambda x: x <= 10)
    assert TrendRegressor(5, build=capped).fit(T[:, None], Y).predict([[110]]) == pytest.approx(10)
    assert TrendRegressor(5, build=squares).fit(T[:, None], Y).result_.builder == "squares"
    floor = with_rule(quantile_trend, "trend", lambda x: x <= 0)
    removed = BaselineRemover(lam=5, build=floor).fit_transform(Y[:, None])
    np.testing.assert_allclose(removed[:, 0], Y, atol=1e-4)
    wrapped = partial(varying_regression.build, ridge=0)
    assert VaryingRegressor(50, build=wrapped).fit(*REGIMES[:2]).result_.builder == "build"


@pytest.mark.parametrize(
    ("command", "variable", "options"),
    [
        ("trend", "trend", "-c a --lam 5"),
        ("quantile-trend", "trend", "-c a --lam 5"),
        ("volatility", "log_variance", "-c a --lam-time 5"),
        ("sparse-ar", "coef", "-c a --order 3 --sparsity 1"),
        ("varying-regression", "coef", "-c a --lags 1 --lam 50"),
        ("graph-regression", "coef", "--correlation --decay 1 --ridge 1 --smooth 1 --train 1"),
    ],
)
def test_verify_checks_the_builders_own_problem(cli, tmp_path, command, variable, options):
    pd.DataFrame(LAGGED[:120], columns=list("abc")).to_csv("in.csv", index=False)
    (tmp_path / "mine.py").write_text(
        "import cvxpy as cp\n"
        f"from tvopt.problems.{command.replace('-', '_')} import build as stock\n"
        "def mine(*arguments, **keywords):\n    problem = stock(*arguments, **keywords)\n"
        f"    rule = problem.var_dict[{variable!r}] <= 0.05\n"
        "    return cp.Problem(problem.objective, [*problem.constraints, rule])\n"
    )
    done = cli(
        command, "in.csv", *options.split(), "--builder", "mine.py:mine", "--verify", "--json"
    )
    record = json.loads(done.stdout)
    assert done.exit_code == 0 and record["builder"] == "mine" and record["verify"]["agrees"]
    assert record["verify"]["reference"]["objective"] == pytest.approx(
        record["objective"], rel=1e-4
    )


@pytest.mark.parametrize("model", ["trend", "quantile_trend"])
def test_a_summary_names_a_degree_only_if_the_builder_has_one(model):
    def level(y, *settings):
        x = cp.Variable((len(y), 1), name="trend")
        return cp.Problem(cp.Minimize(cp.norm1(y - x[:, 0]) + settings[-1] * cp.tv(x[:, 0])))

    module, settings = CALLS[model][0], (3.0,) if model == "trend" else (0.5, 3.0)
    assert "degree" not in module.fit(Y, *settings, build=level).facts()
    assert "degree" in module.fit(Y, *settings, build=partial(module.build)).facts()
