"""The same answer wherever the blocks run, and whatever happens to a worker."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from typer.testing import CliRunner

import tvopt
from tvopt.arrays import lazy
from tvopt.cli.app import app
from tvopt.errors import InputError
from tvopt.problems import volatility
from tvopt.problems.quantile_trend import build as quantile_build
from tvopt.problems.volatility import build as volatility_build
from tvopt.solvers.choice import TooLargeError
from tvopt.splitting.executors import connect

RANDOM = np.random.default_rng(0)
SERIES = np.sin(np.arange(1500) / 40) + 0.3 * RANDOM.standard_normal(1500)
CUBE = RANDOM.standard_normal((40, 10, 4))


def windows(**options):
    problem = quantile_build(SERIES, [0.1, 0.5], 30)
    assert tvopt.solve(problem, blocks=4, **options).status == "optimal"
    return problem.var_dict["trend"].value


def sub_cubes(y=CUBE, **options):
    solution = tvopt.solve(volatility_build(y, 2, 0.3), blocks=(1, 2, 1), **options)
    assert solution.status == "optimal"
    return solution


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2GB",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **settings,
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with connect(cluster.scheduler_address) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


def resident(client):
    def count():
        depots = getattr(sys.modules.get("tvopt.splitting.hosting"), "_DEPOTS", {})
        return sum(k in depot for depot in depots.values() for k in range(4))

    return sorted(client.run(count).values())


def killer(client, killed):
    """A progress callback that kills one worker's process, once, in the middle of a solve."""

    def kill(iteration, gap):
        if not killed:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGKILL)

    return kill


def test_a_thread_pool_gives_the_same_answer():
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(windows(executor=pool), windows())


def test_a_process_pool_gives_the_same_answer():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(windows(executor=pool), windows())
        assert sub_cubes(executor=pool).objective == pytest.approx(sub_cubes().objective, rel=1e-9)


def test_blocks_stay_on_their_workers_and_only_overlaps_travel(client, caplog):
    held = []
    with caplog.at_level(logging.DEBUG, "tvopt.splitting"):
        solution = sub_cubes(executor=client, progress=lambda *_: held.append(resident(client)))
    assert solution.objective == pytest.approx(sub_cubes().objective, rel=1e-9)
    assert all(counts == [1, 1] for counts in held) and resident(client) == [0, 0]

    rounds = np.array([record.args[1:] for record in caplog.records if record.args[0] == "solve"])
    plane = CUBE[:, 0].nbytes
    assert len(rounds) == solution.iterations
    assert rounds[1:, 0].max() < 2500  # The caller sends and gets a few numbers.
    assert 2 * plane < rounds[2:, 1].max() < 2 * plane + 1000  # Each worker fetches one plane.


def test_a_zarr_cube_is_read_on_the_workers(client, tmp_path):
    zarr = pytest.importorskip("zarr")
    stored = zarr.create_array(tmp_path / "y.zarr", data=CUBE, chunks=(40, 5, 4))
    assert sub_cubes(stored, executor=client).objective == pytest.approx(sub_cubes().objective)


def test_the_callers_traffic_and_reading_do_not_grow(
    client, scratch, tmp_path, caplog, monkeypatch
):
    xr, _ = map(pytest.importorskip, ("xarray", "zarr"))
    sizes, read = [], lazy._Stored._read
    monkeypatch.setattr(lazy._Stored, "_read", lambda part: sizes.append(part.size) or read(part))
    monkeypatch.chdir(tmp_path)

    def traffic(steps):
        y = np.random.default_rng(0).standard_normal((steps, 10, 4))
        xr.DataArray(y, dims=("time", "a", "b"), name="y").to_zarr(
            f"{steps}.zarr", consolidated=False
        )
        options = (
            "--lam-time 2 --lam-space 0.3 --blocks 1,2,1 --period 10 --tol 0.05 --output sd.zarr"
        )
        line = f"volatility {steps}.zarr {options} --scheduler {client.scheduler.address}"
        caplog.clear(), sizes.clear()
        with caplog.at_level(logging.DEBUG, "tvopt.splitting"):
            assert CliRunner().invoke(app, line.split(), catch_exceptions=False).exit_code == 0
        assert sum(sizes) < 1.5 * y.size  # Only the block on which the solve is planned.
        expected = volatility.fit(y, 2, 0.3, blocks=(1, 2, 1), tol=0.05).sd
        np.testing.assert_allclose(xr.open_zarr("sd.zarr", consolidated=False).sd, expected, 1e-9)
        return max(r.args[1] for r in caplog.records if r.levelno == logging.DEBUG)

    assert traffic(120) < 1.05 * traffic(30)


def test_an_answer_that_the_workers_cannot_write_passes_through(client, scratch, monkeypatch):
    dask_array = pytest.importorskip("dask.array")
    expected = sub_cubes(tol=0.05).objective
    for module in ("splitting.cluster", "arrays.lazy"):
        monkeypatch.setattr(f"tvopt.{module}.sees", lambda *_: False)
    with pytest.warns(UserWarning, match="cannot see .* Set TMPDIR"):
        found = sub_cubes(dask_array.from_array(CUBE), executor=client, tol=0.05)
    assert found.objective == pytest.approx(expected, rel=1e-9)


def test_workers_keep_on_disk_the_blocks_that_they_cannot_hold(client, monkeypatch):
    monkeypatch.setattr("tvopt.splitting.budget.USABLE_ON_WORKER", 0)
    problem, options = volatility_build(CUBE, 2, 0.3), {"blocks": (1, 2, 2), "tol": 1e-2}
    assert "blocks at rest in temporary" in str(tvopt.explain(problem, executor=client, **options))
    expected = pytest.approx(tvopt.solve(problem, **options).objective, rel=1e-9)
    assert tvopt.solve(problem, executor=client, **options).objective == expected


def test_blocks_too_large_for_the_workers_are_refused(client):
    problem = volatility_build(np.broadcast_to(CUBE[:1, :1], (100, 60, 4)), 2, 0.3)
    client.scheduler_info = lambda **_: {"workers": {"a": {"nthreads": 1, "memory_limit": 1e6}}}
    with pytest.raises(TooLargeError, match=r"Each worker needs about .* more `blocks`"):
        tvopt.solve(problem, blocks=(1, 2, 1), executor=client)


def test_killing_a_worker_does_not_change_the_windows(client):
    killed = []
    np.testing.assert_array_equal(
        windows(executor=client, progress=killer(client, killed)), windows()
    )
    assert killed


def test_killing_a_worker_does_not_change_the_cube(client):
    killed = []
    solution = sub_cubes(executor=client, progress=killer(client, killed))
    assert killed and abs(solution.objective - sub_cubes().objective) <= 1e-4 * CUBE.size


def test_killing_a_worker_does_not_change_the_tiles(client, monkeypatch):
    for name in ("CHEAP", "CHEAP_EACH"):  # Small blocks then go to ADMM, as wide ones do.
        monkeypatch.setattr(f"tvopt.solvers.interior_point.{name}", 0)
    y, killed = CUBE.reshape(200, 2, 4), []
    problem = volatility_build(y, 2, 0.3)
    assert "blended" in str(tvopt.explain(problem, blocks=2))
    solution = tvopt.solve(problem, blocks=2, executor=client, progress=killer(client, killed))
    assert killed and solution.status == "optimal"
    assert abs(solution.objective - tvopt.solve(problem, "reference").objective) <= 1e-4 * y.size


def test_connecting_where_nothing_answers_says_so():
    pytest.importorskip("distributed")
    with socket.socket() as reserved:  # Bound and not listening, so the port is ours and refuses.
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler answers"), connect(address, 0.3):
            pass


def test_connecting_without_the_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"needs distributed.*\[dask\]"), connect("unused"):
        pass
