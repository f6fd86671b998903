"""Containers in and out, prediction, storage and bad input."""

import numpy as np
import pandas as pd
import pytest

import tvopt.problems
from tvopt.errors import InputError
from tvopt.problems import graph_regression as gr

S = gr.simulate(25, 4, 2, family="poisson")
RING = gr.edge_graph([("n0", "n1"), ("n1", "n2"), ("n2", "n3"), ("n3", "n0")])
MATRIX = RING.to_sparse().toarray()


def changed(table, row, column, value):
    table = table.copy()
    (table.iloc if isinstance(table, pd.DataFrame) else table)[row, column] = value
    return table


@pytest.mark.parametrize("kind", [list, "uint8", "int64", "float32"])
def test_any_container_gives_the_same_numbers_and_is_left_untouched(kind):
    y = S.y.to_numpy().tolist() if kind is list else S.y.to_numpy().astype(kind)
    before = np.array(y)
    coef = gr.fit(S.features.to_numpy(), y, MATRIX, 1, 1, family="poisson").coef
    np.testing.assert_allclose(coef, gr.fit(S.features, S.y, RING, 1, 1, family="poisson").coef)
    np.testing.assert_array_equal(y, before)


def test_pandas_in_and_out_with_everything_matched_by_name():
    exposure = pd.Series([0.1, 0.2, 0.3, 0.4], S.y.columns)
    terms = {"node_features": S.y.shift().iloc[:, ::-1], "offset": exposure[::-1]}
    fit = gr.fit(S.features, S.y, RING, 1, 1, family="poisson", intercept=True, **terms)
    assert list(fit.coef.columns) == ["x0", "x1", "node feature 0"]
    eta = S.features @ fit.coef[["x0", "x1"]].T + S.y.shift() * fit.coef["node feature 0"]
    pd.testing.assert_frame_equal(fit.fitted, np.exp(eta + fit.intercept + exposure))
    pd.testing.assert_frame_equal(fit.predict(S.features[["x1", "x0"]], **terms), fit.fitted)
    with pytest.raises(InputError, match="fitted with `offset`"):
        fit.predict(S.features)
    with pytest.raises(InputError, match="1 `node_features`, but was given 2 and 0"):
        fit.predict(S.features, offset=0)
    with pytest.raises(InputError, match="Unknown feature 'rain'"):
        fit.predict(S.features.rename(columns={"x1": "rain"}), **terms)


def test_xarray_in_and_out_with_time_wherever_it_stands():
    xr = pytest.importorskip("xarray")
    y = xr.DataArray(S.y, name="cases").T.assign_coords(height=("node", [1, 2, 3, 4]))
    features, lags = xr.DataArray(S.features).T, gr.lagged(y, [1, 2]).T
    fit = gr.fit(features, y, RING, 1, 1, node_features=lags)
    expected = gr.fit(S.features, S.y, RING, 1, 1, node_features=gr.lagged(S.y, [1, 2]))
    assert fit.fitted.dims == ("node", "date")
    assert list(fit.coef.feature) == ["x0", "x1", "lag 1", "lag 2"]
    assert list(fit.coef.height) == [1, 2, 3, 4]
    np.testing.assert_allclose(fit.fitted.T, expected.fitted)
    predicted = fit.predict(features, node_features=lags)
    np.testing.assert_allclose(predicted.transpose("node", "date"), fit.fitted)


def test_node_features_alone_and_binomial_trials():
    lags = gr.lagged(S.y, 1)
    with pytest.warns(UserWarning, match="no intercept"):
        fit = gr.fit(None, S.y, RING, 0, 0, family="binomial", trials=20, node_features=lags)
    expected = 20 / (1 + np.exp(-lags[:, :, 0] * fit.coef.to_numpy()[:, 0]))
    np.testing.assert_allclose(fit.predict(None, node_features=lags, trials=20), expected)


def test_a_saved_fit_predicts_prints_and_plots(tmp_path):
    fit = gr.fit(S.features, S.y, RING, 1, [0, 1], train=0.6)
    fit.save(tmp_path / "fit.tvopt")
    loaded = tvopt.problems.load(tmp_path / "fit.tvopt")
    pd.testing.assert_frame_equal(loaded.predict(S.features), fit.fitted)
    assert repr(loaded) == repr(fit)
    assert "validation" in loaded.summary()
    assert loaded.plot()[-1].get_xlabel() == "date"
    ax = loaded.plot(nodes="n2")
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), fit.fitted["n2"])
    assert loaded.plot(ax) is ax
    assert loaded.plot_scores().get_ylabel() == "validation RMSE"


SILENT = changed(S.y, slice(None), 2, np.nan)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"adjacency": changed(MATRIX, 0, 2, 5)}, "not symmetric: it is 5 from node 'n0' to 'n2'"),
        ({"adjacency": -MATRIX}, "is -1 between nodes 'n0' and 'n1'"),
        ({"adjacency": changed(MATRIX, 0, 2, np.nan)}, "`adjacency` is NaN"),
        ({"adjacency": MATRIX[:3, :3]}, "3 nodes and `y` has 4"),
        ({"adjacency": MATRIX[:3]}, "square"),
        ({"adjacency": [MATRIX] * 25, "differences": True}, "25 graphs. Give one graph, or 24"),
        ({"adjacency": gr.edge_graph([("n0", "N1")])}, "Unknown node .* 'N1'. Did you mean 'n1'"),
        ({"adjacency": gr.nearest_graph(S.coordinates[1:], 1)}, "'n0' is missing as a node"),
        ({"y": S.y.set_axis(["n0", "n0", "n2", "n3"], axis=1)}, "'n0' occurs twice"),
        ({"y": changed(S.y, 3, 1, -2), "family": "poisson"}, "-2 at node 'n1', step 2020-01-04"),
        ({"family": "gamma"}, "is 0 at node .* above zero"),
        ({"family": "binomial"}, "more than its `trials`"),
        ({"y": SILENT, "smooth": 0}, "Nothing determines node 'n2'.*`smooth` above 0"),
        ({"y": SILENT, "adjacency": gr.edge_graph([("n0", "n1")])}, "Nothing determines node 'n2'"),
        ({"y": SILENT, "intercept": True, "differences": True}, "node 'n2'.*its intercept"),
        ({"y": changed(S.y, 0, 0, np.inf)}, "`y` is infinite"),
        ({"y": S.y * np.nan}, "`y` has no values"),
        ({"y": S.y[1:]}, "25 rows and `y` has 24"),
        ({"y": S.y[::-1]}, "different indexes"),
        ({"y": changed(S.y, slice(20, None), slice(None), np.nan), "ridge": "auto"}, "steps 20 to"),
        ({"node_features": np.ones((25, 3, 1))}, r"`node_features` must have shape \(25, 4, Q\)"),
        ({"offset": np.ones(25)}, "`offset` must be a number, one for each node"),
        ({"trials": 3}, "`trials` belongs to family='binomial'"),
        ({"covariance": np.ones((4, 4))}, "not positive definite"),
        ({"covariance": np.eye(3)}, "`covariance` must have shape"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"ridge": -1}, "`ridge`"),
        ({"smooth": "best"}, "`smooth`"),
        ({"train": 70}, "`train`"),
    ],
)
def test_bad_input_is_named(arguments, message):
    usual = {"features": S.features, "y": S.y, "adjacency": RING, "ridge": 1, "smooth": 1}
    with pytest.raises(InputError, match=message):
        gr.fit(**usual | arguments)


def test_the_builder_takes_no_auto():
    with pytest.raises(InputError, match="belongs to `fit`"):
        gr.build(S.features, S.y, RING, "auto", 1)
    with pytest.raises(InputError, match="belongs to `fit`"):
        gr.build(S.features, S.y, gr.distance_graph(S.coordinates), 1, 1)
