"""Seasons: for each period, a closed broken line through values at evenly spaced phases."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, orth

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import read_array
from tvopt.times import Timeline

# A period up to a week of hours has a value for every step. A longer one has 56 in all.
LONGEST_IN_FULL, PHASES_OF_LONGER = 168, 56
FEWEST_CYCLES = 1.5
NEAR = 0.15  # Times within this share of a step of an even grid, as months are, count as on it.
UNSEEN = 0.1  # A seasonal pattern seen by less than this share of one value is interpolated.


def read_periods(period: Any) -> tuple[float, ...]:
    if period is None:
        return ()
    periods = np.atleast_1d(read_array(period, "period", ndim=(0, 1), missing=False)[0])
    if (periods < 2).any() or len(np.unique(periods)) < len(periods):
        raise InputError(
            f"`period` must be one or more different numbers of steps from 2 up, not {period!r}."
        )
    return tuple(periods.tolist())


@dataclass(frozen=True, eq=False)
class Seasons:
    periods: tuple[float, ...]
    timeline: Timeline

    def __post_init__(self) -> None:
        if self.periods and (steps := self.timeline.positions[-1] + 1) < FEWEST_CYCLES * max(
            self.periods
        ):
            raise InputError(
                f"A `period` of {max(self.periods):g} steps cannot be told from the trend in a "
                f"record of {steps:,.0f}. It needs {FEWEST_CYCLES} cycles: drop it, or add data."
            )

    @property
    def sizes(self) -> list[int]:
        """The number of phases of each period."""
        return [int(p) if p <= LONGEST_IN_FULL else PHASES_OF_LONGER for p in self.periods]

    def basis(self, positions: Array | None = None) -> sp.csr_array:
        """The matrix from the phases' values to `positions`, or the distinct times."""
        steps = self._counted(self.timeline.positions if positions is None else positions)
        rows, blocks = np.tile(np.arange(len(steps)), 2), []
        for period, size in zip(self.periods, self.sizes):
            before, share = np.divmod(steps % period * (size / period), 1)
            columns = np.append(before, before + 1).astype(int) % size
            entries = np.append(1 - share, share), (rows, columns)
            blocks.append(sp.csr_array(entries, shape=(len(steps), size)))
        basis = sp.hstack(blocks, "csr")
        basis.eliminate_zeros()
        return basis

    def conditions(self, seen: Array) -> sp.csr_array:
        """The matrix C of constraints `C s = 0` that make the season unique, given times `seen`.

        Each season has mean zero over its observed phases. Of the seasons that then fit equally
        well, as when a phase is never observed or two periods share a harmonic, it is the one
        with the least squared steps.
        """
        basis = self.basis()[np.flatnonzero(seen)]
        counts = basis.sum(axis=0)
        means = block_diag(*(1.0 * (part > 0) for part in self.split(counts)))
        evidence = (basis.T @ basis).toarray() - np.outer(counts, counts) / max(seen.sum(), 1)
        amounts, directions = np.linalg.eigh(evidence + means.T @ means)
        steps = block_diag(*(np.eye(n) - np.roll(np.eye(n), 1, axis=1) for n in self.sizes))
        unseen = directions[:, amounts < UNSEEN]
        smoothest = orth(steps.T @ steps @ unseen).T if unseen.size else unseen.T
        return sp.csr_array(np.vstack([means, smoothest]))

    def split(self, values: Array) -> list[Array]:
        """Views of each period's part."""
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def _counted(self, positions: Array) -> Array:
        """Nearly even steps count as whole ones, so that twelve months are a year."""
        known = self.timeline.positions
        steps = np.diff(known)
        single = steps[np.abs(steps - 1) < NEAR]
        if not single.size or np.all(steps % 1 == 0):
            return positions
        counts = np.append(0, np.cumsum(np.rint(steps / single.mean())))
        step, start = np.polyfit(counts, known, 1)
        if np.abs((known - start) / step - counts).max() > NEAR:
            return positions
        counted = (positions - start) / step
        return np.where(np.abs(counted - np.rint(counted)) <= NEAR, np.rint(counted), counted)
