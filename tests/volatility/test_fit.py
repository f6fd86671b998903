"""The everyday call: selection, odd data, labels, summaries, pictures and the command line."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tests.oracle import optimum_of
from tvopt.errors import InputError, TvoptWarning
from tvopt.frontend.batches import sweep
from tvopt.problems import load, trend, volatility
from tvopt.problems.volatility import choosing

xr = pytest.importorskip("xarray")

Y, SD = volatility.simulate((156, 3, 4))
WEEKS = pd.date_range("2001-01-07", periods=156, freq="W", name="time")
STATIONS = pd.DataFrame(Y[:, 0], WEEKS, list("abcd"))


def labelled(values=Y, lon=(0, 90, 180, 270)):
    coords = {"time": WEEKS, "lat": [50.0, 40.0, 30.0], "lon": list(lon)}
    return xr.DataArray(values, coords, list(coords), "tmax")


def test_held_out_likelihood_nears_the_best_error_and_beats_the_papers_rule():
    def error(*lams, **settings):
        return np.abs(volatility.fit(Y, *lams, **settings).sd - SD).mean()

    best = min(error(t, s) for t in (2, 8, 32) for s in (0.06, 0.25, 1))
    assert error() <= 1.15 * best < error(criterion="paper")


def test_the_papers_rule_is_least_at_its_own_weight():
    fit = volatility.fit(Y[:60], criterion="paper", grid=([0, 2, 8], [0.1, 2, 10]))
    assert (fit.lam_time, fit.lam_space, len(fit.selection)) == (2, 2, 9)
    assert fit.selection.score[0] == pytest.approx(fit.solution.objective / Y[:60].size, abs=1e-3)


def test_the_search_finds_the_least_of_the_papers_rule():
    fit = volatility.fit(volatility.simulate((104, 5, 7), width=4, seed=2).y, criterion="paper")
    assert (fit.lam_time, fit.lam_space) == (2, 2)


def test_noise_shared_by_all_places_does_not_pass_for_changing_variance():
    random = np.random.default_rng(0)
    y = random.normal(size=(150, 1, 1)) + 0.1 * random.normal(size=(150, 2, 2))
    assert volatility.fit(y, lam_space=0.5).lam_time >= 32


def test_the_choice_does_not_depend_on_units_and_keeps_a_given_lam():
    fits = [volatility.fit(Y[:, :2, :2] * unit, lam_space=0.3) for unit in (1, 1e-6)]
    assert fits[0].lam_time == fits[1].lam_time
    assert set(fits[0].selection.lam_space) == {0.3}


def seasons_on(yearly):
    """Twenty years of twelve steps, with the given log-variance added to each year."""
    h = (np.array(yearly)[:, None] + np.sin(np.arange(12) * np.pi / 6)).ravel()
    return np.exp(h / 2) * np.random.default_rng(0).normal(size=240), h


def test_an_automatic_lam_year_straightens_only_years_that_are_straight():
    def errors(yearly):
        y, h = seasons_on(yearly)
        fits = (volatility.fit(y, 2, lam_year=lam, period=12) for lam in ("auto", 0, 64))
        return [np.abs(fit.log_variance - h).mean() for fit in fits]

    chosen, free, straight = errors(np.linspace(0, 1, 20))
    assert chosen <= 1.15 * straight < free
    chosen, free, straight = errors(2 * np.sin(np.arange(20)))
    assert chosen <= 1.15 * free < straight


def test_a_chosen_lam_year_is_the_one_that_is_fitted_and_resampled(tmp_path):
    y = seasons_on(np.zeros(20))[0]
    volatility.fit(y, lam_year="auto", period=12, grid=([2], [0], [0, 0.3])).save(tmp_path / "f")
    fit, given = load(tmp_path / "f"), volatility.fit(y, 2, lam_year=0.3, period=12)
    assert (fit.lam_year, sorted(fit.selection.lam_year)) == (0.3, [0, 0.3])
    optimum = optimum_of(volatility.build(y, 2, lam_year=0.3, period=12))
    assert fit.solution.objective == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(fit.band(replicates=3), given.band(replicates=3), rtol=1e-3)


def test_an_automatic_lam_year_is_zero_where_it_cannot_apply():
    def plain(y, lam_time):
        return volatility.build(y, lam_time)

    assert volatility.fit(Y[:155, 0, 0], lam_year="auto").lam_year == 0
    assert volatility.fit(Y[:, 0, 0], 5, lam_year="auto", build=plain).lam_year == 0


def test_the_command_chooses_lam_year(cli, tmp_path):
    y = seasons_on(np.zeros(20))[0]
    pd.DataFrame({"y": y}).to_csv(tmp_path / "in.csv", index=False)
    flags = "--lam-time", 2, "--lam-year", "auto", "--period", 12, "--json", "--verify"
    summary = json.loads(cli("volatility", "in.csv", *flags).stdout)
    assert summary["lam_year"] == volatility.fit(y, 2, lam_year="auto", period=12).lam_year > 0
    assert summary["verify"]["agrees"]


def test_a_choice_at_the_bottom_of_the_grid_warns():
    with pytest.warns(TvoptWarning, match="bottom of its grid"):
        volatility.fit(Y[:, 0, 0], grid=([30, 3000], [0]))


def test_a_large_grid_is_judged_on_its_fullest_box(monkeypatch):
    monkeypatch.setattr(choosing, "MOST_CELLS", 1)
    monkeypatch.setattr(choosing, "LEAST_SIDE", 2)
    y = np.full((60, 3, 4), np.nan)
    y[:, 1:, 2:] = Y[:60, 1:, 2:]
    grid = [1, 2, 8], [0.2]
    whole, box = (volatility.fit(v, criterion="paper", grid=grid) for v in (y, y[:, 1:, 2:]))
    pd.testing.assert_frame_equal(whole.selection, box.selection)


def test_land_borrows_from_neighbours_and_stays_out_of_the_maps():
    y = Y.copy()
    y[:, 0, 0] = y[5:9] = np.nan
    fit = volatility.fit(y, 5, 0.3)
    assert np.isfinite(fit.log_variance).all()
    np.testing.assert_array_equal(np.isnan(fit.change()), ~fit.observed)
    assert fit.facts()["missing"] == 156 + 4 * 11
    alone = volatility.fit(y, 5, 0).sd
    assert np.isnan(alone[:, 0, 0]).all() and np.isnan(alone).sum() == 156


@pytest.mark.parametrize("method", ["admm", "interior_point"])
def test_a_pixel_of_zeros_gets_the_floor_and_a_warning(method):
    y = Y[:40].copy()
    y[:, 1, 1] = 0
    with pytest.warns(TvoptWarning, match="40 cells down to its floor"):
        fit = volatility.fit(y, 5, 0, method=method)
    np.testing.assert_allclose(fit.sd[:, 1, 1], 1e-6 * np.sqrt(np.mean(y**2)), rtol=0.05)


def test_lone_zeros_need_no_floor():
    y = Y[:, 0, 0].copy()
    y[::20] = 0
    assert volatility.fit(y, 5).sd.min() > 0.1


@pytest.mark.parametrize(("level", "message", "sd"), [(0, "floor", 1e-6), (3, "mean zero", 3)])
def test_a_constant_series_warns(level, message, sd):
    with pytest.warns(TvoptWarning, match=message):
        np.testing.assert_allclose(volatility.fit(np.full(50, level), 5).sd, sd, rtol=1e-3)


@pytest.mark.parametrize("y", [[2.0], [2.0, -1.0]])
def test_one_or_two_points_are_their_own_sd(y):
    np.testing.assert_allclose(volatility.fit(y, 5).sd, np.abs(y), rtol=1e-3)


def test_containers_and_types_give_the_same_numbers():
    y = np.round(10 * Y[:60, 0, 0])
    expected, kept = volatility.fit(y, 5).sd, y.copy()
    for given in (list(y), y[:, None], y.astype(np.int8), y.astype(np.float32), pd.Series(y)):
        np.testing.assert_allclose(volatility.fit(given, 5).sd, expected)
    np.testing.assert_array_equal(y, kept)


@pytest.mark.parametrize("detrend", [True, 30.0])
def test_detrending_fits_each_places_own_residual(detrend):
    y = Y[:80, 0, :2] + np.abs(np.arange(80) - 30)[:, None] * [1, -2]
    fit = volatility.fit(y, 5, detrend=detrend)
    # Two places share the lower of their choices, which here is the first one's.
    residual = trend.fit(y[:, 0], "auto" if detrend is True else detrend).residual
    np.testing.assert_allclose(fit.sd[:, 0], volatility.fit(residual, 5).sd, rtol=1e-2)
    np.testing.assert_allclose(fit.y + fit.trend, y)


@pytest.mark.parametrize("period", [4, 12])
def test_detrending_removes_a_season_of_few_steps(period):
    noise = np.random.default_rng(0).normal(size=(60, 3, 4))
    y = noise + 5 * np.cos(2 * np.pi * np.arange(60) / period + 1)[:, None, None]
    y[5:9, 0, 0] = y[:, 1, 1] = np.nan
    fit = volatility.fit(y, 5, 1, detrend=True, period=period)
    assert np.sqrt(np.nanmean((fit.y - noise) ** 2)) < 0.4


def test_yearly_means_and_change():
    fit = volatility.fit(Y, 5, 0.3, period=50)
    years = fit.sd[:150].reshape(3, 50, 3, 4)
    np.testing.assert_allclose(fit.yearly(), years.mean(axis=1))
    variances = (years**2).mean(axis=1)
    np.testing.assert_allclose(fit.change("variance"), variances[1:].mean(axis=0) - variances[0])


def test_xarray_keeps_its_order_and_wraps_only_round_the_globe():
    y = labelled().transpose("lon", "time", "lat")
    fit = volatility.fit(y, 5, 0.3)
    assert fit.sd.dims == y.dims and fit.change().dims == ("lon", "lat")
    assert list(fit.yearly().year.to_numpy()) == list(WEEKS[::52])
    wrapped = volatility.fit(Y, 5, 0.3, wrap=True)
    np.testing.assert_allclose(fit.sd.transpose("time", "lat", "lon"), wrapped.sd, rtol=1e-3)
    assert "wrap" not in str(tvopt.explain(volatility.build(labelled(lon=(0, 2, 4, 6)), 5, 0.3)))


def test_a_labelled_adjacency_is_matched_by_name():
    line = pd.DataFrame(np.eye(4, k=1) + np.eye(4, k=-1), list("abcd"), list("abcd"))
    shuffled = line.loc[list("cadb"), list("cadb")]
    fits = [volatility.fit(STATIONS, 5, 0.3, adjacency=a) for a in (line.to_numpy(), shuffled)]
    pd.testing.assert_frame_equal(fits[0].sd, fits[1].sd, rtol=1e-4)


@pytest.mark.parametrize("y", [labelled(), STATIONS, STATIONS["a"], Y])
def test_a_fit_is_saved_and_drawn(y, tmp_path):
    fit = volatility.fit(y, 5, 0)
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert type(again.sd) is type(y) and again.facts() == fit.facts()
    np.testing.assert_allclose(again.change(), fit.change())
    ax = again.plot()
    assert {"data", "sd", "yearly mean sd"} <= set(ax.get_legend_handles_labels()[1])
    if y.ndim > 1:
        assert fit.plot_map("mean").has_data()


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (np.zeros((4, 2, 2, 2)), {}, "`y` must have the shape"),
        ([], {}, "at least 1 value"),
        ([np.nan] * 5, {}, "no values"),
        ([1, np.inf, 2], {}, "infinite"),
        (Y * 1e200, {}, "change the units"),
        (Y[:6], {"lam_time": "auto"}, "needs values at 10 steps"),
        (Y, {"lam_time": -1}, "`lam_time`"),
        (Y, {"lam_space": "best"}, "`lam_space`"),
        (Y[:100], {"lam_year": 1}, "156 steps"),
        (Y, {"lam_year": "best"}, "`lam_year`"),
        (Y, {"lam_year": "auto", "grid": ([1], [1])}, "`grid` must be a triple"),
        (Y, {"period": 0}, "`period`"),
        (Y[:, 0], {}, "Give `adjacency`"),
        (Y[:, 0], {"wrap": True}, "`wrap` needs a grid"),
        (Y, {"adjacency": np.eye(12)}, "`adjacency` needs"),
        (Y[:, 0], {"adjacency": np.eye(4, k=1)}, "not symmetric"),
        (Y, {"criterion": "heldout"}, "held_out"),
        (Y, {"lam_time": "auto", "grid": [1, 2]}, "`grid` must be a pair"),
        (Y, {"detrend": "yes"}, "`detrend`"),
        (Y, {"tolerance": 1e-3}, "Unknown option"),
    ],
)
def test_bad_input_is_named(y, settings, message):
    with pytest.raises(InputError, match=message):
        volatility.fit(y, **{"lam_time": 5, "lam_space": 0.3, **settings})


def test_the_simulation_follows_its_formula():
    y, sd = volatility.simulate()
    a, u = 2 * np.pi * 100 / 52, 100 / 780
    weights = np.exp([np.sin(a), np.sin(a), np.cos(a) - 0.5 * u, np.cos(a) - 0.1 * u])
    bumps = np.exp(-(np.array([5, 10, 8, 13]) ** 2) / 50)
    assert sd[100, 1, 2] == pytest.approx((weights + np.array([0.5 * u, 0.1 * u, 0, 0])) @ bumps)
    assert np.std(y / sd) == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore:.*onsolidated metadata")
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_the_command_keeps_a_cubes_coordinates(suffix, cli, tmp_path):
    y = labelled().where(lambda cube: (cube.lat < 50) | (cube.lon > 0))
    (y.to_netcdf if suffix == "nc" else y.to_dataset().to_zarr)(tmp_path / f"in.{suffix}")
    lams = "--lam-time", 5, "--lam-space", 0.3
    extras = ("--plot", "maps.png", "--verify") if suffix == "nc" else ("--blocks", "1,1,2")
    result = cli("volatility", f"in.{suffix}", *lams, "-o", f"out.{suffix}", "--json", *extras)
    assert result.exit_code == 0, result.output
    if suffix == "nc":
        assert json.loads(result.stdout)["verify"]["agrees"]
        assert (tmp_path / "maps.png").stat().st_size > 10_000
    fit = volatility.fit(y, 5, 0.3)
    with xr.open_dataset(tmp_path / f"out.{suffix}") as written:
        xr.testing.assert_allclose(written.sd, fit.sd.where(y.notnull()), rtol=2e-2)
        xr.testing.assert_allclose(written.sd_change, fit.change(), atol=1e-2)


def test_the_command_on_a_column_and_on_stations(cli, tmp_path):
    STATIONS.to_csv(tmp_path / "in.csv")
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\nc,d\n")
    assert cli("volatility", "in.csv", "-c", "b", "-o", "one.csv", "--verify").exit_code == 0
    expected = volatility.fit(STATIONS["b"]).sd
    np.testing.assert_allclose(pd.read_csv(tmp_path / "one.csv").sd, expected, rtol=1e-4)
    lams = "--lam-time", 5, "--lam-space", 0.3
    assert (
        cli("volatility", "in.csv", "--edges", "edges.csv", *lams, "-o", "all.csv").exit_code == 0
    )
    expected = volatility.fit(Y[:, :1], 5, 0.3).sd[:, 0, 2]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "all.csv").sd_c, expected, rtol=1e-3)
    assert cli("volatility", "in.csv", "-c", "b", "--lam-time", -1).exit_code == 2


def test_rough_trials_follow_their_lam_as_proved_ones_do():
    lam = cp.Parameter(nonneg=True)
    y, settings = volatility.simulate((120, 5, 6), seed=0).y, [{lam: 0.1}, {lam: 10.0}]
    answers = []
    for rough in (False, True):
        problem = volatility.build(y, lam, 0.1)
        for _ in sweep(problem, settings, "admm", tol=1e-12, max_iter=5, quiet=True, rough=rough):
            pass
        answers.append(problem.var_dict["log_variance"].value)
    np.testing.assert_allclose(*answers, atol=1e-6)
