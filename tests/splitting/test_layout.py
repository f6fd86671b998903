"""The blocks add up to the whole problem, and what cannot be cut is named."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import tvopt
from tvopt.compiler import compile_problem
from tvopt.errors import InputError, UnsupportedProblemError
from tvopt.operators import SparseMatrix
from tvopt.problems.quantile_trend import build as quantile_build
from tvopt.problems.volatility import build as volatility_build
from tvopt.solvers.choice import TooLargeError
from tvopt.splitting.border import Border
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.restating import restate

RANDOM = np.random.default_rng(0)
Y = RANDOM.standard_normal((24, 7, 8))


def volatility():
    return volatility_build(Y, 2, 0.5, lam_year=1, period=3, wrap=True)


def assorted():
    """Strides, transposes, reversals, gathers, groups, broadcasts and several variables."""
    x, steps = cp.Variable(Y.shape), cp.Variable((23, 7, 8))
    level, across = cp.Variable(), cp.Variable((8, 24))
    band = sp.diags_array([1.0, -3.0, 2.0], offsets=[-1, 0, 1], shape=(24, 24))
    terms = [
        cp.sum(cp.multiply(Y**2, cp.abs(x - Y - level))),
        cp.sum_squares(cp.diff(x, axis=0) - steps),
        cp.sum(cp.abs(x[::2] - x[1::2])),
        cp.sum(cp.huber(x[::-1, 1:] - 2 * x[::-1, :-1])),
        cp.sum(cp.exp(x[:, 3] - across.T)),
        cp.sum_squares(band @ across.T),
        cp.sum(cp.abs(x[[3, 9, 20], [0, 2, 6], 1] - 1)),
        cp.sum(cp.norm(cp.vstack([cp.vec(x[1:, 0], "C"), cp.vec(steps[:, 0], "C")]), 2, axis=0)),
        Y[:, 0, 0] @ x[:, 0, 0] + cp.square(level - 1),
    ]
    return cp.Problem(cp.Minimize(sum(terms)))


COMPOSITES = [compile_problem(make()).composite for make in (volatility, assorted)]


@settings(max_examples=25)
@given(
    st.sampled_from(COMPOSITES),
    st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 3)),
    st.none() | st.integers(0, 6),
)
def test_the_blocks_add_up_to_the_whole(composite, blocks, overlap):
    layout = BlockLayout(restate(composite), blocks, overlap)
    x = RANDOM.standard_normal(composite.size)
    total, held = layout.composite.constant, np.zeros(composite.size)
    for k in range(len(layout.boxes)):
        columns = layout.columns(k)
        total += layout.block(k).weighted().objective(x[columns])
        held[columns] += 1
    assert total == pytest.approx(composite.objective(x), rel=1e-12)
    assert held.min() >= 1
    assert_neighbours_add_up(layout, held)


def assert_neighbours_add_up(layout, held):
    """Each block gets, on what it shares, the totals that one array of the whole would hold."""
    borders = [Border(layout.surroundings(k, True)) for k in range(len(layout.boxes))]
    totals, rows = np.zeros(len(held)), []
    row_totals = [np.zeros(term.operator.rows) for term in layout.composite.terms]
    for k, border in enumerate(borders):
        values, own = RANDOM.standard_normal(len(border.places)), layout.block(k).rows
        totals[layout.columns(k)[border.places]] += values
        border.post("columns", values)
        rows.append({j: RANDOM.standard_normal(own[j].local_shape) for j in own})
        border.post_rows("rows", rows[k], {})
        for j in own:
            row_totals[j][own[j].indices] += rows[k][j].ravel()
    for border in borders:
        for m, parcel in border.outbox.items():
            borders[m].receive(border.number, parcel)
    for k, border in enumerate(borders):
        columns = layout.columns(k)
        np.testing.assert_array_equal(border.places, np.flatnonzero(held[columns] > 1))
        np.testing.assert_array_equal(border.copies, held[columns[border.places]])
        np.testing.assert_array_equal(border.total("columns"), totals[columns[border.places]])
        border.add_rows("rows", rows[k])
        for j, own in layout.block(k).rows.items():
            np.testing.assert_allclose(rows[k][j].ravel(), row_totals[j][own.indices], atol=1e-12)


def test_stencils_and_yearly_sums_stay_free_of_matrices_in_a_block():
    layout = BlockLayout(restate(COMPOSITES[0]), (2, 2, 1), None)
    operators = [term.operator for term in layout.block(3).composite.terms]
    assert len(operators) == len(COMPOSITES[0].terms)
    assert not any(isinstance(operator, SparseMatrix) for operator in operators)


def test_explain_gives_the_cut_and_an_overlap_that_holds_every_row():
    problem = quantile_build(Y.ravel(), [0.5], 10)
    text = str(tvopt.explain(problem, blocks=4, overlap=0))
    assert "4 blocks on axis 0 that share 3" in text and "interior_point" in text


def test_a_term_that_cannot_be_cut_is_named():
    x = cp.Variable(100, name="x")
    total = cp.abs(cp.sum(x)).set_label("total")
    with pytest.raises(UnsupportedProblemError, match=r"term total ties .* axis 0 of x"):
        tvopt.solve(cp.Problem(cp.Minimize(cp.tv(x) + total)), blocks=2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"blocks": 0}, "`blocks` must be a whole number from 1"),
        ({"blocks": 2.5}, "`blocks` must be a whole number"),
        ({"blocks": True}, "`blocks` must be a whole number"),
        ({"blocks": (2, 2)}, r"`blocks` has 2 entries.*\(24, 7, 8\)"),
        ({"blocks": (1, 9, 1)}, "9 blocks on axis 1 .* only 7"),
        ({"blocks": 2, "overlap": -1}, "`overlap` must be a whole number from 0"),
        ({"executor": "tcp://somewhere"}, "`executor` must be"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        tvopt.solve(volatility(), **options)


def test_a_problem_too_large_is_refused_with_its_estimate_and_the_way_out():
    h = cp.Variable((100_000, 1000, 1000))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(h[1:] - h[:-1])) + cp.sum_squares(h - 1)))
    with pytest.raises(TooLargeError, match=r"needs about [\d.,]+ TB.*`blocks`.*`executor`"):
        tvopt.solve(problem, blocks=(10, 10, 10))


def test_auto_splits_a_series_that_would_not_fit(monkeypatch):
    problem = quantile_build(RANDOM.standard_normal(100_000), [0.1, 0.5], 100)
    assert "consensus" not in str(tvopt.explain(problem))
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1.2e8}))
    assert "consensus" in str(tvopt.explain(problem))
