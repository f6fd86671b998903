"""Our compiler for kernels gives what the same function gives in Python."""

import re

import numba
import numpy as np
import pytest

from tvopt.kernels import interval_barrier, pipeline


def from_the_end(a, m):
    m[-1, -2] = a[-1]
    return m[-1, 1] + m[0, -1] * a[-len(a)] + a[np.uint64(1)]


def extremes(a, m):
    return max(a[0], 1, -2.5) + min(len(a), 2) + min(a[1], m[1, 1])


def new_arrays(a, m):
    counts, table = np.zeros(len(a), np.int64), np.full((2, len(a)), 0.5)
    counts[1] = a[2]  # Rounds towards zero.
    return table.sum() + counts[1] + np.ones(3)[2] + np.full(2, 7)[1] // 2 + len(np.empty(0))


def strided(a, m):
    column = m[:, 1]
    column[-1] += a[::2][1]
    return column[1] + m.T[2, 0]


def whole_numbers(a, m):
    total = 0
    for i in range(-3, len(a)):
        total += i // 2 + i % 3 + (i << 1) + i**2
    return total / 2 + int(a[2]) + 10 * int(a[0]) + len(a)


def ranges(a, m):
    digits, last, kept = 0, -7, range(len(a), 9, 2)
    for i in range(len(a) - 1, -2, -1):
        digits = 3 * digits + i
    for last in range(len(a), 1):  # noqa: B007
        digits = 0
    for i in range(1, len(a), -1):
        digits = -i
    for i in kept:
        for j in range(np.uint64(1), np.uint64(i)):
            digits += np.int64(j) * i
    return digits + last


@pytest.mark.parametrize(
    "function", [from_the_end, extremes, new_arrays, strided, whole_numbers, ranges]
)
def test_a_kernel_means_what_it_means_in_python(function):
    compiled = numba.njit(**pipeline.settings())(function)
    given, copies = (
        (np.array([0.5, -1.5, -2.75, 4.0]), np.arange(6.0).reshape(2, 3)) for _ in range(2)
    )
    assert compiled(*given) == function(*copies)
    np.testing.assert_array_equal(given[1], copies[1])


def test_the_barrier_s_rows_are_taken_several_at_a_time():
    stored, rows = interval_barrier.predict, np.ones(9)
    kernel = numba.jit(**stored.targetoptions, **pipeline.settings())(stored.py_func)
    kernel(1.0, (rows,) * 3, None, rows)
    assert re.search(r"fdiv [^\n]*x double>", kernel.inspect_llvm(kernel.signatures[0]))


def test_a_negative_length_is_refused():
    with pytest.raises(ValueError, match="negative dimensions"):
        numba.njit(**pipeline.settings())(lambda n: np.zeros(n))(-1)


def test_a_numba_that_was_not_tested_compiles_in_its_own_way(monkeypatch):
    monkeypatch.setattr(pipeline, "TESTED", ((0, 1), (0, 2)))
    assert pipeline.settings() == {}
