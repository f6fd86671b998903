"""The kernels that prune changes, against least squares on every segment."""

from itertools import pairwise

import numpy as np
import pytest

from tvopt.kernels.segment_fits import fit_segments, merge_segments, move_edges

STEPS, SHORTEST = 120, 5


@pytest.fixture(params=range(4))
def case(request):
    """Two outputs with gaps. In odd cases the last feature repeats the first."""
    random = np.random.default_rng(request.param)
    a, y = random.normal(size=(STEPS, 3)), random.normal(size=(STEPS, 2))
    if request.param % 2:
        a[:, -1] = a[:, 0]
    y[random.random(y.shape) < 0.1] = np.nan
    seen = np.append(0, np.cumsum(np.isfinite(y).any(axis=1)))
    return a, y, np.array([0, 9, 11, 30, 41, 60, 77, 90, 104, STEPS]), seen


def squared_error(a, y, edges):
    total = 0.0
    for start, stop in pairwise(edges):
        for column in y[start:stop].T:
            rows, values = a[start:stop][np.isfinite(column)], column[np.isfinite(column)]
            total += np.sum((rows @ np.linalg.lstsq(rows, values)[0] - values) ** 2)
    return total


def test_the_coefficients_leave_the_least_error(case):
    a, y, edges, _ = case
    coef = np.repeat(fit_segments(a, y, edges), np.diff(edges), axis=0)
    error = np.nansum((np.einsum("tpn,tn->tp", coef, a) - y) ** 2)
    assert error == pytest.approx(squared_error(a, y, edges), rel=1e-10)


def test_the_cheapest_edge_goes_first_once_no_segment_is_too_short(case):
    a, y, edges, seen = case
    order, costs = merge_segments(a, y, edges, seen, SHORTEST)

    def without(edge):
        return squared_error(a, y, edges[edges != edge])

    edges, errors = edges[edges != min((9, 11), key=without)], np.cumsum(costs)
    assert errors[0] == pytest.approx(squared_error(a, y, edges), rel=1e-10)
    for edge, error in zip(order, errors[1:], strict=True):
        assert edge == min(edges[1:-1], key=without)
        assert error == pytest.approx(without(edge), rel=1e-10)
        edges = edges[edges != edge]
    assert len(edges) == 2


def test_edges_end_at_their_best_steps(case):
    a, y, _, seen = case
    edges, settled = np.array([0, 30, 60, 90, STEPS]), np.zeros((STEPS, 2), np.int64)
    for _ in range(20):
        move_edges(a, y, edges, seen, SHORTEST, settled)
    for start, edge, stop in zip(edges, edges[1:], edges[2:]):
        room = np.minimum(seen - seen[start], seen[stop] - seen) >= SHORTEST
        least = min(squared_error(a, y, [start, t, stop]) for t in np.flatnonzero(room))
        assert squared_error(a, y, [start, edge, stop]) == pytest.approx(least, rel=1e-9)
