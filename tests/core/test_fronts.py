"""The sparse factorisation, and the choice between it and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from benchmarks.gallery import GALLERY, minimise
from tvopt.solvers.interior_point import dissection, front_layout, structure
from tvopt.solvers.interior_point.fronts import FrontalSystem


def grid(side):
    steps = sp.csr_array(np.diff(np.eye(side), axis=0))
    return sp.vstack([sp.kron(steps, sp.eye_array(side)), sp.kron(sp.eye_array(side), steps)])


PATTERNS = {
    "grid": lambda random: grid(12),
    "pieces and unused columns": lambda random: sp.block_diag([grid(6), grid(7), np.zeros((2, 3))]),
    "random": lambda random: sp.random_array((150, 120), density=0.025, rng=random),
    "star": lambda random: sp.hstack([sp.eye_array(90), np.ones((90, 2))]),
    "dense": lambda random: np.ones((21, 37)),
}


def system_for(matrix, prior):
    taken, none = np.ones(matrix.shape[0], bool), np.zeros(0, int)
    fronts = front_layout.Fronts(matrix, dissection.dissect(matrix), taken)
    return FrontalSystem(fronts.lay_out(), prior, (none, none))


@pytest.mark.parametrize("least_to_split", [0, np.inf])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_newton_system_against_a_dense_solve(name, least_to_split, monkeypatch):
    monkeypatch.setattr(front_layout, "LEAST_TO_SPLIT", least_to_split)
    random = np.random.default_rng(0)
    matrix = sp.csr_array(PATTERNS[name](random))
    matrix.eliminate_zeros()
    matrix.data = random.normal(size=matrix.nnz)
    height, size = matrix.shape
    prior = random.uniform(1, 100, size)
    system = system_for(matrix, prior)
    system.theta[:], system.pull[:] = np.exp(random.normal(0, 2, height)), random.normal(size=size)
    system.factor()
    system.g[:] = random.normal(size=height)
    system.load()
    system.find_dv()
    system.find_dx()

    blocks = [[matrix, -sp.diags_array(system.theta)], [sp.diags_array(1 / prior), matrix.T]]
    expected = np.linalg.solve(sp.block_array(blocks).toarray(), np.append(system.g, system.pull))
    assert system.dx == pytest.approx(expected[:size], abs=1e-8)
    assert system.dv == pytest.approx(expected[size:], abs=1e-8)


def test_weights_thirty_orders_apart_leave_both_residuals_at_rounding():
    random, matrix = np.random.default_rng(1), sp.csr_array(grid(20))
    matrix = sp.vstack([matrix, sp.eye_array(400)], "csr")
    matrix.eliminate_zeros()
    system = system_for(matrix, np.full(400, 1e30))
    system.theta[:] = 10 ** random.uniform(-20, 10, matrix.shape[0])
    system.g[:] = matrix @ random.normal(size=400) + system.theta * random.normal(
        size=len(system.g)
    )
    system.factor()
    system.find_dv()
    system.find_dx()
    assert np.abs(matrix.T @ system.dv).max() <= 1e-12 * np.abs(system.dv).max()
    size = abs(matrix) @ np.abs(system.dx) + np.abs(system.g)
    assert np.all(np.abs(matrix @ system.dx - system.theta * system.dv - system.g) <= 1e-11 * size)


@pytest.mark.parametrize("name", GALLERY)
def test_fronts_give_the_answer_of_the_band(name, monkeypatch):
    def fronts_always(matrix, band, first, real_columns, left_out):
        ordering = dissection._dissected(matrix, first, real_columns)
        taken = np.ones(ordering.matrix.shape[0], bool)
        for rows in left_out:
            taken[rows] = False
        return ordering, front_layout.Fronts(ordering.matrix, np.argsort(ordering.place), taken)

    problem, objectives = GALLERY[name](300)(), []
    for finder in (lambda *_: None, fronts_always):
        monkeypatch.setattr(structure, "find_fronts", finder)
        objectives.append(tvopt.solve(problem, "interior_point").objective)
    assert objectives[1] == pytest.approx(objectives[0], rel=2e-7)


@pytest.mark.parametrize("name", ["image denoising", "districts on a map"])
def test_images_and_graphs_factorise_sparsely(name):
    explanation = tvopt.explain(GALLERY[name](20_000)())
    assert explanation.method == "interior_point" and "fronts" in explanation.reason


def test_a_few_long_rows_keep_the_band_narrow():
    factors, x = np.random.default_rng(0).normal(size=(20, 600)), cp.Variable(600)
    problem = minimise(cp.sum_squares(factors @ x - 1) + cp.norm1(x))
    assert "20 dense rows" in tvopt.explain(problem).reason
    assert tvopt.solve(problem).objective == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)


def test_clarabel_is_chosen_without_a_warning_where_it_is_cheaper_and_nothing_is_labelled():
    prices, flow = np.random.default_rng(0).random((40, 80)), cp.Variable((40, 80), nonneg=True)
    cost = cp.sum(cp.multiply(prices, flow))
    rules = cp.sum(flow, axis=1) == 2, cp.sum(flow, axis=0) == 1
    explanation = tvopt.explain(minimise(cost, *rules))
    assert explanation.method == "reference" and "predicted" in explanation.reason
    solution = tvopt.solve(minimise(cost, *rules))
    assert (solution.method, solution.status) == ("reference", "optimal")
    assert tvopt.verify(minimise(cost, *rules)).fast.method == "interior_point"
    assert tvopt.explain(minimise(cost.set_label("cost"), *rules)).method == "interior_point"
