"""With the data on disk, so are the blocks at rest and the answer, and no result changes."""

import gc
import tracemalloc
from collections import namedtuple

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tests.oracle import optimum_of
from tvopt.arrays import lazy
from tvopt.compiler import answers
from tvopt.compiler.slabs import largest_violation
from tvopt.errors import AccuracyWarning, InputError
from tvopt.problems import load, volatility
from tvopt.problems.volatility import choosing
from tvopt.runtime.machine import available_memory
from tvopt.solvers import interior_point
from tvopt.solvers.choice import TooLargeError
from tvopt.splitting import pricing
from tvopt.splitting.executors import LocalPool
from tvopt.splitting.pool import WorkerLostError
from tvopt.splitting.tile import Tile

Y = volatility.simulate((120, 4, 5), seed=0).y
GAPPY = Y.copy()
GAPPY[:, 0, 0] = GAPPY[7:12, 2, 3] = np.nan


@pytest.fixture(autouse=True)
def wide(monkeypatch):
    """Small blocks go to ADMM, as wide ones do."""
    monkeypatch.setattr(interior_point, "CHEAP", 0)
    monkeypatch.setattr(interior_point, "CHEAP_EACH", 0)


@pytest.fixture
def on_disk(tmp_path):
    def saved(values):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", values)
        return np.load(path, mmap_mode="r")

    return saved


@pytest.fixture
def reads(monkeypatch):
    """The size of every read of a stored array."""
    sizes, read = [], lazy._Stored._read
    monkeypatch.setattr(lazy._Stored, "_read", lambda part: sizes.append(part.size) or read(part))
    return sizes


@pytest.mark.parametrize("blocks", [2, (1, 2, 2)])
def test_the_answer_on_disk_is_the_one_in_memory(scratch, on_disk, reads, blocks):
    plain, stored = (volatility.build(y, 2, 0.3, wrap=True) for y in (Y, on_disk(Y)))
    expected = tvopt.solve(plain, blocks=blocks, tol=3e-3)
    assert "at rest and the answer in temporary files" in str(tvopt.explain(stored, blocks=blocks))
    found = tvopt.solve(stored, blocks=blocks, tol=3e-3)
    h = stored.var_dict["log_variance"].value
    assert found.status == "optimal" and found.certified and isinstance(h, np.memmap)
    assert found.objective == pytest.approx(plain.objective.value, rel=1e-12)
    assert max(reads) < 0.7 * Y.size
    np.testing.assert_array_equal(h, plain.var_dict["log_variance"].value)
    for label, state in expected.terms.items():
        np.testing.assert_array_equal(found.terms[label].dual, state.dual)
    del stored, found, h
    gc.collect()
    assert not list(scratch.iterdir())


def test_memory_stays_level_when_time_is_four_times_longer(scratch, on_disk, monkeypatch):
    monkeypatch.setattr(lazy, "SLAB", 5000)
    monkeypatch.setenv("TVOPT_THREADS", "1")

    def peak(steps):
        y = on_disk(volatility.simulate((steps, 12, 12), seed=0).y)
        tracemalloc.start()
        fit = volatility.fit(y, 4, 2, blocks=steps // 40, overlap=16, tol=0.3)
        assert fit.solution.status == "optimal" and fit.summary() and fit.sd.shape == y.shape
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    volatility.fit(Y, 4, 2, blocks=2, tol=0.3)  # Loads the kernels.
    assert peak(480) < 1.25 * peak(120)  # With the blocks in memory, over twice.


EXPRESSIONS = {
    "bends": lambda x, y: cp.norm1(cp.diff(x, 2, axis=0)) + cp.sum(cp.huber(x - y)),
    "squares": lambda x, y: cp.sum_squares(x[::2, 1:] - 3) + cp.max(x) - cp.min(x[5:]),
    "wrap": lambda x, y: cp.sum(cp.abs(x[:, 0] - x[:, -1])) + cp.norm(x[:, 2], 3),
    "groups": lambda x, y: cp.sum(cp.norm(cp.hstack([x, 2 * x - y]), 2, axis=1)),
    "edges": lambda x, y: cp.norm1(x @ sp.random_array((20, 7), density=0.3, rng=0).tocsr()),
    "years": lambda x, y: cp.norm1(sp.kron(sp.eye_array(4), np.ones((1, 30)), "csr") @ x),
    "weights": lambda x, y: np.arange(120.0) @ cp.sum(cp.exp(x), axis=1) + cp.norm_inf(x[:, 0]),
    "folded": lambda x, y: cp.sum(cp.abs(cp.diff(cp.reshape(x, (120, 4, 5), "F"), axis=2))),
    "no rule": lambda x, y: cp.sum(cp.abs(cp.cumsum(x[::-1], axis=0))),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_objective_in_slabs_has_cvxpys_value(scratch, on_disk, reads, name):
    values, data = np.random.default_rng(0).standard_normal((2, 120, 20))
    x = cp.Variable(values.shape, value=values)
    expected = EXPRESSIONS[name](x, data).value
    x.save_value(on_disk(values))
    problem = cp.Problem(cp.Minimize(EXPRESSIONS[name](x, tvopt.stored(on_disk(data)))))
    assert answers.objective_value(problem) == pytest.approx(expected, rel=1e-12)
    assert max(reads) <= lazy.SLAB or name == "no rule"


def test_a_violation_in_slabs_is_cvxpys(scratch, on_disk, reads):
    x = cp.Variable(Y.shape, value=Y)
    constraints = [x <= 1, x <= 99, cp.diff(x, axis=0) >= 0, x[:, 0] == x[:, 1] + 9]
    expected = [np.max(constraint.violation()) for constraint in constraints]
    x.save_value(on_disk(Y))
    assert list(map(largest_violation, constraints)) == expected and max(reads) <= lazy.SLAB


def test_a_block_proved_in_parts_has_a_true_bound(monkeypatch):
    problem = volatility.build(GAPPY[:40], 2, 0.3, wrap=True)
    optimum = optimum_of(problem)
    counts, whole = [], pricing._whole
    monkeypatch.setattr(pricing, "PART", 150)
    monkeypatch.setattr(pricing, "_whole", lambda c, *at: counts.append(c.size) or whole(c, *at))
    split = tvopt.solve(problem, blocks=(1, 2, 1))
    assert split.status == "optimal" and min(counts) <= 150
    assert optimum - 1e-4 * 800 <= split.bound <= optimum + 1e-7 * 800


@pytest.mark.parametrize("detrend", [False, True])
def test_a_fit_on_disk_has_the_results_of_one_in_memory(scratch, on_disk, tmp_path, detrend):
    options = {"blocks": 2, "period": 30, "detrend": detrend, "tol": 1e-3}
    expected, fit = (volatility.fit(y, 2, 0, **options) for y in (GAPPY, on_disk(GAPPY)))
    assert lazy.is_stored(fit.log_variance) and lazy.is_stored(fit.sd)
    fit.save(tmp_path / "fit")
    for found in (fit, load(tmp_path / "fit")):
        for name in ["sd", *["trend", "y"] * bool(detrend)]:
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-6)
    yearly = expected.sd.reshape(4, 30, 4, 5).mean(axis=1)
    np.testing.assert_allclose(fit.yearly(), yearly, 1e-6)
    np.testing.assert_allclose(fit.change(), yearly[1:].mean(axis=0) - yearly[0], 0, 1e-6)
    assert fit.facts()["sd_range"] == pytest.approx([np.nanmin(fit.sd), np.nanmax(fit.sd)])


def capped(y, lam_time, lam_space, **options):
    problem = volatility.build(y, lam_time, lam_space, **options)
    h = problem.var_dict["log_variance"]
    return cp.Problem(cp.Minimize(problem.objective.expr + 0.01 * cp.sum_squares(h)), [h <= 1.2])


def test_a_builder_of_ones_own_chooses_lam_on_a_sample(scratch, on_disk, reads, monkeypatch):
    for name, value in {"SAMPLE_CELLS": 800, "MAP_CELLS": 2400, "MOST_CELLS": 400}.items():
        monkeypatch.setattr(choosing, name, value)
    monkeypatch.setattr(choosing, "LEAST_SIDE", 2)
    options = {"period": 4, "grid": ([2], [0.3, 1]), "blocks": 2, "tol": 1e-3}
    fit = volatility.fit(on_disk(Y), build=capped, **options)
    assert fit.selection.box == (40, 3, 3) and max(reads) < 0.7 * Y.size
    assert fit.solution.status == "optimal" and fit.log_variance.max() == pytest.approx(1.2, 1e-3)

    def fixed(y, lam_time, lam_space, period):
        return volatility.build(y * np.ones(Y.shape), lam_time, lam_space)

    with pytest.raises(InputError, match=r"fails on a part of shape \(40, 4, 5\).*as numbers"):
        volatility.fit(on_disk(Y), build=fixed, **options)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_the_command_streams_from_a_file_to_zarr(scratch, cli, reads, tmp_path, suffix):
    xr, _, _ = map(pytest.importorskip, ("xarray", "dask", "zarr"))
    times = np.datetime64("2000-01-01") + 7 * np.arange(120)
    y = xr.DataArray(GAPPY, {"time": times}, ("time", "lat", "lon"), "t")
    shuffled = y.isel(time=np.roll(np.arange(120), 7)).transpose("lat", "time", "lon")
    shuffled.to_netcdf("in.nc") if suffix == "nc" else shuffled.chunk(time=20).to_zarr(
        "in.zarr", consolidated=False
    )
    lams = "--lam-time", 2, "--lam-space", 0.3
    run = cli(
        "volatility", f"in.{suffix}", *lams, "--blocks", 2, "--tol", 1e-2, "--output", "sd.zarr"
    )
    assert run.exit_code == 0 and max(reads) < 0.7 * Y.size
    expected = volatility.fit(y, 2, 0.3, blocks=2, tol=1e-2)
    written = xr.open_zarr(tmp_path / "sd.zarr", consolidated=False)
    assert written.sd.dims == shuffled.dims and (written.time == shuffled.time).all()
    written = written.sortby("time").transpose("year", "time", ...)
    np.testing.assert_allclose(written.sd, expected.sd.where(expected.observed), 1e-9)
    np.testing.assert_allclose(written.yearly_sd, expected.yearly(), 1e-9)


def test_a_netcdf_variable_that_xarray_has_not_read_stays_unread(scratch, reads, tmp_path):
    xr = pytest.importorskip("xarray")
    xr.DataArray(Y, dims=("time", "lat", "lon"), name="t").to_netcdf(tmp_path / "in.nc")
    with xr.open_dataarray(tmp_path / "in.nc") as y:
        fit = volatility.fit(y, 2, 0.3, blocks=2, tol=1e-2)
    assert max(reads) < 0.7 * Y.size and lazy.is_stored(fit.sd.values)
    np.testing.assert_array_equal(fit.y, Y)


def test_a_store_with_long_chunks_is_read_once(scratch, tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    y, sizes = zarr.create_array(tmp_path / "y.zarr", data=Y, chunks=(100, 3, 2)), []
    read = zarr.Array.__getitem__
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda *at: sizes.append(read(*at).size) or read(*at)
    )
    found, expected = (volatility.fit(data, 2, 0.3, blocks=2, tol=0.05) for data in (y, Y))
    assert sum(sizes) == Y.size
    np.testing.assert_array_equal(found.sd, expected.sd)


def test_a_large_checkpoint_is_written_by_the_blocks(scratch, on_disk, tmp_path, monkeypatch):
    problem, path = volatility.build(on_disk(Y), 2, 0.3), tmp_path / "state"
    done = tvopt.solve(problem, blocks=2, checkpoint=path)
    files = sorted((tmp_path / "state.blocks").iterdir())
    assert len(files) == 2 and path.stat().st_size < 2000
    monkeypatch.setattr(Tile, "_run", lambda *_: pytest.fail("a tile was solved again"))
    again = tvopt.solve(problem, "consensus", checkpoint=path)  # It also remembers the cut.
    assert again.status == "optimal" and again.objective == done.objective
    files[0].unlink()
    with pytest.raises(InputError, match=files[0].name):
        tvopt.solve(problem, blocks=2, checkpoint=path)
    assert files[1].exists()


def test_sub_cubes_resume_from_their_own_files(scratch, on_disk, tmp_path):
    problem = volatility.build(on_disk(Y[:40]), 2, 1)
    options = {"blocks": (1, 2, 1), "tol": 1e-3, "checkpoint": tmp_path / "state"}
    with pytest.warns(AccuracyWarning):
        stopped = tvopt.solve(problem, max_iter=6, **options)
    gaps = []
    resumed = tvopt.solve(problem, progress=lambda *now: gaps.append(now), **options)
    assert resumed.status == "optimal" and gaps[0][0] == 6 and gaps[0][1] < 3 * stopped.gap
    assert len(list((tmp_path / "state.blocks").iterdir())) == 2


@pytest.mark.parametrize("lost", [[1], [0, 1, 2]])
def test_lost_sub_cubes_take_up_what_their_neighbours_had_agreed(monkeypatch, lost):
    problem, run, calls = volatility.build(Y[:40], 2, 1), LocalPool._run, []
    undisturbed = tvopt.solve(problem, blocks=(1, 2, 2), tol=1e-3)

    def losing(pool, action, *rest):
        run(pool, action, *rest)
        calls.append(action.__name__)
        if calls[-1] == "solve" and calls.count("solve") == undisturbed.iterations - 5:
            list(map(pool._depot.take, lost))
            raise WorkerLostError

    monkeypatch.setattr(LocalPool, "_run", losing)
    split = tvopt.solve(problem, blocks=(1, 2, 2), tol=1e-3)
    assert split.status == "optimal" and abs(split.objective - undisturbed.objective) <= 1e-3 * 800
    assert calls.count("join") == 2
    assert split.iterations <= undisturbed.iterations + 12


def cube_problem(shape, ring=False):
    h = cp.Variable(shape)
    steps = [cp.diff(h, 2, axis=0), cp.diff(h, axis=1), cp.diff(h, axis=2)]
    steps += [h[:, :, 0] - h[:, :, -1]] * ring
    return cp.Problem(cp.Minimize(cp.sum(h + cp.exp(-h)) + sum(cp.sum(cp.abs(d)) for d in steps)))


@pytest.mark.parametrize(
    ("shape", "cut"), [((1000, 40, 50), "blended"), ((30, 200, 300), "blocks on axis 1 that")]
)
def test_auto_splits_a_cube_that_would_not_fit(monkeypatch, shape, cut):
    problem = cube_problem(shape, ring=True)
    assert "consensus" not in str(tvopt.explain(problem))
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1.5e8}))
    text = str(tvopt.explain(problem))
    assert cut in text and "axis 2" not in text and "temporary files" in text


def test_the_memory_setting_is_a_limit_on_the_whole_process(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1e12}))
    monkeypatch.setattr("tvopt.runtime.machine.memory_room", lambda: 1e12)
    monkeypatch.setattr("psutil.Process.memory_info", lambda _: namedtuple("Use", "rss")(3e8))
    for setting, size in (("2GB", 2e9), ("1.5 GiB", 1.5 * 2**30), ("800m", 8e8)):
        monkeypatch.setenv("TVOPT_MEMORY", setting)
        assert available_memory() == size - 3e8
    monkeypatch.setenv("TVOPT_MEMORY", "2000")
    with pytest.raises(InputError, match="TVOPT_MEMORY must be a size such as"):
        available_memory()


def test_a_disk_that_is_too_small_is_refused_before_any_work(scratch, on_disk, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: namedtuple("Use", "free")(1000))
    with pytest.raises(TooLargeError, match=r"of temporary files, .* 1 kB free. Set TMPDIR"):
        tvopt.solve(volatility.build(on_disk(Y), 2, 0.3), blocks=2)
