"""The paper's simulation, as the authors' code has it: four seasonal bumps that drift."""

from typing import NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_count, check_number

ROWS, COLUMNS, PERIOD = 5, 7, 52
CENTRES = np.array([(0, 0), (0, 5), (3, 0), (3, 5)])


class SimulatedField(NamedTuple):
    y: Array
    sd: Array
    """The true standard deviation."""


def simulate(
    shape: tuple[int, int, int] = (780, ROWS, COLUMNS), *, width: float = 5.0, seed: int = 0
) -> SimulatedField:
    """Independent normal values whose sd is the sum over centres of W(t) exp(-d^4 / (2 width^2)).

    The default is the paper's cube. A larger grid repeats its 5 x 7 pattern, mirrored at the
    edges, and a smaller one is a corner of it.
    """
    if np.shape(shape) != (3,):
        raise InputError(f"`shape` must be (T, rows, columns), not {shape!r}.")
    steps, rows, columns = (check_count(length, "shape", 1) for length in shape)
    width = check_number(width, "width", positive=True)
    angle, age = 2 * np.pi * np.arange(steps) / PERIOD, np.arange(steps) / steps
    weights = [
        np.exp(np.sin(angle)) + 0.5 * age,
        np.exp(np.sin(angle)) + 0.1 * age,
        np.exp(np.cos(angle) - 0.5 * age),
        np.exp(np.cos(angle) - 0.1 * age),
    ]
    row, column = _mirrored(rows, ROWS)[:, None], _mirrored(columns, COLUMNS)
    bumps = [
        np.exp(-(((row - r) ** 2 + (column - c) ** 2) ** 2) / (2 * width**2)) for r, c in CENTRES
    ]
    sd = np.tensordot(weights, bumps, (0, 0))
    y = np.random.default_rng(seed).standard_normal(sd.shape)
    y *= sd
    return SimulatedField(y, sd)


def _mirrored(length: int, tile: int) -> Array:
    return np.pad(np.arange(tile), (0, length), "symmetric")[:length]
