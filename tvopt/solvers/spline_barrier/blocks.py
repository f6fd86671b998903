"""Stretches of time, each with its own mu and its own step lengths.

On a long chain some row always cuts a step short. It then holds back only its neighbourhood, and
what the unequal steps leave unbalanced is a residual like any other for the next step.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.entering_rows import block_of
from tvopt.solvers.spline_barrier.structure import OrderedChains

CELL = 1.5  # In the chains' spans. The first knots are two cells apart.
CELLS_IN_BLOCK = 2
FADING = 1.3  # The largest ratio between neighbouring blocks.
SHORT_SPAN, MOST_CAUTION = 30, 6


class Blocks:
    """Chains that are ordered share their blocks."""

    def __init__(self, chains: OrderedChains) -> None:
        self.cell = int(np.clip(CELL * chains.span, 2, chains.length / 8))
        width = self.cell * CELLS_IN_BLOCK
        self.caution = float(np.clip(chains.span / SHORT_SPAN, 1, MOST_CAUTION))
        """Knots that are far apart have far to go, so they must stay soft for longer."""

        rate = np.log(FADING) / np.sqrt(self.caution)
        self._slope = rate * np.arange(-(-chains.length // width))
        stride = 0 if len(chains.pairs) else len(self._slope)
        self.count = len(self._slope) + stride * (chains.count - 1)
        self.cut = chains.length, width, stride

    def of(self, places: Array) -> Array:
        return block_of.py_func(self.cut, places)  # type: ignore[attr-defined]

    def faded(self, values: Array) -> Array:
        """The least values that are no smaller, and change gradually from block to block."""
        logs = np.log(values).reshape(-1, len(self._slope))
        logs = np.maximum.accumulate(logs + self._slope, axis=1) - 2 * self._slope
        logs = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1] + self._slope
        return np.exp(logs).reshape(values.shape)
