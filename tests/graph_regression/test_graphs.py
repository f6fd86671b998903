import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from tvopt.errors import InputError
from tvopt.problems import graph_regression as gr

EQUATOR = pd.DataFrame({"Longitude": [179.0, -179, -175, 170], "Lat": 0.0}, list("abcd"))


def test_distances_go_round_the_sphere_as_in_equation_17():
    degrees = np.abs(np.subtract.outer([179, 181, 185, 170], [179, 181, 185, 170]))
    expected = np.exp(-3 * degrees**2 / np.sum(degrees**2)) - np.eye(4)
    np.testing.assert_allclose(gr.distance_graph(EQUATOR, 3).to_sparse().toarray(), expected)
    poles = gr.distance_graph([[60, 0], [60, 180], [0, 0]]).dissimilarity
    assert poles[0, 1] == pytest.approx(poles[0, 2])


def test_better_correlated_nodes_weigh_more_except_as_the_paper_prints_it():
    a, b, c = np.random.default_rng(0).normal(size=(3, 200))
    y = np.c_[a, a + 0.2 * b, a + 2 * c, -a]
    rho = np.corrcoef(y.T)[0, 1:]
    ours = gr.correlation_graph(y, 2).to_sparse().toarray()[0, 1:]
    printed = gr.correlation_graph(y, 2, form="printed").to_sparse().toarray()[0, 1:]
    np.testing.assert_allclose(ours, np.exp(-2 * (1 - np.maximum(rho, 0) ** 2)))
    np.testing.assert_allclose(printed, np.exp(-2 * rho**2))
    assert ours[0] > ours[1] > ours[2]


def test_nearest_neighbours_are_linked_both_ways_and_never_to_themselves():
    assert gr.nearest_graph(EQUATOR, 1).ends.tolist() == [[0, 1], [0, 3], [1, 2]]
    stacked = gr.nearest_graph([[1, 1]] * 4, 2).to_sparse()
    assert stacked.sum(axis=1).min() >= 2
    assert not stacked.diagonal().any()


def test_every_form_of_one_graph_gives_one_fit_in_any_order_of_the_nodes(panel):
    p = panel()
    names, order = [30, 4, 100, 7, 2], [3, 0, 4, 1, 2]
    y = pd.DataFrame(p.y, columns=names)
    labelled = pd.DataFrame(p.adjacency, names, names)
    triples = [(i, j, w) for (i, j), w in np.ndenumerate(p.adjacency) if w]
    edges = [(str(names[i]), names[j], w) for i, j, w in triples][::-1]
    expected = gr.fit(p.x, p.y, p.adjacency, 1, 1).coef
    for graph in (
        p.adjacency.tolist(),
        p.adjacency + np.eye(5),
        sp.csc_matrix(p.adjacency),
        labelled.iloc[order, order[::-1]],
        gr.edge_graph(edges),
        [p.adjacency] * 30,
        np.stack([p.adjacency] * 30),
    ):
        np.testing.assert_allclose(gr.fit(p.x, y, graph, 1, 1).coef, expected, atol=1e-9)
    for graph in (gr.edge_graph(np.array(triples)), gr.edge_graph(edges, nodes=names)):
        np.testing.assert_allclose(gr.fit(p.x, p.y, graph, 1, 1).coef, expected, atol=1e-9)


def test_coordinates_are_matched_by_name():
    s = gr.simulate(20, 6, 2)
    first, second = (
        gr.fit(s.features, s.y, gr.distance_graph(places, 50), 1, 1).coef
        for places in (s.coordinates, s.coordinates[::-1].reset_index())
    )
    pd.testing.assert_frame_equal(first, second)


def test_a_node_that_no_edge_names_stands_alone(panel):
    p = panel()
    fit = gr.fit(p.x, p.y, gr.edge_graph([(0, 1), (1, 2)]), 0, 9)
    np.testing.assert_allclose(fit.coef[4], np.linalg.lstsq(p.x, p.y[:, 4])[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gr.edge_graph([("a", "b", -1)]), "'a' and 'b' has a negative weight"),
        (lambda: gr.edge_graph([("a", "b", 1), ("b", "a", 2)]), "'a' and 'b' has two weights"),
        (lambda: gr.edge_graph([("a", None)]), "a source and a target"),
        (lambda: gr.edge_graph([("a", "x")], nodes=["a", "b"]), "Unknown node in `edges` 'x'"),
        (lambda: gr.distance_graph(EQUATOR.to_numpy()), "latitude and then its longitude"),
        (lambda: gr.distance_graph(EQUATOR.assign(Lat=[0, np.nan, 0, 0])), "node 'b'"),
        (lambda: gr.distance_graph(EQUATOR[["Lat"]]), "columns lat and lon"),
        (lambda: gr.distance_graph(EQUATOR, -1), "`decay`"),
        (lambda: gr.nearest_graph(EQUATOR, 4), "`k` must be a whole number from 1 to 3"),
    ],
)
def test_a_bad_graph_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
