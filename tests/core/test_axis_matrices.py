"""Matrices along axes, however they are multiplied, against their Kronecker products."""

import numpy as np
import pytest
import scipy.sparse as sp

from tvopt.operators import AxisMatrix, Chain, matrices


def assert_is_its_matrix(operator):
    rng, matrix = np.random.default_rng(0), operator.to_sparse()
    x, v = rng.normal(size=operator.columns), rng.normal(size=operator.shape)
    assert operator.apply(x).shape == operator.shape
    np.testing.assert_allclose(operator.apply(x).ravel(), matrix @ x, atol=1e-11)
    np.testing.assert_allclose(operator.adjoint(v), matrix.T @ v.ravel(), atol=1e-11)
    np.testing.assert_allclose(operator.adjoint(np.ones(())), matrix.sum(axis=0), atol=1e-11)


def scattered(rows, columns):
    return sp.random_array((rows, columns), density=0.2, format="csr", rng=rows)


@pytest.mark.parametrize("lines", [(1,), (2,), (4,), (7,), (3, 3)])
def test_the_kernel_for_the_last_axis_takes_any_number_of_lines(lines, monkeypatch):
    monkeypatch.setattr(matrices, "WORTH_A_KERNEL", 1)
    assert_is_its_matrix(AxisMatrix.of(scattered(11, 6), (*lines, 6), len(lines)))


@pytest.mark.parametrize(
    ("read_as", "axis", "axes"), [((40, 6), 1, [1, 0]), ((40, 6), 0, [0, 0]), ((20, 12), 1, [0, 1])]
)
def test_only_matrices_that_commute_change_places(read_as, axis, axes):
    tall = AxisMatrix.of(np.random.default_rng(1).normal(size=(40, 2)), (2, 6), 0)
    chain = Chain.of(tall, AxisMatrix.of(scattered(9, read_as[axis]), read_as, axis))
    assert [step.axis for step in chain._steps] == axes
    assert_is_its_matrix(chain)
