"""Stored data gives the answer of data in memory, and is read only in parts."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tvopt.arrays import lazy as lazy_module
from tvopt.arrays.lazy import Lazy, is_stored, lazy
from tvopt.problems.volatility import build as volatility_build

Y = np.random.default_rng(0).standard_normal((40, 6, 4))
Y[3:6, 2, 1] = np.nan


class Watched:
    """A chunked array that notes the size of every read."""

    chunks = (1,)

    def __init__(self, values):
        self.values, self.shape, self.ndim, self.reads = values, values.shape, values.ndim, []
        self.dtype = values.dtype

    def __getitem__(self, key):
        self.reads.append(self.values[key].size)
        return self.values[key]


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(lazy_module, "SLAB", 100)


@pytest.fixture
def mapped(tmp_path):
    np.save(tmp_path / "y.npy", Y.astype(np.float32))
    return np.load(tmp_path / "y.npy", mmap_mode="r")


def test_arithmetic_and_slices_wait_and_match_numpy():
    def compute(y):
        return (np.where(np.isnan(y), 0, y) ** 2 * np.arange(4) + np.ones((6, 1)))[5:30:2, 1:][2:]

    source = Watched(Y)
    result = compute(lazy(source))
    assert isinstance(result, Lazy) and not source.reads
    np.testing.assert_array_equal(result, compute(Y))
    for name in ("min", "max", "sum", "mean", "any", "all"):
        assert getattr(np, name)(result) == pytest.approx(getattr(np, name)(compute(Y)))
    np.testing.assert_allclose(result.sum(axis=0), compute(Y).sum(axis=0))
    np.testing.assert_array_equal(result[3, ::-1].T, compute(Y)[3, ::-1].T)


def test_a_view_of_a_memory_map_travels_by_name(mapped):
    view = mapped[7:, ::-1].T
    message = pickle.dumps(lazy(view)[1:3])
    assert len(message) < 1000
    np.testing.assert_array_equal(pickle.loads(message), view[1:3])


def test_a_map_with_private_changes_is_not_read_from_its_file(mapped):
    assert is_stored(mapped) and not is_stored(np.load(mapped.filename, mmap_mode="c"))
    assert not is_stored(mapped + 1) and not is_stored(Y)


def test_the_cube_is_never_read_whole():
    source = Watched(Y)
    solution = tvopt.solve(volatility_build(source, 2, 0.3), blocks=(1, 2, 1))
    plain = tvopt.solve(volatility_build(Y, 2, 0.3), blocks=(1, 2, 1))
    assert solution.objective == pytest.approx(plain.objective, rel=1e-7)
    assert max(source.reads) <= Y[:, :4].size


def test_a_hand_written_model_reads_a_window_at_a_time():
    source, x = Watched(np.random.default_rng(0).standard_normal(2000)), cp.Variable(2000)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(x - tvopt.stored(source))) + cp.tv(x)))
    split = tvopt.solve(problem, blocks=4)
    assert max(source.reads) < 520
    assert split.objective == pytest.approx(tvopt.solve(problem, "reference").objective, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "reference", "consensus"])
@pytest.mark.parametrize("store", ["map", "dask"])
def test_every_path_takes_stored_data(mapped, store, method):
    y = mapped[:12, :3, :2]
    plain = np.array(y, float)
    if store == "dask":
        y = pytest.importorskip("dask.array").from_array(plain, chunks=6)
    expected = tvopt.solve(volatility_build(plain, 2, 0.3), method).objective
    assert tvopt.solve(volatility_build(y, 2, 0.3), method).objective == pytest.approx(expected)
