"""Where observations stand in time, and differences that respect the spacing."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.times.moments import as_times, ticks

if TYPE_CHECKING:
    import cvxpy as cp

TIE = 1e-6  # Of the median step: times that are closer share one trend value.
NOISE = 1e-9  # Of the mean step: a difference that is left out of the median.


@dataclass(frozen=True, eq=False)
class Timeline:
    """The distinct times of a series, in order, and the one that each row belongs to."""

    size: int
    """The number of distinct times."""

    uneven: Array | None = None
    """The distinct times in median steps, or None if they are evenly spaced."""

    slots: Array | None = None
    """The time of each row, or None if row i is at time i."""

    @classmethod
    def of(cls, times: Any, rows: int) -> "Timeline":
        """Read numbers, datetimes or durations, in any order and with repeats."""
        if times is None:
            return cls(rows)
        elapsed, rounding = _elapsed(times, rows)
        order = np.argsort(elapsed, kind="stable")
        ordered = elapsed[order]
        gaps = np.diff(ordered)
        if not gaps.any():
            return cls(1, None, None if rows == 1 else np.zeros(rows, int))
        step = np.median(gaps[gaps > NOISE * gaps.mean()])
        is_new = np.append(True, gaps > TIE * step)
        distinct = ordered[is_new]
        steps = np.diff(distinct) / step
        # Tenths of a second, say, are whole steps apart only up to rounding.
        if np.all(np.abs(steps - np.rint(steps)) <= steps * min(NOISE + rounding / step, 1e-3)):
            steps = np.rint(steps)
        uneven = None if np.all(steps == 1) else np.append(0.0, np.cumsum(steps))
        if is_new.all() and np.all(np.diff(order) == 1):
            return cls(rows, uneven)
        slots = np.empty(rows, int)
        slots[order] = np.cumsum(is_new) - 1
        return cls(len(distinct), uneven, slots)

    @property
    def positions(self) -> Array:
        """The distinct times, in median steps from the first."""
        return np.arange(float(self.size)) if self.uneven is None else self.uneven

    @property
    def first_rows(self) -> Array:
        """The first row at each distinct time."""
        if self.slots is None:
            return np.arange(self.size)
        return np.unique(self.slots, return_index=True)[1]

    def at_rows(self, values: Any) -> Any:
        """From one entry a distinct time to one a row, for an array or a cvxpy expression."""
        return values if self.slots is None else values[self.slots]

    def totals(self, values: Array) -> Array:
        """From one entry a row to their sum at each distinct time."""
        if self.slots is None:
            return values
        sums = np.zeros((self.size, *values.shape[1:]))
        np.add.at(sums, self.slots, values)
        return sums

    def spans(self, order: int) -> Array:
        """The mean length of each run of `order` steps."""
        positions = self.positions
        return (positions[order:] - positions[:-order]) / order

    def differences(self, x: "cp.Expression", order: int) -> "cp.Expression":
        """Differences along the first axis, divided as in Tibshirani (2014) if times are uneven."""
        import cvxpy as cp  # Here, so that reading a file does not wait for it.

        if self.uneven is None:
            return cp.diff(x, order, axis=0)
        for done in range(1, order):
            per_step = (1 / self.spans(done)).reshape(-1, *[1] * (x.ndim - 1))
            x = cp.multiply(per_step, cp.diff(x, axis=0))
        return cp.diff(x, axis=0)


def _elapsed(times: Any, rows: int) -> tuple[Array, float]:
    """The time since the earliest, and how far rounding may have moved a step."""
    if (shape := np.shape(times)) != (rows,):
        raise InputError(
            f"`times` must have one entry for each of the {rows:,} rows of `y`, not shape {shape}."
        )
    index = as_times(times)
    floats = index.dtype.kind == "f"
    if len(absent := np.flatnonzero(~np.isfinite(index) if floats else index.isna())):
        raise InputError(
            f"`times` is missing or infinite in row {absent[0]}. Drop that row or give it a time."
        )
    rounding = 2 * float(np.spacing(np.abs(index.to_numpy()).max())) if floats else 0.0
    return ticks(index), rounding
