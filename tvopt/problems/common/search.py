"""The one search: try settings on a lattice, judge each, and keep the table of all trials."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product, tee
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import AccuracyWarning, InputError, warn
from tvopt.problems.common.inputs import read_array
from tvopt.problems.common.model import Setting
from tvopt.runtime.progress import counted

ROUGH_GAP = 1e-3  # A trial fit further than this from its optimum may be ranked wrongly.

Point = tuple[int, ...]
Measures = dict[str, Any]
"""What a trial showed, by name. Its "score" is to be least, and may hold one for each quantile."""

Judge = Callable[[Iterable[Setting]], Iterable[Measures]]
"""Measures settings in order. It may work ahead, but must not take them all before it yields."""


class Search:
    """A point has a position on each axis. No point is tried twice."""

    def __init__(
        self, axes: Mapping[str, Sequence[Any] | Array], judge: Judge, progress: Any = None
    ) -> None:
        self.axes, self._judge, self._progress = axes, judge, progress
        self.trials: dict[Point, Measures] = {}
        self._ends = [len(axis) for axis in axes.values()]

    def setting(self, point: Point) -> dict[str, Any]:
        values = (axis[k] for axis, k in zip(self.axes.values(), point))
        return dict(zip(self.axes, (v.item() if isinstance(v, np.generic) else v for v in values)))

    def scan(
        self, points: Iterable[Point], enough: Callable[[Measures], Any] | None = None
    ) -> None:
        """Try these points in order, until `enough` says so of the latest."""
        wanted = [point for point in dict.fromkeys(points) if point not in self.trials]
        measured = zip(wanted, self._judge(map(self.setting, wanted)))
        text = f"choosing {' and '.join(self.axes)}"
        for point, measures in counted(measured, len(wanted), text, wanted and self._progress):
            self.trials[point] = measures
            if enough is not None and enough(measures):
                return

    def exhaust(self, strides: Sequence[int] = ()) -> None:
        """Try every point, or one in each stride, to and fro so that each is next to the last."""
        points: list[Point] = [()]
        for axis, stride in zip(self.axes.values(), strides or [1] * len(self.axes)):
            steps = range(0, len(axis), stride)
            points = [(*p, k) for turn, p in enumerate(points) for k in steps[:: (-1) ** turn]]
        self.scan(points)

    def refine(self, centres: Callable[[], Iterable[Point]] | None = None, stride: int = 1) -> None:
        """Close in on the best points, until each has a tried neighbour on every side.

        The next trial is halfway to the nearest one along an axis, or a stride away if none is.
        """
        while wanted := [
            near for centre in (centres or self.best)() for near in self._around(centre, stride)
        ]:
            self.scan(wanted if len(self.axes) == 1 else wanted[:1])

    def limit(self, name: str, end: int) -> None:
        """Rule out the positions from `end` on along this axis, also those that were tried."""
        self._ends[axis := list(self.axes).index(name)] = end
        for point, trial in self.trials.items():
            if point[axis] >= end:
                trial["score"] = np.inf

    def best(self) -> list[Point]:
        """For each of the scores, the first point at which it is least."""
        points = list(self.trials)
        scores = np.reshape([self.trials[point]["score"] for point in points], (len(points), -1))
        return [points[k] for k in np.where(np.isnan(scores), np.inf, scores).argmin(axis=0)]

    def along(self, name: str) -> Array:
        """A measure at every value of the only axis, and NaN where none was tried."""
        (axis,), found = self.axes.values(), {k: m[name] for (k,), m in self.trials.items()}
        values = np.full((len(axis), *np.shape(next(iter(found.values())))), np.nan)
        values[list(found)] = list(found.values())
        return values

    def table(self, *measures: str) -> pd.DataFrame:
        """A row for each trial, in the order tried."""
        rows = [
            [*self.setting(point).values(), *(trial[name] for name in measures)]
            for point, trial in self.trials.items()
        ]
        return pd.DataFrame(rows, columns=[*self.axes, *measures])

    def _around(self, centre: Point, stride: int) -> Iterator[Point]:
        for (axis, end), sign in product(enumerate(self._ends), (1, -1)):
            room = end - 1 - centre[axis] if sign > 0 else centre[axis]
            line = [
                (*centre[:axis], centre[axis] + sign * k, *centre[axis + 1 :])
                for k in range(room + 1)
            ]
            distance = next((k for k in range(1, room + 1) if line[k] in self.trials), None)
            step = min(stride, room) if distance is None else (distance + (sign < 0)) // 2
            if step and line[step] not in self.trials:
                yield line[step]


def judged_together(
    settings: Iterable[Setting],
    variants: Callable[[Setting], Sequence[Setting]],
    solve: Callable[[Iterable[Setting]], Iterator[Any]],
) -> Iterator[list[Any]]:
    """For each setting, the answers to all its variants, such as one for each fold."""
    groups, again = tee(map(variants, settings))
    answers = solve(variant for group in again for variant in group)
    return ([next(answers) for _ in group] for group in groups)


def read_grid(grid: Any, argument: str = "grid") -> Array:
    """The values of lam to try, ascending."""
    values = np.unique(read_array(grid, argument, ndim=1, missing=False)[0])
    if not values.size or values[0] <= 0:
        raise InputError(f"`{argument}` must hold one or more values of lam above 0.")
    return values


def warn_of_rough_trials(gaps: Iterable[float | None], limit: float = ROUGH_GAP) -> None:
    """One warning for a whole search, in place of one for each of its solves."""
    if count := sum(gap is None or not gap <= limit for gap in gaps):
        warn(
            f"{count} of the fits that chose lam ended with a gap above {limit:g}, so the choice "
            "may be off. Give `lam`, or a `grid` of smaller values, or lower any `degree`.",
            AccuracyWarning,
        )
