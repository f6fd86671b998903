"""The observations as the builder takes them, whether in memory, on disk or in a parameter."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array, Shape, inner
from tvopt.arrays.lazy import is_stored, lazy
from tvopt.arrays.scratch import by_steps
from tvopt.errors import InputError
from tvopt.problems.common.inputs import read_array
from tvopt.problems.common.labels import Labels, split_labels
from tvopt.problems.volatility.space import Space
from tvopt.times import check_even_steps

LEAST_YEARS = 3  # For one second difference of the yearly sums.
FLOOR = 1e-12  # Of the mean square: the least that a square counts for.
LARGEST = 1e100  # Beyond it, or its inverse, sums of squares and their floor leave the doubles.


@dataclass(frozen=True, eq=False)
class Field:
    values: Any
    space: Space
    labels: Labels
    counts: Array
    """The number of observations at each place."""

    mean_square: float = 1.0
    level_share: float = 0.0
    """The part of the mean square that the places' own means account for."""

    @classmethod
    def read(cls, y: Any, wrap: Any, adjacency: Any, may_copy: bool = False) -> "Field":
        """With `may_copy`, a store that is slow to read step by step goes to a scratch file."""
        values, labels = (
            (y, Labels()) if isinstance(y, cp.Expression) else split_labels(y, "y", True)
        )
        if is_stored(values):
            values = by_steps(lazy(values)) if may_copy else lazy(values)
        elif not isinstance(y, cp.Expression):
            values, labels = read_array(y, "y")
        if values.shape[1:] == (1,) and adjacency is None:
            values = values[:, 0]
        if not 1 <= values.ndim <= 3 or not values.size:
            raise InputError(
                "`y` must have the shape (T), (T, stations) or (T, rows, columns), with at least "
                f"1 value, not {values.shape}."
            )
        check_even_steps(labels, "y", refuse=False)
        return cls.of(values, Space.read(values.shape[1:], labels, wrap, adjacency), labels)

    @classmethod
    def of(cls, values: Any, space: Space, labels: Labels) -> "Field":
        """Summarise the values in one pass, a slab at a time."""
        if isinstance(values, cp.Expression):
            return cls(values, space, labels, np.full(space.shape, values.shape[0]))
        counts, sums, squares, largest = lazy(values).folded(_summary, _both)
        counts = np.asarray(counts)
        if not counts.any():
            raise InputError("`y` has no values: every entry is NaN. Check how it was read.")
        if largest and not 1 / LARGEST < largest < LARGEST:
            raise InputError(
                f"`y` reaches {largest:g}, which cannot be squared safely. Put NaN in place of "
                "infinities and fill values, or change the units."
            )
        share = float(np.sum(sums**2 / np.maximum(counts, 1))) / (squares or 1.0)
        return cls(values, space, labels, counts, squares / counts.sum() or 1.0, share)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def complete(self) -> bool:
        return bool(np.all(self.counts == self.shape[0]))

    @property
    def seen(self) -> Any:
        """One where there is a value, and zero elsewhere."""
        return np.where(np.isnan(self.values), 0.0, 1.0)

    @property
    def floor(self) -> float:
        return FLOOR * self.mean_square

    @property
    def squares(self) -> Any:
        """y^2, at least the floor, and zero where y is missing."""
        if isinstance(self.values, cp.Expression):
            squares = cp.square(self.values)
            return cp.maximum(squares, FLOOR * cp.mean(squares))
        squares = np.maximum(np.square(self.values), self.floor)
        return squares if self.complete else np.where(np.isnan(self.values), 0.0, squares)

    def years(self, period: int, least: int) -> int:
        if self.shape[0] < least * period:
            raise InputError(
                f"`lam_year` needs {least} whole years, which is {least * period:,} steps at "
                f"period={period}, and `y` has {self.shape[0]:,}. Set `period`, or lam_year=0."
            )
        return self.shape[0] // period


def _summary(slab: Array) -> tuple[Any, ...]:
    """The count and the sum at each place, the sum of the squares, and the largest size."""
    absent = np.isnan(slab)
    slab = np.where(absent, 0.0, slab)
    squares = float(inner(slab.ravel(), slab.ravel()))
    return len(slab) - absent.sum(axis=0), slab.sum(axis=0), squares, max(slab.max(), -slab.min())


def _both(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return *(a + b for a, b in zip(first[:3], second)), max(first[3], second[3])
