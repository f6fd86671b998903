"""Paused workers, adaptive clusters and persisted data, on clusters inside this process."""

import logging
import pickle
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import tvopt
from tvopt.arrays.lazy import lazy
from tvopt.errors import InputError
from tvopt.problems import quantile_trend, volatility
from tvopt.runtime import workers
from tvopt.splitting.pool import WorkerLostError

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")
cluster = pytest.importorskip("tvopt.splitting.cluster")
hosting = pytest.importorskip("tvopt.splitting.hosting")

CUBE = np.random.default_rng(0).standard_normal((20, 6, 2))
BOTH = {0: (), 1: ()}
PAUSED, BOTH_BEGUN = threading.Event(), threading.Barrier(2)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for module in (cluster, hosting, workers):
        monkeypatch.setattr(module, "ROLL_CALL", 0.05)
    monkeypatch.setattr(cluster, "PAUSE_WAIT", 0.2)


@contextmanager
def local(count):
    with (
        distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            processes=False,
            memory_limit=0,  # Then no worker pauses or resumes by itself.
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as running,
        distributed.Client(running, set_as_default=False) as client,
    ):
        yield client


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def set_status(client, address, status):
    def change(dask_worker):
        dask_worker.status = distributed.core.Status[status]

    client.run(change, workers=[address])
    until(lambda: workers.roster(client)[address]["status"] == status)


def pool_on(client):
    return cluster.ClusterPool(
        lambda k: SimpleNamespace(border=SimpleNamespace(outbox={})), False, client
    )


def whereabouts(block):
    return distributed.get_worker().address


def slowly(block):
    PAUSED.wait(30)
    time.sleep(1)
    return whereabouts(block)


def together(block):
    BOTH_BEGUN.wait(30)
    return whereabouts(block)


def windows(**options):
    problem = quantile_trend.build(np.random.default_rng(1).standard_normal(400), [0.5], 5)
    assert tvopt.solve(problem, blocks=2, **options).status == "optimal"
    return problem.var_dict["trend"].value


def test_a_pause_in_the_middle_does_not_change_the_answer():
    with local(2) as client:
        first = min(client.nthreads())
        answer = windows(executor=client, progress=lambda *_: set_status(client, first, "paused"))
        assert workers.roster(client)[first]["status"] == "paused"
    np.testing.assert_array_equal(answer, windows())


def test_blocks_leave_a_paused_worker_and_free_its_memory():
    with local(2) as client:
        pool = pool_on(client)
        paused, other = pool.call(whereabouts, BOTH)
        set_status(client, paused, "paused")
        with pytest.raises(WorkerLostError):
            pool.call(whereabouts, BOTH)
        until(lambda: len(hosting._DEPOTS) == 1)
        assert pool.call(whereabouts, BOTH) == [other, other]
        pool.close()


def test_a_paused_worker_may_finish_what_it_has_begun():
    def pause_once_busy():
        until(lambda: workers.roster(client)[address]["metrics"]["task_counts"].get("executing"))
        set_status(client, address, "paused")
        PAUSED.set()

    with local(1) as client:
        pool = pool_on(client)
        (address,) = pool.call(whereabouts, {0: ()})
        until(lambda: workers.roster(client)[address]["metrics"]["task_counts"].get("long-running"))
        (pauser := threading.Thread(target=pause_once_busy)).start()
        assert pool.call(slowly, {0: ()}) == [address]
        pauser.join()
        pool.close()


def test_a_cluster_that_can_do_nothing_says_why(monkeypatch):
    monkeypatch.setattr(workers, "WORKER_WAIT", 0.3)
    with local(0) as client, pytest.raises(InputError, match="has had no worker"):
        pool_on(client).call(whereabouts, BOTH)
    with local(1) as client:
        data = client.persist(da.from_array(CUBE, chunks=5))
        client.gather(client.futures_of(data))
        set_status(client, min(client.nthreads()), "paused")
        with pytest.raises(InputError, match="has been paused"):
            pool_on(client).call(whereabouts, BOTH)
        with pytest.raises(InputError, match="has been paused"):
            np.asarray(lazy(data)[1:3])


def test_an_adaptive_cluster_grows_from_nothing_and_keeps_its_blocks():
    with local(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=4)
        pool = pool_on(client)
        homes = pool.call(whereabouts, BOTH)
        time.sleep(1)  # Idle for long enough to be retired several times over.
        assert pool.call(whereabouts, BOTH) == homes
        pool.close()
        until(lambda: not client.nthreads())


def test_a_worker_that_joins_takes_blocks_that_have_not_begun():
    with local(1) as client:
        pool = pool_on(client)
        (joining := threading.Timer(0.5, client.cluster.scale, [2])).start()
        homes = pool.call(together, BOTH)
        assert len(set(homes)) == 2 and pool.call(whereabouts, BOTH) == homes
        joining.join()
        pool.close()


def test_workers_drop_the_blocks_of_a_caller_that_has_gone():
    with local(1) as client:
        with distributed.Client(client.cluster, set_as_default=False) as caller:
            pool = pool_on(caller)
            pool.call(whereabouts, BOTH)
            assert len(hosting._DEPOTS) == 1
        until(lambda: not hosting._DEPOTS)


def test_persisted_data_is_read_wherever_the_blocks_run():
    def objective(y, **options):
        return tvopt.solve(volatility.build(y, 2, 0.3), blocks=(1, 2, 1), **options).objective

    expected = pytest.approx(objective(CUBE), rel=1e-9)
    with local(2) as client:
        data = client.persist(da.from_array(CUBE / 2, chunks=(20, 2, 2))) * 2
        assert objective(data, executor=client) == expected
        assert objective(data) == expected
        sent = pickle.dumps(lazy(data)[3:9:2, 1:])
        unread = lazy(data)
    np.testing.assert_array_equal(pickle.loads(sent)[1:], CUBE[5:9:2, 1:])
    with pytest.raises(InputError, match="Persist it again"):
        np.asarray(unread)
