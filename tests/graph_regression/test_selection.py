"""Algorithm 1, and the features that go with it."""

import numpy as np
import pandas as pd
import pytest

from tvopt.errors import InputError
from tvopt.problems import graph_regression as gr
from tvopt.problems.graph_regression import builder


@pytest.fixture(scope="module")
def noisy():
    return gr.simulate(80, 20, 10, noise=2.0)


def test_scores_are_validation_errors_of_fits_to_the_training_steps(panel):
    p = panel(steps=40)
    fit = gr.fit(p.x, p.y, p.adjacency, [0, 3], [0, 0.5], train=0.5)
    assert len(fit.scores) == 4
    for ridge, smooth, _, score in fit.scores.to_numpy():
        coef = gr.fit(p.x[:20], p.y[:20], p.adjacency, ridge, smooth).coef
        errors = np.square(p.x @ coef.T - p.y)
        assert score == pytest.approx(errors[20:30].mean() ** 0.5)
        if (ridge, smooth) == (fit.ridge, fit.smooth):
            assert score == fit.scores.rmse.min()
            expected = [part.mean() ** 0.5 for part in np.split(errors, [20, 30])]
            assert fit.rmse == pytest.approx(dict(zip(("train", "validation", "test"), expected)))


def test_least_squares_and_ridge_are_special_cases(panel):
    p = panel()
    for ridge in (0, 4):
        expected = np.linalg.solve(p.x.T @ p.x + ridge * np.eye(3), p.x.T @ p.y).T
        np.testing.assert_allclose(
            gr.fit(p.x, p.y, p.adjacency, ridge, 0).coef, expected, atol=1e-9
        )


@pytest.mark.parametrize("search", ["grid", "nelder-mead"])
def test_the_test_steps_have_no_part_in_the_choice(panel, search):
    p = panel("poisson", steps=40)
    spoilt, graphs = p.y.copy(), [p.adjacency * (1 + t % 2) for t in range(39)]
    spoilt[30:] = 1e4
    terms = {"family": "poisson", "differences": True, "train": 0.5, "search": search}
    first, second = (gr.fit(p.x, y, graphs, 1, **terms) for y in (p.y, spoilt))
    pd.testing.assert_frame_equal(first.scores, second.scores, check_exact=True)
    np.testing.assert_array_equal(first.coef, second.coef)
    assert second.rmse["test"] > 9e3


def test_the_graph_helps_where_the_truth_is_smooth_and_nelder_mead_refines_the_grid(noisy):
    graphs = gr.distance_graph(noisy.coordinates)
    grid = gr.fit(noisy.features, noisy.y, graphs, 1.0)
    refined = gr.fit(noisy.features, noisy.y, graphs, 1.0, search="nelder-mead")
    alone = gr.fit(noisy.features, noisy.y, graphs, 1.0, 0)
    assert refined.scores.rmse.min() < grid.scores.rmse.min() < alone.scores.rmse.min()
    assert np.linalg.norm(grid.coef - noisy.coef) < 0.6 * np.linalg.norm(alone.coef - noisy.coef)
    again = gr.fit(noisy.features, noisy.y, graphs.at(grid.decay), grid.ridge, grid.smooth)
    pd.testing.assert_frame_equal(again.coef, grid.coef)


def test_a_node_with_no_responses_keeps_the_smoothing_above_zero(panel):
    p = panel()
    p.y[:, 0] = np.nan
    assert gr.fit(p.x, p.y, p.adjacency, 1).scores.smooth.min() > 0


def test_editing_the_builder_changes_the_fit(panel, monkeypatch):
    p, build = panel(), builder.build

    def positive(*arguments, **terms):
        problem = build(*arguments, **terms)
        return type(problem)(problem.objective, [problem.var_dict["coef"] >= 0])

    assert gr.fit(p.x, p.y, p.adjacency, 1, [0, 1]).coef.min() < -0.1
    monkeypatch.setattr(builder, "build", positive)
    assert gr.fit(p.x, p.y, p.adjacency, 1, [0, 1]).coef.min() > -1e-8


def test_lags_look_only_backwards_and_carry_the_last_value_over_a_gap():
    y = np.array([[1, 10], [2, np.nan], [3, 30], [4, 40]])
    nan = np.nan
    expected = [[[nan, nan]] * 2, [[1, nan], [10, nan]], [[2, 1], [10, 10]], [[3, 2], [30, 10]]]
    np.testing.assert_array_equal(gr.lagged(y, [1, 2]), expected)
    with pytest.raises(InputError, match="needs at least 25 steps"):
        gr.lagged(np.ones((20, 2)), 24)
    with pytest.raises(InputError, match="`lags`"):
        gr.lagged(y, [0])


def test_calendar_features_depend_on_the_date_alone():
    days = pd.date_range("2020-12-25", periods=20, tz="Europe/Dublin")
    table = gr.calendar(days)
    pd.testing.assert_frame_equal(gr.calendar(days[7:]), table[7:])
    new_year = table.loc["2021-01-01"]  # A Friday in week 53.
    assert list(new_year.index[new_year == 1]) == ["week 52", "Friday"]
    assert new_year["trend"] == pytest.approx(21, abs=0.01)
    with pytest.raises(InputError, match="`times` must hold a date"):
        gr.calendar(range(5))


def test_standardisation_is_learnt_on_the_training_rows():
    values = pd.DataFrame({"a": [1, 3, np.nan, 102], "b": [0.1, 0.1, 0.1, 1.1]})
    scaled = gr.standardize(values, values[:3])
    np.testing.assert_allclose(scaled, [[-1, 0], [1, 0], [np.nan, 0], [100, 1]], atol=1e-15)
    with pytest.raises(InputError, match="names differ"):
        gr.standardize(values, values[["b", "a"]])


def test_the_split_is_the_papers():
    assert gr.split(100, 0.7) == (slice(0, 70), slice(70, 85), slice(85, 100))
    with pytest.raises(InputError, match="leave a part empty"):
        gr.split(3, 0.9)
