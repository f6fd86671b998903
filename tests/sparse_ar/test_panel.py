"""The two-stage panel fit against plain loops, on every kind of array."""

import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import tvopt
from tests.sparse_ar.oracle import complete_rows, fit_on
from tvopt.kernels.lagged_products import sum_products
from tvopt.problems import load, sparse_ar
from tvopt.problems.sparse_ar import tiles

WEIGHTS = {1: np.linspace(0, 0.4, 150).reshape(10, 15), 6: 0.5}
CUBE = sparse_ar.simulate(60, WEIGHTS, seed=0)
CUBE[np.random.default_rng(0).random(CUBE.shape) < 0.01] = np.nan
CUBE[:, 2, 3] = np.nan
MONTHS = pd.date_range("2007-07", periods=60, freq="MS", name="time")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 1)


@pytest.mark.parametrize("seed", range(24))
def test_the_kernel_against_loops(seed):
    random = np.random.default_rng(seed)
    order, width = int(random.integers(1, 14)), int(random.choice([1, 5, 135]))
    x = random.standard_normal((order + random.integers(-1, 50), width + 3))
    x[random.random(x.shape) < random.choice([0, 0.001, 0.05])] = np.nan
    x.flags.writeable = False
    samples = [complete_rows(series, order) for series in x.T[2:-1]]
    grams = np.array([rows.T @ rows for rows in samples])

    pairs = np.array([(i, j) for i in (0, order // 2, order) for j in range(order, -1, -1)])
    sums, rows, changes = np.empty((width, len(pairs))), np.empty(width), np.zeros((order, order))
    sum_products(x, 2, width + 2, order, pairs, np.arange(len(pairs)), sums, rows, changes)
    pooled = grams.sum(axis=0)
    assert rows.tolist() == list(map(len, samples))
    np.testing.assert_allclose(sums, grams[:, *pairs.T], atol=1e-12)
    np.testing.assert_allclose(changes, np.triu(pooled[1:, 1:] - pooled[:-1, :-1]), atol=1e-10)


@pytest.mark.parametrize(("solver", "lower"), [(None, 0.0), ("SCIP", 0.0), (None, -np.inf)])
def test_both_stages_against_enumeration(solver, lower):
    fit = sparse_ar.fit_panel(CUBE, 7, 3, segments=2, solver=solver, nonnegative=lower == 0)
    halves = np.moveaxis(CUBE.reshape(2, 30, 10, 15), 1, -1)
    samples = {at: complete_rows(halves[at], 7) for at in np.ndindex(2, 10, 15)}
    pooled = np.concatenate(list(samples.values()))
    lags = min(combinations(range(1, 8), 3), key=lambda lags: fit_on(pooled, lags, lower)[1])
    assert fit.lags.tolist() == list(lags) and fit.coef.shape == (2, 10, 15, 3)
    np.testing.assert_allclose(fit.pooled_coef, fit_on(pooled, lags, lower)[0], atol=1e-7)
    each = {at: fit_on(rows, lags, lower) for at, rows in samples.items() if len(rows)}
    for at, (weights, _) in each.items():
        if len(samples[at]) > 3:
            np.testing.assert_allclose(fit.coef[at], weights, atol=1e-9)
    assert fit.solution.objective == pytest.approx(sum(error for _, error in each.values()))
    assert (fit.solution.status, fit.solution.bound, fit.series) == ("feasible", None, 149)
    assert "heuristic" in fit.solution.message and np.isnan(fit.coef[:, 2, 3]).all()


def memory_mapped(folder):
    np.save(folder / "cube.npy", CUBE)
    return np.load(folder / "cube.npy", mmap_mode="r")


ARRAYS = {
    "memory-mapped": memory_mapped,
    "Fortran order": lambda _: np.asfortranarray(CUBE),
    "big-endian": lambda _: CUBE.astype(">f8"),
    "lists": lambda _: CUBE.tolist(),
    "masked": lambda _: np.ma.array(np.nan_to_num(CUBE, nan=-999), mask=np.isnan(CUBE)),
    "Dask": lambda _: pytest.importorskip("dask.array").from_array(CUBE, (25, 4, 6)),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_every_kind_of_array_gives_the_same_weights(kind, tmp_path):
    dask = pytest.importorskip("dask")
    with dask.config.set({"array.chunk-size": "20kB"}):
        fit = sparse_ar.fit_panel(ARRAYS[kind](tmp_path), 7, 2)
    np.testing.assert_allclose(fit.coef, sparse_ar.fit_panel(CUBE, 7, 2).coef, atol=1e-12)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    fits = []
    for threads in "13":
        monkeypatch.setenv("TVOPT_THREADS", threads)
        fits.append(sparse_ar.fit_panel(CUBE, 7, 2))
    np.testing.assert_array_equal(fits[0].coef, fits[1].coef)


def test_float32_is_summed_in_double_precision_and_not_copied(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 2**16)
    x = sparse_ar.simulate(120, {1: np.full(20_000, 0.3), 12: 0.6}, level=290, dtype="f4", seed=0)
    exact = sparse_ar.fit_panel(x.astype(float), 12, 2)
    sparse_ar.fit_panel(x[:, :9], 12, 2)
    tracemalloc.start()
    fit = sparse_ar.fit_panel(x, 12, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4
    np.testing.assert_allclose(fit.coef, exact.coef, atol=1e-9)


def test_a_mask_leaves_series_out_of_both_stages():
    sea, spoiled = np.ones((10, 15), bool), CUBE.copy()
    sea[:4], spoiled[:, :4] = False, 1e6 * np.arange(60)[:, None, None]
    fit, alone = (
        sparse_ar.fit_panel(spoiled, 7, 2, mask=sea),
        sparse_ar.fit_panel(CUBE[:, 4:], 7, 2),
    )
    assert np.isnan(fit.coef[:4]).all() and fit.series == 90
    np.testing.assert_allclose(fit.coef[4:], alone.coef, atol=1e-12)


def test_constant_tied_and_explosive_series():
    x = np.tile(np.random.default_rng(0).random((12, 40)), (6, 1))
    x[:, 0], x[:, 1] = 5.0, 0.0
    fit = sparse_ar.fit_panel(x, 24, 2)
    assert fit.lags.tolist() == [12]
    np.testing.assert_allclose(fit.coef[:, 0], np.arange(40) != 1)
    assert sparse_ar.fit_panel(x, 24, 2, include=[12, 24]).coef[0].sum() == pytest.approx(1)
    rates = np.array([1.01, 1.05, 1.2])
    growing = sparse_ar.fit_panel(rates ** np.arange(50)[:, None], 1, 1)
    np.testing.assert_allclose(growing.coef[:, 0], rates)
    assert sparse_ar.fit_panel(np.zeros((30, 4)), 3, 2).coef.shape == (4, 0)


def test_xarray_with_time_last_save_and_map(tmp_path):
    xr = pytest.importorskip("xarray")
    coords = {"time": MONTHS, "lat": np.arange(10.0)[::-1], "lon": np.arange(15.0)}
    cube = xr.DataArray(CUBE, coords, list(coords)).transpose("lon", "lat", "time")
    everywhere = xr.ones_like(cube.isel(time=0), bool).T
    sparse_ar.fit_panel(cube, 7, 2, segments="decade", mask=everywhere).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert fit.coef.dims == ("segment", "lon", "lat", "lag")
    assert fit.durations == ["1 month", "6 months"]
    expected = sparse_ar.fit_panel(CUBE, 7, 2, segments=[30]).coef
    np.testing.assert_allclose(fit.coef.transpose("segment", "lat", "lon", "lag"), expected)
    ax = fit.plot(lag=1, segment=0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected[0, ..., 0])


def test_a_frame_gives_a_frame():
    frame = pd.DataFrame(CUBE[:, 0, :3], MONTHS, ["a", "b", "c"])
    assert sparse_ar.fit_panel(frame, 7, 2).coef.index.tolist() == ["a", "b", "c"]
    fit = sparse_ar.fit_panel(frame, 7, 2, segments="decade")
    np.testing.assert_array_equal(
        fit.plot().lines[0].get_ydata(), fit.coef.loc["2010-01"].iloc[:, -1]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": CUBE[:7]}, "needs at least 8"),
        ({"x": np.full((30, 4), np.nan)}, "8 values in a row"),
        ({"x": np.where(CUBE > 3, np.inf, CUBE)}, "infinite"),
        ({"x": np.zeros((30, 0))}, "shape"),
        ({"x": 3.0}, "shape"),
        ({"x": CUBE.astype(str)}, "real numbers"),
        ({"mask": np.ones(10, bool)}, "`mask`"),
        ({"sparsity": "auto"}, "`sparsity`"),
        ({"tol": 2}, "`tol`"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(tvopt.InputError, match=message):
        sparse_ar.fit_panel(**{"x": CUBE, "order": 7, "sparsity": 2, **arguments})
