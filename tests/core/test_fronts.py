"""The sparse factorisations, and the choice between them and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from benchmarks.gallery import GALLERY, minimise
from tests.oracle import optimum_of
from tvopt.solvers import interior_point
from tvopt.solvers.interior_point import dissection, front_layout, ordering, pivots, search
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


def pivoted_system_for(matrix, prior):
    order, none = (
        pivots.PivotOrder.within(matrix, np.arange(matrix.shape[0]), 1e8),
        np.zeros(0, int),
    )
    return pivots.PivotedSystem(order, prior, np.ones(sum(matrix.shape)), (none, none))


@pytest.mark.parametrize("least_to_split", [0, np.inf, None])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_newton_system_against_a_dense_solve(name, least_to_split, monkeypatch):
    monkeypatch.setattr(front_layout, "LEAST_TO_SPLIT", least_to_split)
    random = np.random.default_rng(0)
    matrix = sp.csr_array(PATTERNS[name](random))
    matrix.eliminate_zeros()
    matrix.data = random.normal(size=matrix.nnz)
    height, size = matrix.shape
    prior = random.uniform(1, 100, size)
    system = (pivoted_system_for if least_to_split is None else system_for)(matrix, prior)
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


def band_always(self, exact):
    given = self.matrix, self.keys, self.border, self.dense_rows, self.real_columns
    return ordering.order(*given), None


def fronts_always(self, exact):
    found = dissection.dissected(self.matrix, self.first, self.real_columns)
    taken = np.append(self.taken, np.ones(len(found.links), bool))
    return found, front_layout.Fronts(found.matrix, np.argsort(found.place), taken)


def pivots_first(self, exact):
    return band_always(self, exact) if exact else self._pivots(1e9)


@pytest.mark.parametrize("name", GALLERY)
def test_fronts_and_pivots_give_the_answer_of_the_band(name, monkeypatch):
    problem, objectives = GALLERY[name](300)(), []
    for choice in (band_always, fronts_always, pivots_first):
        monkeypatch.setattr(search.OrderSearch, "cheapest", choice)
        objectives.append(tvopt.solve(problem, "interior_point").objective)
    assert objectives[1:] == pytest.approx(objectives[:1] * 2, rel=2e-7)


def transport(unit=1.0):
    prices, flow = np.random.default_rng(0).random((40, 80)), cp.Variable((40, 80), nonneg=True)
    rules = cp.sum(flow, axis=1) == 2 * unit, cp.sum(flow, axis=0) == unit
    return minimise(cp.sum(cp.multiply(prices, flow)) / unit, *rules)


def random_graph(unit=1.0):
    random, x = np.random.default_rng(0), cp.Variable(400)
    heads, tails = random.integers(400, size=(2, 1200))
    loss = cp.sum_squares(x / unit - random.normal(size=400))
    return minimise(loss + 0.2 / unit * cp.norm1(x[heads] - x[tails]))


def image_under_a_budget(unit=1.0):
    noisy, x = np.random.default_rng(0).normal(size=(30, 30)), cp.Variable((30, 30))
    return minimise(cp.sum_squares(x / unit - noisy), cp.tv(x) <= 200 * unit)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("build", [transport, random_graph, image_under_a_budget])
def test_tangled_problems_are_solved_by_pivots_alone(build, unit):
    assert "dense core" in tvopt.explain(build(unit)).reason
    solution = tvopt.solve(build(unit))
    assert solution.certified and solution.iterations <= 25
    assert solution.objective == pytest.approx(optimum_of(build()), rel=1e-6)


def test_rotations_take_over_where_pivots_stall(monkeypatch):
    monkeypatch.setattr(pivots, "FLOOR", 1e6)
    solution = tvopt.solve(transport())
    assert (solution.method, solution.status) == ("interior_point", "optimal")
    assert solution.objective == pytest.approx(optimum_of(transport()), rel=1e-6)


def test_the_search_for_pivots_stops_at_its_budget():
    matrix = sp.csr_array(grid(30))
    found = pivots.PivotOrder.within(matrix, np.arange(matrix.shape[0]), 1e9)
    assert found.columns.nnz < 0.6 * 30 * 900  # A band holds 30 for each unknown.
    assert pivots.PivotOrder.within(matrix, found.taken, 0.9 * found.cost) is None


@pytest.mark.parametrize("name", ["image denoising", "districts on a map"])
def test_images_and_graphs_factorise_sparsely(name):
    explanation = tvopt.explain(GALLERY[name](20_000)())
    assert explanation.method == "interior_point" and "fronts" in explanation.reason


def test_a_few_long_rows_keep_the_band_narrow():
    factors, x = np.random.default_rng(0).normal(size=(20, 600)), cp.Variable(600)
    problem = minimise(cp.sum_squares(factors @ x - 1) + cp.norm1(x))
    assert "20 dense rows" in tvopt.explain(problem).reason
    assert tvopt.solve(problem).objective == pytest.approx(optimum_of(problem), rel=1e-6)


def test_clarabel_is_chosen_without_a_warning_where_it_is_cheaper_and_unlabelled(monkeypatch):
    monkeypatch.setattr(interior_point, "clarabel_seconds", lambda structure: 1e-3)
    explanation = tvopt.explain(transport())
    assert explanation.method == "reference" and "predicted" in explanation.reason
    solution = tvopt.solve(transport())
    assert (solution.method, solution.status) == ("reference", "optimal")
    assert tvopt.verify(transport()).fast.method == "interior_point"
    labelled = transport()
    labelled.objective.expr.set_label("cost")
    assert tvopt.explain(labelled).method == "interior_point"
