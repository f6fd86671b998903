import json

import numpy as np
import pandas as pd
import pytest

from tvopt.problems import graph_regression as gr

S = gr.simulate(40, 4, 1, family="poisson")
FIXED = ("--ridge", 1, "--smooth", 0.5)
NODES = ("--nodes", "nodes.csv", "--decay", 20)


@pytest.fixture
def run(cli):
    """The subcommand, in a folder with one panel as a wide and as a shuffled long table."""
    S.y.join(S.features).to_csv("wide.csv")
    long = S.y.stack(future_stack=True).rename("cases").reset_index().merge(S.features, on="date")
    long.assign(rain=np.sin(long.index)).sample(frac=1, random_state=0).to_csv(
        "long.csv", index=False
    )
    S.coordinates[::-1].to_csv("nodes.csv")
    pd.DataFrame({"target": ["n3", "n1"], "source": ["n0", "n2"]}).to_csv("edges.csv", index=False)
    return lambda *arguments: cli("graph-regression", *arguments)


def expected(graph, own=(), family="gaussian"):
    past = gr.lagged(S.y if family == "gaussian" else np.log1p(S.y), 1)
    x, z = (gr.standardize(v, v[:28]) for v in (S.features, np.dstack([*own, past])))
    return gr.fit(x, S.y, graph, 1, 0.5, node_features=z, intercept=True, train=0.7, family=family)


def test_a_wide_table_gives_the_librarys_fit(run, tmp_path):
    files = ("-o", "out.csv", "--coefficients", "coef.csv", "--plot", "fit.png")
    result = run("wide.csv", "--features", "x0", *NODES, *FIXED, *files, "--json", "--verify")
    report, fit = json.loads(result.stdout), expected(gr.distance_graph(S.coordinates, 20))
    assert report["rmse"] == pytest.approx(fit.rmse)
    assert report["verify"]["agrees"]
    np.testing.assert_allclose(pd.read_csv("out.csv")["n2 fitted"], fit.fitted["n2"])
    coef = pd.read_csv("coef.csv", index_col="node")
    assert list(coef.columns) == ["x0", "lag 1", "intercept"]
    np.testing.assert_allclose(coef.iloc[:, :2], fit.coef)
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_a_long_table_keeps_its_rows_and_tells_shared_features_from_a_nodes_own(run):
    model = ("--edges", "edges.csv", "--features", "x0,rain", "--family", "poisson")
    result = run("long.csv", *model, *FIXED, "-o", "out.csv")
    assert "nodes in the column 'node'" in result.stdout
    rain = np.sin(np.arange(160)).reshape(40, 4)
    fitted = expected(gr.edge_graph([("n0", "n3"), ("n2", "n1")]), [rain], "poisson").fitted
    written = pd.read_csv("out.csv", parse_dates=["date"])
    assert written.node.equals(pd.read_csv("long.csv").node)
    np.testing.assert_allclose(
        written.fitted, fitted.stack(future_stack=True)[list(zip(written.date, written.node))]
    )


def test_a_long_table_can_be_resampled(run):
    run("long.csv", "-c", "cases", *NODES, *FIXED, "--resample", "2D", "-o", "out.csv")
    written = pd.read_csv("out.csv").pivot(index="date", columns="node", values="cases")
    np.testing.assert_allclose(written, S.y.resample("2D").mean())


def test_a_gridded_file_keeps_its_nodes_names(run):
    xr = pytest.importorskip("xarray")
    xr.DataArray(S.y, name="cases").T.to_netcdf("panel.nc")
    run("panel.nc", *NODES, *FIXED, "-o", "out.nc")
    run("wide.csv", "-c", "n0,n1,n2,n3", *NODES, *FIXED, "-o", "out.csv")
    fitted = xr.load_dataset("out.nc").fitted.sel(node="n1")
    np.testing.assert_allclose(fitted, pd.read_csv("out.csv")["n1 fitted"])


def test_a_correlation_graph_and_the_features_ignore_the_test_steps(run):
    pd.concat([S.y[:34], S.y[34:] * [1, 50, -3, 9]]).to_csv("other.csv")
    S.y.to_csv("panel.csv")
    options = ("--correlation", "--calendar", "weekday,trend", "--ridge", 1, "--json")
    first, second = (
        json.loads(run(name, *options, "--smooth", "0.1,1", "--plot-scores", "s.png").stdout)
        for name in ("panel.csv", "other.csv")
    )
    assert (first["decay"], first["objective"]) == (second["decay"], second["objective"])
    assert first["rmse"]["test"] < second["rmse"]["test"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("wide.csv", *NODES), "no row for the node 'x0'"),
        (("wide.csv", "-c", "n0,n1,n2", "--edges", "edges.csv"), "node in `adjacency` 'n3'"),
        (("wide.csv",), "--nodes FILE, --edges FILE or --correlation"),
        (("long.csv", *NODES), "--column: 'cases', 'x0', 'rain'"),
        (("long.csv", "-c", "rain", *NODES, "--family", "poisson"), "cannot be negative"),
        (("long.csv", "-c", "cases", "--node", "x0", *NODES), "repeats a node"),
        (("long.csv", "-c", "cases", *NODES, "--lags", "none"), "no features"),
        (("long.csv", "-c", "cases", *NODES, "-o", "nodes.csv"), "nodes.csv"),
    ],
)
def test_an_error_is_one_line(run, arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def test_the_counties_of_hungary(cli, data_file):
    files = data_file("chickenpox_weekly.csv"), "--edges", data_file("chickenpox_edges.csv")
    result = cli("graph-regression", *files, "--family", "poisson", *FIXED, "--json")
    report = json.loads(result.stdout)
    assert (report["steps"], report["nodes"], report["status"]) == (522, 20, "optimal")
