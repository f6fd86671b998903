"""Against equation (16) written out, Clarabel, statsmodels and scipy.optimize."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy import optimize, special, stats

import tvopt
from tests.oracle import optimum_of
from tvopt.errors import TvoptWarning
from tvopt.problems import graph_regression as gr

FAMILIES = ["gaussian", "poisson", "binomial", "gamma"]


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def design(x, z):
    """The paper's Phi, equation (7)."""
    return np.vstack([la.block_diag(*(np.r_[row, own] for own in step)) for row, step in zip(x, z)])


def equation_16(phi, y, graphs, ridge, smooth, differences=False, sigma=None):
    steps, nodes = y.shape
    graphs = graphs if isinstance(graphs, list) else [graphs] * (steps - differences)
    tilde = la.block_diag(*map(laplacian, graphs))
    if differences:
        d = np.kron(np.diff(np.eye(steps), axis=0), np.eye(nodes))
        tilde = d.T @ tilde @ d
    seen = ~np.isnan(y.ravel())
    sigma = np.eye(y.size) if sigma is None else sigma
    left = phi[seen].T @ np.linalg.inv(sigma[np.ix_(seen, seen)])
    matrix = (
        left @ phi[seen] + np.diag(np.resize(ridge, phi.shape[1])) + smooth * phi.T @ tilde @ phi
    )
    return np.linalg.solve(matrix, left @ y.ravel()[seen]).reshape(nodes, -1)


@pytest.mark.parametrize("own", [0, 2])
@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("changing", [False, True])
def test_gaussian_fit_is_equation_16_in_all_three_cases(panel, own, differences, changing):
    p = panel(nodes=8)
    z, graphs = p.z[:, :, :own], p.adjacency
    if changing:
        masks = np.triu(p.random.random((30 - differences, 8, 8)) < 0.5)
        graphs = [p.adjacency * (mask | mask.T) for mask in masks]
    fit = gr.fit(p.x, p.y, graphs, 0.7, 1.3, node_features=z, differences=differences)
    expected = equation_16(design(p.x, z), p.y, graphs, 0.7, 1.3, differences)
    assert (fit.solution.method, fit.solution.status) == ("newton", "optimal")
    np.testing.assert_allclose(fit.coef, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("form", ["none", "variances", "nodes", "cells"])
def test_covariance_and_missing_responses(panel, form, gaps):
    p = panel()
    size = p.y.size if form == "cells" else 5
    matrix = np.cov(p.random.normal(size=(size, 3 * size)))
    given = {"none": None, "variances": np.diag(matrix)}.get(form, matrix)
    block = {"none": np.eye(5), "variances": np.diag(np.diag(matrix))}.get(form, matrix)
    sigma = block if form == "cells" else np.kron(np.eye(30), block)
    if gaps:
        p.y[p.random.random(p.y.shape) < 0.15] = p.y[3] = np.nan
    fit = gr.fit(p.x, p.y, p.adjacency, 0.5, 2, node_features=p.z, covariance=given)
    expected = equation_16(design(p.x, p.z), p.y, p.adjacency, 0.5, 2, sigma=sigma)
    np.testing.assert_allclose(fit.coef, expected, rtol=0, atol=1e-8)


def test_the_intercept_is_not_penalised_and_an_offset_is_subtracted(panel):
    p = panel()
    offset = p.random.normal(size=p.y.shape)
    fit = gr.fit(p.x, p.y + 280, p.adjacency, 50, 1, intercept=True, offset=offset)
    phi = design(p.x, np.ones((30, 5, 1)))
    expected = equation_16(phi, p.y + 280 - offset, p.adjacency, [50, 50, 50, 0], 1)
    np.testing.assert_allclose(np.c_[fit.coef, fit.intercept], expected, rtol=0, atol=1e-8)


def test_a_cell_without_its_features_leaves_the_loss_and_its_edges(panel):
    p = panel()
    p.z[4, 2, 0] = p.x[9, 1] = np.nan
    fit = gr.fit(p.x, p.y, p.adjacency, 1, 1, node_features=p.z)
    y, graphs = p.y.copy(), [p.adjacency.copy() for _ in p.y]
    y[4, 2] = y[9] = np.nan
    graphs[4][2] = graphs[4][:, 2] = graphs[9][:] = 0
    expected = equation_16(np.nan_to_num(design(p.x, p.z)), y, graphs, 1, 1)
    np.testing.assert_allclose(fit.coef, expected, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(np.isnan(fit.fitted), np.isnan(y))


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_agrees_with_clarabel(panel, family, differences):
    p = panel(family)
    p.y[p.random.random(p.y.shape) < 0.1] = np.nan
    terms = {"node_features": p.z, "offset": p.random.normal(0, 0.2, 5), "intercept": True}
    problem = gr.build(
        p.x, p.y, p.adjacency, 0.3, 0.8, family=family, differences=differences, **terms
    )
    solution = tvopt.solve(problem)
    coef = problem.var_dict["coef"].value.copy()
    optimum = optimum_of(problem)
    assert (solution.method, solution.status) == ("newton", "optimal")
    assert solution.bound <= optimum
    assert solution.objective == pytest.approx(optimum, rel=1e-7)
    np.testing.assert_allclose(coef, problem.var_dict["coef"].value, atol=2e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_without_penalties_each_node_is_the_glm_of_statsmodels(panel, family):
    sm = pytest.importorskip("statsmodels.api")
    p = panel(family, steps=60, nodes=3)
    offset, trials = p.random.normal(0, 0.3, p.y.shape), None
    if family == "binomial":
        trials = p.random.integers(1, 9, p.y.shape)
        p.y = p.random.binomial(trials, 0.3 + 0.4 * p.y)
    terms = {"node_features": p.z, "offset": offset, "trials": trials, "intercept": True}
    fit = gr.fit(p.x, p.y, p.adjacency, 0, 0, family=family, **terms)
    theirs = getattr(sm.families, family.title())(*[sm.families.links.Log()] * (family == "gamma"))
    likelihood = 0.0
    for node, y in enumerate(p.y.T):
        y = y if trials is None else np.c_[y, trials[:, node] - y]
        columns = np.c_[p.x, p.z[:, node], np.ones(60)]
        glm = sm.GLM(y, columns, theirs, offset[:, node]).fit(tol=1e-12, tol_criterion="params")
        np.testing.assert_allclose(
            np.r_[fit.coef[node], fit.intercept[node]], glm.params, atol=1e-7
        )
        likelihood += glm.model.loglike(glm.params, scale=1.0)
    if family != "gaussian":
        assert fit.solution.objective == pytest.approx(-likelihood, rel=1e-10)


@pytest.mark.parametrize(
    ("family", "differences"), [("poisson", False), ("binomial", False), ("gamma", True)]
)
def test_the_penalty_on_the_mean_agrees_with_scipy_and_says_it_is_local(panel, family, differences):
    p = panel(family, nodes=4)
    link, density = {
        "poisson": (np.exp, stats.poisson.logpmf),
        "binomial": (special.expit, stats.bernoulli.logpmf),
        "gamma": (np.exp, lambda y, mean: stats.expon.logpdf(y, scale=mean)),
    }[family]

    def equation_15(flat):
        mean = link(p.x @ flat.reshape(4, 3).T)
        signal = np.diff(mean, axis=0) if differences else mean
        roughness = np.sum(signal @ laplacian(p.adjacency) * signal)
        return -density(p.y, mean).sum() + 0.2 * flat @ flat + 1.5 * roughness

    theirs = optimize.minimize(equation_15, np.zeros(12), method="BFGS", options={"gtol": 1e-5})
    fit = gr.fit(
        p.x, p.y, p.adjacency, 0.2, 1.5, family=family, penalty="mean", differences=differences
    )
    assert (fit.solution.status, fit.solution.bound) == ("feasible", None)
    assert "local" in fit.solution.message
    assert fit.solution.objective == pytest.approx(equation_15(fit.coef.ravel()), rel=1e-12)
    assert fit.solution.objective == pytest.approx(theirs.fun, rel=1e-9)
    np.testing.assert_allclose(fit.coef.ravel(), theirs.x, atol=2e-5)


@pytest.mark.parametrize("method", ["auto", "interior_point", "admm"])
def test_a_builder_edited_to_add_an_l1_term_still_solves(panel, method):
    p = panel()
    base = gr.build(p.x, p.y, p.adjacency, 0.1, 0.5, node_features=p.z)
    problem = cp.Problem(base.objective + cp.Minimize(8 * cp.norm1(base.var_dict["coef"])))
    solution = tvopt.solve(problem, method)
    assert solution.status == "optimal"
    assert solution.method in ("interior_point", "admm")
    optimum = optimum_of(problem)
    assert solution.objective == pytest.approx(optimum, rel=1e-4 if method == "admm" else 1e-7)


@pytest.mark.parametrize("narrow", [True, False])
def test_a_large_sparse_graph_meets_the_normal_equations(narrow):
    simulated = gr.simulate(20, 2_000, 3)
    x, y = simulated.features.to_numpy(), simulated.y.to_numpy()
    half = sp.random_array((2_000, 2_000), density=2e-3, rng=0)
    graph = gr.nearest_graph(simulated.coordinates).to_sparse() if narrow else half + half.T
    coef = gr.fit(x, y, graph, 2, 30).coef
    pull = (sp.diags_array(graph.sum(axis=1)) - graph) @ coef
    np.testing.assert_allclose((coef + 30 * pull) @ x.T @ x + 2 * coef, y.T @ x, atol=1e-7)


@pytest.mark.parametrize("gaps", [False, True])
def test_rank_deficient_features_give_the_same_fitted_values(panel, gaps):
    p = panel()
    p.y[: 5 * gaps, 1] = np.nan
    padded = np.c_[p.x, p.x[:, 0] - 2 * p.x[:, 1], np.zeros(30), np.ones(30)]
    fit = gr.fit(padded, p.y, p.adjacency, 0, 1, intercept=True)
    assert fit.solution.status == "optimal"
    assert np.abs(fit.coef).max() < 10
    expected = gr.fit(p.x, p.y, p.adjacency, 0, 1, intercept=True).fitted
    np.testing.assert_allclose(fit.fitted, expected, atol=1e-8)


def test_more_features_than_steps_interpolate(panel):
    p = panel(steps=6, features=9)
    np.testing.assert_allclose(gr.fit(p.x, p.y, p.adjacency, 0, 0).fitted, p.y, atol=1e-8)


def test_separable_data_get_a_finite_answer_and_a_warning_that_names_the_node(panel):
    p = panel("binomial", steps=60)
    before = gr.fit(p.x, p.y, p.adjacency, 0, 0, family="binomial").coef
    p.y[:, 3] = p.x[:, 0] > 0
    with pytest.warns(TvoptWarning, match="node '3' look separable"):
        fit = gr.fit(p.x, p.y, p.adjacency, 0, 0, family="binomial")
    assert fit.solution.status == "optimal"
    np.testing.assert_allclose(fit.fitted[:, 3], p.y[:, 3], atol=1e-7)
    np.testing.assert_allclose(fit.coef[:3], before[:3], atol=1e-7)


@pytest.mark.parametrize("smooth", [0, 1])
def test_counts_that_are_all_zero_give_a_mean_of_zero(panel, smooth):
    p = panel()
    with pytest.warns(TvoptWarning, match="separable"):
        fit = gr.fit(p.x, 0 * p.y, p.adjacency, 1, smooth, family="poisson", intercept=True)
    assert fit.solution.status == "optimal"
    assert fit.fitted.max() < 1e-9


def test_a_constant_panel_comes_back(panel):
    p = panel()
    fit = gr.fit(p.x, np.full((30, 5), 7.0), p.adjacency, intercept=True)
    np.testing.assert_allclose(fit.fitted, 7, rtol=1e-9)


@pytest.mark.parametrize(("of_y", "of_x"), [(1e-9, 1), (1e9, 1e-6), (1, 1e8)])
def test_results_do_not_depend_on_units(panel, of_y, of_x):
    p = panel()
    p.y[2, 2] = np.nan
    plain = gr.fit(p.x, p.y, p.adjacency, smooth=0.1, intercept=True)
    scaled = gr.fit(p.x * of_x, p.y * of_y, p.adjacency, smooth=0.1, intercept=True)
    assert scaled.ridge / of_x**2 == pytest.approx(plain.ridge)
    np.testing.assert_allclose(scaled.fitted / of_y, plain.fitted, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_gamma_response_in_other_units_only_moves_the_intercept(panel, unit):
    p = panel("gamma")
    plain, scaled = (
        gr.fit(p.x, y, p.adjacency, 1, 1, family="gamma", intercept=True) for y in (p.y, p.y * unit)
    )
    np.testing.assert_allclose(scaled.fitted / unit, plain.fitted, rtol=1e-7)


def test_a_node_without_responses_takes_the_weighted_mean_of_its_neighbours(panel):
    p = panel()
    p.y[:, 2] = np.nan
    fitted = gr.fit(p.x, p.y, p.adjacency, 0, 1).fitted
    np.testing.assert_allclose(fitted[:, 2], np.average(fitted, 1, p.adjacency[2]), atol=1e-8)


@pytest.mark.parametrize(
    ("steps", "nodes", "features"), [(1, 3, 2), (9, 1, 2), (9, 2, 1), (1, 1, 1)]
)
def test_the_smallest_shapes(panel, steps, nodes, features):
    p = panel(steps=steps, nodes=nodes, features=features)
    adjacency = 1 - np.eye(nodes)
    expected = equation_16(design(p.x, p.z), p.y, adjacency, 1, 1)
    fit = gr.fit(p.x, p.y, adjacency, 1, 1, node_features=p.z)
    np.testing.assert_allclose(fit.coef, expected, atol=1e-7)


def test_weights_that_all_but_underflow_count_as_nothing(panel):
    p = panel()
    p.z[0, 0] = np.nan
    tiny = np.where(p.adjacency, p.adjacency, 1e-320)
    first, second = (gr.fit(p.x, p.y, a, 1, 1, node_features=p.z) for a in (p.adjacency, tiny))
    np.testing.assert_allclose(first.coef, second.coef, atol=1e-9)


def test_one_step_has_no_differences_to_smooth(panel):
    p = panel(steps=1)
    fit = gr.fit(p.x, p.y, p.adjacency, 1, 1, differences=True)
    np.testing.assert_allclose(fit.coef, p.y.T @ p.x / (1 + np.sum(p.x**2)), atol=1e-7)
