"""Choose a lam for each series: where its trend is steadiest, or by cross-validation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.errors import InputError, warn
from tvopt.problems.common.model import Answer, Model, Setting
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.search import (
    Measures,
    Point,
    Search,
    judged_together,
    warn_of_rough_trials,
)
from tvopt.problems.common.selection import Selection
from tvopt.problems.common.steadiness import Path
from tvopt.problems.common.steady_search import STEADINESS, summed_up, unit_of, walk
from tvopt.problems.trend import losses
from tvopt.problems.trend.parts import mean_of, parts_of
from tvopt.problems.trend.polynomial import JUST_ABOVE, residuals, stiff_lam
from tvopt.problems.trend.seasons import read_periods
from tvopt.runtime.progress import counted

RULES = ("min", "1se")
GRID_SIZE, STRIDE = 33, 4
# A trial's gap moves its score by about as much, and neighbouring scores differ by 1e-4 or more.
TRIAL_TOL = 1e-5
PILOT_STEPS = 3  # The season is estimated at a lam this many search steps below the largest.
EXPLAINED = 1e-6  # A residual below this share of the data's variation is the solver's error.
AT_BOTTOM = (
    "Cross-validation chose the smallest lam, at the end of the grid, so the trend may follow the "
    "noise. If the noise is correlated in time, raise `fold_length` to several times its memory; "
    "or give `lam` or a wider `grid`"
)
AT_TOP = (
    "Cross-validation chose the largest lam, at the end of the grid. Extend `grid` upwards, or "
    "leave it out"
)


class Curve(NamedTuple):
    """One series' search: the lams, the scores and other measures at each, and the index chosen."""

    lams: Array
    measures: dict[str, Array]
    chosen: int
    note: str


def top_lam(model: Model, merged: Observations, residual: Array, degree: int) -> float:
    """The builder's lam from which the stock trend would be one polynomial."""
    loss = model.arguments["loss"]
    largest = stiff_lam(merged, residual, degree, loss)
    size = 1.0 if loss == "poisson" else float(residual.std())
    return largest * unit_of(model, size, lam=largest) if largest else 0.0


@dataclass(frozen=True, eq=False)
class TrendChooser:
    """Chooses lam by cross-validation if `folds` is given, and otherwise by steadiness.

    With `seasons`, steadiness lets the trend follow a season instead of leaving it in the residual.
    """

    model: Model
    degree: int
    folds: int | None = None
    fold_length: int = 1
    rule: str = STEADINESS
    grid: Array | None = None
    seasons: bool = False
    _gaps: list[float | None] = field(default_factory=list)

    def choose(self, data: Observations, progress: Any) -> tuple[Array, Selection]:
        """A lam for each series in C order, NaN for one without values."""
        if self.folds and self.fold_length > (longest := max(data.timeline.size // self.folds, 1)):
            raise InputError(
                f"`fold_length` can be at most {longest:,} for {self.folds} folds of "
                f"{data.timeline.size:,} times, not {self.fold_length:,}. Lower it, or `folds`."
            )
        chosen, curves, indices = np.full(data.count, np.nan), {}, data.observed_series()
        inner, outer = (progress, None) if len(indices) == 1 else (None, progress)
        for index in counted(indices, len(indices), "choosing lam", outer):
            series = data.series(index)
            merged = series.merged()
            seen, residual = merged.seen, residuals(merged, self.degree)
            if seen.sum() < 3:
                chosen[index] = 0.0
            elif not residual.any():  # Every lam gives the same polynomial.
                magnitude = np.ptp(merged.values[seen]) or abs(merged.values[seen][0]) or 1.0
                chosen[index] = magnitude * merged.weights[seen].mean()
            else:
                search = self._validate if self.folds else self._walk
                curves[index] = curve = search(series, merged, residual, inner)
                chosen[index] = curve.lams[curve.chosen]
        warn_of_rough_trials(self._gaps)
        note = summed_up([curve.note for curve in curves.values()], "series")
        if self.folds and note:
            warn(f"{note}.")
        return chosen, self._selection(data, curves, note)

    def _selection(self, data: Observations, curves: dict[int, Curve], note: str) -> Selection:
        length = max((len(curve.lams) for curve in curves.values()), default=1)
        names = ["lams", "score", "standard_error", *["change", "turns"] * (not self.folds)]
        arrays = {name: np.full((length, data.count), np.nan) for name in names}
        rows = np.full(data.count, -1)
        for index, curve in curves.items():
            rows[index] = curve.chosen
            for name, values in {"lams": curve.lams, **curve.measures}.items():
                arrays[name][: len(values), index] = values
        shaped = {name: a.reshape(length, *data.values.shape[1:]) for name, a in arrays.items()}
        criterion = "cross-validation" if self.folds else STEADINESS
        rule: dict[str, Any] = {"folds": self.folds, "rule": self.rule}
        if self.folds and self._loss != "squared":
            rule["measure"] = f"held-out {'deviance' if self._loss == 'poisson' else 'distance'}"
        return Selection.of_curves(shaped.pop("lams"), shaped, rows, criterion, note, **rule)

    def _solve(
        self, series: Observations, settings: Iterable[Setting], **options: Any
    ) -> Iterator[Answer]:
        own = series.arguments(self.model.builder, self.degree)
        return self.model.solve_each(({**own, **setting} for setting in settings), **options)

    @property
    def _loss(self) -> str:
        return self.model.arguments["loss"]

    def _walk(
        self, series: Observations, merged: Observations, residual: Array, progress: Any
    ) -> Curve:
        """Choose by steadiness: lower lam step by step, and take it where the trend moves least.

        The trend is compared with data from which outliers and a first estimate of the season are
        removed, because neither is signal that a more flexible trend should take up.
        """
        loss, ratio = self._loss, 2.0 ** (self.degree + 1)

        def shown(values: Array) -> Array:
            return losses.stabilised(loss, losses.on_data_scale(loss, values))

        def trend(answer: Answer) -> Array:
            return shown(parts_of(self.model, series.timeline, answer).trend)

        y, top = (
            losses.stabilised(loss, merged.given),
            top_lam(self.model, merged, residual, self.degree),
        )
        if self.model.arguments["period"] is not None:
            (answer,) = self._solve(series, [{"lam": top / ratio**PILOT_STEPS}], quiet=True)
            pilot = parts_of(self.model, series.timeline, answer)
            y = y - shown(pilot.trend + pilot.season) + shown(pilot.trend)
            left = residuals(replace(merged, values=np.nan_to_num(y)), self.degree)
            if np.abs(left).max() <= EXPLAINED * np.abs(residual).max() and loss != "poisson":
                return Curve(np.array([top]), {"score": np.zeros(1)}, 0, "")
        path = Path(losses.without_outliers(loss, y), seasons=self.seasons, degree=self.degree)
        found = walk(partial(self._solve, series), [path], JUST_ABOVE * top, ratio, trend, progress)
        measures = {name: values[:, 0] for name, values in found.curves.items()}
        # On data without noise the search can reach a lam so small that even a robust fit follows
        # single outliers. The choice is kept above that.
        least = losses.least_lam(loss, merged, read_periods(self.model.arguments["period"]))
        floor = found.lams[:-1].searchsorted(least * self.model.builder.units["lam"])
        return Curve(found.lams, measures, max(found.chosen[0], int(floor)), found.notes[0])

    def _validate(
        self, series: Observations, merged: Observations, residual: Array, progress: Any
    ) -> Curve:
        """Choose by cross-validation. The first and the last time are never held out."""
        seen, timeline = np.flatnonzero(merged.seen), series.timeline
        fold = np.full(timeline.size, -1)
        fold[seen[1:-1]] = np.arange(len(seen) - 2) // self.fold_length % (self.folds or 1)
        held_out = [fold == k for k in range(fold.max() + 1)]
        trainings = [np.where(timeline.at_rows(held), np.nan, series.given) for held in held_out]

        def error(trend: Array, at: Array) -> float:
            errors = losses.error(self._loss, merged.values[at], trend[at])
            return inner(merged.weights[at], errors) / (merged.weights[at].sum() or 1.0)

        def judge(settings: Iterable[Setting]) -> Iterator[Measures]:
            for means in self._fit_folds(series, trainings, settings):
                pairs = list(zip(means, held_out))
                errors = [error(trend, held) for trend, held in pairs]
                yield {
                    "score": np.mean(errors),
                    "standard_error": np.std(errors) / max(len(errors) - 1, 1) ** 0.5,
                    "fitted": np.mean([error(trend, ~held & (fold >= 0)) for trend, held in pairs]),
                }

        def is_past_the_best(latest: Measures) -> bool:
            # The error on the fitted points grows with lam, and is below the held-out error. So
            # once it exceeds the best held-out error, no larger lam can win.
            best = np.nanmin(search.along("score") + search.along("standard_error"))
            return len(search.trials) >= 4 and latest["fitted"] > best

        def picks() -> list[Point]:
            score, (best,) = search.along("score"), search.best()
            slack = search.trials[best]["standard_error"] if self.rule == "1se" else 0
            return [best, (int(np.flatnonzero(score <= score[best] + slack)[-1]),)]

        top, lams = top_lam(self.model, merged, residual, self.degree), self.grid
        search = Search({"lam": self._grid(merged, residual, top)}, judge, progress)
        if lams is None:
            search.scan([(k,) for k in range(0, GRID_SIZE, STRIDE)], is_past_the_best)
            search.refine(picks, stride=0)
        else:
            search.exhaust()
        lams, (pick,) = np.asarray(search.axes["lam"]), picks()[1]
        note = AT_BOTTOM if pick == 0 else AT_TOP * bool(pick == len(lams) - 1 and lams[pick] < top)
        measures = {name: search.along(name) for name in ("score", "standard_error")}
        return Curve(lams, measures, pick, note)

    def _fit_folds(
        self, series: Observations, trainings: list[Array], settings: Iterable[Setting]
    ) -> Iterator[list[Array]]:
        """For each setting, what the fit to each training set expects at the distinct times."""
        model, timeline, count = self.model, series.timeline, len(trainings)
        solve = partial(self._solve, series, ahead=count, tol=TRIAL_TOL, quiet=True)
        for answers in judged_together(
            settings, lambda setting: [{**setting, "y": y} for y in trainings], solve
        ):
            self._gaps.extend(answer.solution.gap for answer in answers)
            yield [mean_of(model, timeline, answer) for answer in answers]

    def _grid(self, merged: Observations, residual: Array, top: float) -> Array:
        """The lams to try, from the size of the noise (a knot at every other point) up to `top`."""
        if self.grid is not None:
            return self.grid
        bends = np.abs(np.diff(residual[merged.seen], self.degree + 1))
        noise = max(np.median(bends), bends.mean() / 100) / 2**self.degree
        noise = 0.5 if self._loss == "absolute" else noise  # Its lam has no unit.
        least = merged.weights[merged.seen].mean() * noise * self.model.builder.units["lam"]
        return np.geomspace(np.clip(least, 1e-30 * top, 1e-2 * top), JUST_ABOVE * top, GRID_SIZE)
