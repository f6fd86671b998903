"""Tiles with a margin: their blend, their mending, their checkpoints and the work they take."""

import logging

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr

import tvopt
from benchmarks.suites.splitting_work import counted
from tests.oracle import optimum_of
from tvopt.compiler import compile_problem
from tvopt.errors import AccuracyWarning
from tvopt.problems import quantile_trend, volatility
from tvopt.solvers import checkpoint, interior_point
from tvopt.splitting import margins
from tvopt.splitting.executors import LocalPool
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.pool import WorkerLostError
from tvopt.splitting.restating import restate
from tvopt.splitting.tile import Tile

Y = volatility.simulate((240, 2, 3), seed=0).y
NOISE = np.random.default_rng(0).standard_normal((240, 5))


@pytest.fixture
def tiled(monkeypatch):
    """Small blocks go to ADMM, as wide ones do, and every answer is saved."""
    monkeypatch.setattr("tvopt.splitting.consensus.BY_COLUMNS", ())
    monkeypatch.setattr(interior_point, "CHEAP", 0)
    monkeypatch.setattr(interior_point, "CHEAP_EACH", 0)
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "SHARE_OF_TIME", 1e9)
    monkeypatch.setenv("TVOPT_THREADS", "1")


@pytest.fixture
def runs(monkeypatch):
    """The first time step of each tile that was solved or mended."""
    seen, run = [], Tile._run

    def noted(tile, order):
        seen.append(tile.part.columns[0].key[0].start)
        return run(tile, order)

    monkeypatch.setattr(Tile, "_run", noted)
    return seen


def cube():
    return volatility.build(Y, 2, 0.3)


def panel(scale=1.0):
    x, y = cp.Variable(NOISE.shape), NOISE + 2 * np.sin(np.arange(240) / 9)[:, None]
    changes = cp.sum(cp.norm(cp.diff(x, axis=0), 2, axis=1)) + cp.sum(cp.abs(cp.diff(x, axis=1)))
    loss = cp.sum_squares(x - scale * y)
    return cp.Problem(cp.Minimize(loss + 2 * scale * changes), [x <= 1.5 * scale])


def two_variables():
    level, slope = cp.Variable(NOISE.shape), cp.Variable((239, 5))
    loss = cp.sum_squares(level - NOISE) + cp.sum_squares(cp.diff(level, axis=0) - slope)
    return cp.Problem(cp.Minimize(loss + cp.sum(cp.abs(cp.diff(slope, axis=0)))))


def assert_agrees(problem, **options):
    optimum = optimum_of(problem)
    size = max(abs(optimum), Y.size * ("log_variance" in problem.var_dict))
    split = tvopt.solve(problem, **{"blocks": 3, **options})
    assert split.status == "optimal" and split.bound <= optimum + 1e-7 * size
    assert abs(split.objective - optimum) <= 1e-4 * size
    return split


@pytest.mark.parametrize("overlap", [16, 41, 200])
@pytest.mark.parametrize("make", [cube, panel, two_variables])
def test_the_weights_of_every_row_and_column_add_up_to_one(make, overlap):
    composite = restate(compile_problem(make()).composite)
    layout = BlockLayout(composite, 4, overlap)
    tiles = [margins.Margin.of(layout, k) for k in range(4)]
    positions = np.concatenate([np.arange(*box[0]) for box in layout.boxes])
    np.testing.assert_allclose(np.bincount(positions, np.concatenate([t.along for t in tiles])), 1)
    totals = [np.zeros(term.operator.rows) for term in composite.terms]
    for k, tile in enumerate(tiles):
        for (j, rows), weight in zip(layout.block(k).rows.items(), tile.of_rows):
            totals[j][rows.indices] += np.broadcast_to(weight, rows.local_shape).ravel()
    np.testing.assert_allclose(np.concatenate(totals), 1)


@pytest.mark.parametrize("make", [cube, panel, two_variables])
def test_blended_tiles_match_clarabel(make, tiled, runs):
    assert "blended" in str(tvopt.explain(make(), blocks=3))
    assert_agrees(make())
    assert len(set(runs)) == 3


def test_tiles_follow_the_units(tiled):
    plain, scaled = (tvopt.solve(panel(scale), blocks=3) for scale in (1.0, 2.0**20))
    assert scaled.objective == pytest.approx(2.0**40 * plain.objective, rel=1e-6)
    assert scaled.iterations == plain.iterations


def test_only_the_tiles_at_an_open_cut_are_mended(tiled, runs):
    x, weight = cp.Variable(NOISE.shape), np.where(np.arange(239) < 90, 2.0, 0.1)[:, None]
    changes = cp.sum(cp.multiply(weight, cp.abs(cp.diff(x, axis=0))))
    assert_agrees(cp.Problem(cp.Minimize(cp.sum_squares(x - NOISE) + changes)), blocks=4, overlap=8)
    assert runs[:4] == [0, 56, 116, 176] and set(runs[4:]) == {0, 56}


def test_a_cut_that_reaches_past_the_margins_goes_on_by_consensus(tiled, caplog):
    x = cp.Variable(NOISE.shape)
    objective = cp.sum_squares(x - NOISE) + 100 * cp.sum(cp.abs(cp.diff(x, axis=0)))
    with caplog.at_level(logging.INFO, "tvopt.splitting"):
        assert_agrees(cp.Problem(cp.Minimize(objective)))
    assert "go on by consensus ADMM" in caplog.text


def test_no_overlap_selects_consensus_admm(tiled, runs):
    assert "blended" not in str(tvopt.explain(cube(), blocks=3, overlap=0))
    assert assert_agrees(cube(), overlap=0).iterations > 5 and not runs


def test_a_stopped_solve_keeps_its_finished_tiles(tiled, runs, tmp_path, monkeypatch):
    expected, count = tvopt.solve(cube(), blocks=3), len(runs)
    run = Tile._run

    def interrupted(tile, order):
        if len(runs) == count + 2:
            raise KeyboardInterrupt
        return run(tile, order)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tile, "_run", interrupted)
        tvopt.solve(cube(), blocks=3, checkpoint=tmp_path / "state")
    resumed = assert_agrees(cube(), checkpoint=tmp_path / "state")
    assert runs[count : count + 3] == runs[:3] and resumed.iterations <= expected.iterations + 1
    del runs[:]
    assert_agrees(cube(), checkpoint=tmp_path / "state")
    assert not runs


def test_a_checkpoint_from_before_margins_keeps_its_cut(tiled, runs, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(AccuracyWarning):
        patch.setattr(margins, "default_overlap", lambda *cut: None)
        tvopt.solve(cube(), blocks=3, checkpoint=tmp_path / "state", max_iter=6)
    seen = []
    assert_agrees(cube(), checkpoint=tmp_path / "state", progress=lambda *now: seen.append(now))
    assert seen[0][0] == 6 and not runs


@pytest.mark.parametrize("saves", [False, True])
@pytest.mark.parametrize("during", ["settle", "check", "collect"])
def test_a_lost_tile_is_made_again(tiled, runs, monkeypatch, tmp_path, during, saves):
    stream, lost = LocalPool._run, []

    def losing(pool, action, *rest):
        if action.__name__ == during and not lost:
            lost.append(pool._depot.take(0))
            raise WorkerLostError
        stream(pool, action, *rest)

    tvopt.solve(cube(), blocks=3)
    undisturbed = len(runs)
    monkeypatch.setattr(LocalPool, "_run", losing)
    assert_agrees(cube(), checkpoint=tmp_path / "state" if saves else None)
    assert lost and len(runs) <= 2 * undisturbed + (not saves)


@pytest.mark.parametrize("case", ["windows", "time", "space"])
def test_a_cut_takes_at_most_twice_the_work_of_the_whole(case):
    if case == "windows":
        y = quantile_trend.simulate(20_000, "peaks", seed=0).y
        problem, blocks = quantile_trend.build(y, [0.05, 0.1], 1000), 4
    else:
        shape, blocks = ((520, 12, 14), 2) if case == "time" else ((52, 24, 28), (1, 2, 2))
        problem = volatility.build(volatility.simulate(shape, seed=0).y, 4, 2)
    (whole, alone), (split, work) = counted(problem), counted(problem, blocks=blocks)
    assert whole.status == split.status == "optimal" and work <= 2 * alone


def test_a_tile_that_ends_on_a_coast_is_proved(data_file):
    with xr.open_dataset(data_file("ostia_sst_monthly.nc")) as file:
        sea = next(iter(file.data_vars.values())).to_numpy()
    fit = volatility.fit(sea, 4, 0.5, detrend=True, blocks=4, max_iter=5)
    assert fit.solution.status == "optimal" and fit.solution.certified
