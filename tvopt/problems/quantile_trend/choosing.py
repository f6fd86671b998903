"""Choose a lam for each quantile: all are fitted with a common one, and each takes its own best."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.problems.common.filters import knots_of
from tvopt.problems.common.model import Answer, Model, Setting
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.search import Measures, Search, warn_of_rough_trials
from tvopt.problems.common.selection import Selection
from tvopt.problems.common.steadiness import Path
from tvopt.problems.common.steady_search import STEADINESS, summed_up, unit_of, walk
from tvopt.problems.quantile_trend.criteria import Criterion, check_loss
from tvopt.problems.quantile_trend.thinning import Ladder, Sample, stretches
from tvopt.runtime.machine import cores

PILOT_POINTS = 2_500  # A series of twice this or more is scanned on a copy thinned to about this.
POINTS_PER_KNOT = 30  # The paper's criteria trust a thinned copy only if it is this dense.
SPREADS = 1.5  # The paper's scale of 1 is about this many standard deviations of its simulations.
# Steadiness compares long trends at about 10,000 times. It keeps a fit to a thinned copy that has
# 40 points for each turn, and repeats the others on a denser copy.
JUDGED_POINTS, POINTS_PER_STIFF_TURN = 10_000, 40
DENSE_POINTS = 6_000  # A denser copy keeps only stretches of the record: this many, or up to twice.
HOLD_OUT_EVERY = 5
# The gaps of trial fits. Counting knots exactly takes a very small one. A thinned copy gives only
# an estimate of the count, and steadiness needs none, so those stop sooner.
WHOLE_TOL, THINNED_TOL, WALK_TOL = 1e-9, 1e-7, 1e-6


@dataclass(frozen=True, eq=False)
class BaselineChooser:
    """The search for one series' lams. The fields from `degree` on are arguments of `fit`."""

    model: Model
    data: Observations
    degree: int
    criterion: str
    scale: float | None
    grid: Array | None
    exhaustive: bool
    progress: Any

    def __post_init__(self) -> None:
        if self.criterion == STEADINESS and not (self.scale is None and self.grid is None):
            raise InputError("`scale` and `grid` belong to the paper's criteria, such as 'ebic'.")

    def choose_and_solve(self, options: dict[str, Any]) -> tuple[Answer, Selection | None]:
        """Choose the lams, and fit the whole series with them.

        Thinned copies stand for the stock problem only. If the final fit shows that a constraint
        of the user's builder binds, the search is repeated without thinning.
        """
        data, model = self.data, self.model
        counts, times = data.weights > 0, int(data.seen.sum())
        weight = float(data.weights[counts].mean())
        if times <= self.degree + 1 or not np.ptp(data.values[counts]):
            return model.solve({"lam": weight}, **options), None  # Every lam gives one trend.
        # No series of this length has a knot at this lam.
        largest = data.weights.sum() * data.timeline.positions[-1] ** self.degree
        unit = unit_of(model, float(data.values[counts].std()), lam=largest / 1e3)
        search = self._walk if self.criterion == STEADINESS else self._score
        while True:
            thins = model.builder.is_plain and not self.exhaustive
            thinning = max(times // PILOT_POINTS, 1) if thins else 1
            selection = search(unit * weight, largest / weight, thinning)
            answer = model.solve({"lam": self._for_builder(selection)}, **options)
            if selection.thinning == 1 or model.builder.is_plain:
                return answer, selection

    def _for_builder(self, selection: Selection) -> Any:
        """The chosen lams, or their median if the builder takes only one number."""
        lams = selection.loc[selection.chosen, "lam"].to_numpy()
        if np.ptp(lams) and self.model.takes_array("lam", lams):
            return lams
        middle = float(np.sort(lams)[len(lams) // 2])
        selection.chosen = selection.index[selection["lam"] == middle].tolist()
        return middle

    @property
    def _tau(self) -> Array:
        return self.model.arguments["quantiles"]

    def _walk(self, unit: float, largest: float, thinning: int) -> Selection:
        """Choose by steadiness, on ever denser copies while one may be too thin for the signal."""
        y, seen = self.data.merged().given, np.flatnonzero(self.data.seen)
        # `largest` assumes that all residuals have one sign. In fact they largely cancel, and more
        # so at a high degree, so the search starts well below it.
        top = unit * np.exp(np.ceil(np.log(largest / 10 ** (self.degree + 1))))
        ratio, ladder, below = np.exp(2 * (self.degree + 1) / 3), Ladder(), np.inf
        parts, widest = 1, thinning
        while True:
            sample = Sample(self.model, self.data, self.degree, seen, thinning, parts)
            ladder.add(below, sample)
            times = np.arange(len(y)) if parts == 1 else stretches(seen, parts)
            stride = max(min(widest, len(times) // JUDGED_POINTS), 1)
            share: dict[str, Any] = {"thinning": thinning / stride, "is_sample": thinning > 1}
            paths = [Path(y[times[::stride]], level, **share) for level in self._tau]
            solve = partial(ladder.solve_each, times[::stride])
            found = walk(solve, paths, top, ratio, progress=self.progress, tol=WALK_TOL)
            if thinning == 1 or not found.has_more_to_find:
                break
            # The stiff fits have points enough, so only the others are made again.
            is_stiff = found.curves["turns"].max(axis=1) * POINTS_PER_STIFF_TURN < len(sample.times)
            below = found.lams[is_stiff].min(initial=np.inf) / ratio**0.75
            thinning = max(thinning // 3, 1)
            parts = max(len(seen) // (thinning * DENSE_POINTS), 1)
        note = summed_up(found.notes, "quantiles")
        details: dict[str, Any] = {
            "scale": None,
            "thinning": sample.one_in,
            "df": found.curves["turns"],
        }
        return Selection.of_curves(
            found.lams, found.curves, found.chosen, STEADINESS, note, self._tau, **details
        )

    def _score(self, unit: float, largest: float, thinning: int) -> Selection:
        """Choose by one of the paper's criteria, among `grid` or the powers of e from 1."""
        data, tau, times = self.data, self._tau, int(self.data.seen.sum())
        if self.criterion == "validation" and times < HOLD_OUT_EVERY:
            raise InputError(
                f"criterion='validation' needs {HOLD_OUT_EVERY} values of `y` at distinct times, "
                f"and there are {times}. Give `lam` or another criterion."
            )
        level = np.average(data.values, weights=data.weights)
        spread = float(np.sqrt(np.average((data.values - level) ** 2, weights=data.weights)))
        points, places = int(np.count_nonzero(data.weights)), data.timeline.size - self.degree - 1
        criterion = Criterion(self.criterion, tau, self.scale or SPREADS * spread, points, places)
        lams = self.grid
        if lams is None:
            lams = unit * np.exp(np.arange(np.ceil(np.log(largest)) + 1))

        def cannot_win(latest: Measures) -> Any:
            beaten = latest["without_knots"] >= np.nanmin(search.along("score"), axis=0)
            return np.all(beaten | (latest["df"] == 0))

        search, last = self._search(criterion, lams, thinning), len(lams) - 1
        steps = [(k,) for k in (*range(0, last, 2 if thinning > 1 else 1), last)]
        search.scan(steps, None if self.exhaustive else cannot_win)
        search.refine(stride=0)
        while True:
            best, knots = search.best(), search.along("df")
            most = max(max(knots[k, j] for j, (k,) in enumerate(best)), 1)
            if (affordable := max(int(times / (POINTS_PER_KNOT * most)), 1)) >= thinning:
                break
            # At least double the points, or each few extra knots would cost another search.
            thinning = max(min(affordable, thinning // 2), 1)
            search = self._search(criterion, lams, thinning)
            search.scan(best)
            search.refine()

        warn_of_rough_trials(trial["gap"] for trial in search.trials.values())
        tried, steps_taken = ~np.isnan(knots[:, 0]), np.ravel(best)
        curves = {"score": search.along("score")[tried], "df": knots[tried].astype(int)}
        note = self._warn_at_ends(steps_taken, knots, last)
        chosen = np.cumsum(tried)[steps_taken] - 1
        details: dict[str, Any] = {"scale": criterion.scale, "thinning": thinning}
        return Selection.of_curves(
            lams[tried], curves, chosen, self.criterion, note, tau, **details
        )

    def _search(self, criterion: Criterion, lams: Array, m: int) -> Search:
        """A search that scores each lam by `criterion`, on a copy with one time in `m`."""
        data, kept = self.data, np.flatnonzero(self.data.seen)
        if criterion.name == "validation":
            kept = np.delete(kept, slice(HOLD_OUT_EVERY - 1, None, HOLD_OUT_EVERY))
        held_out = ~data.timeline.at_rows(np.isin(np.arange(data.timeline.size), kept))
        sample = Sample(self.model, data, self.degree, kept, m)

        def measure(answer: Answer) -> Measures:
            residual = data.values[:, None] - data.timeline.at_rows(sample.trend(answer.value))

            def loss(rows: Array) -> Array:
                weights = data.weights * rows
                return (
                    check_loss(residual, weights, criterion.tau) * criterion.points / weights.sum()
                )

            judged = fitted = loss(sample.rows)
            if criterion.name == "validation":
                judged = loss(held_out)
            elif m > 1:
                # The loss on the fitted points is too low, and on the others as much too high. A
                # fit to the whole series would have one m-th of that bias.
                judged = ((m + 1) * fitted + (m - 1) * loss(~sample.rows)) / (2 * m)
            df = self._knots(answer, residual[sample.rows], criterion)
            # The loss only grows with lam, so no larger lam beats this loss without knots.
            bound = criterion(fitted, 0 * df)
            gap = answer.solution.gap
            return {"score": criterion(judged, df), "df": df, "without_knots": bound, "gap": gap}

        def judge(settings: Iterable[Setting]) -> Iterator[Measures]:
            tol, ahead = THINNED_TOL if m > 1 else WHOLE_TOL, min(cores(), 4)
            return map(measure, sample.solve_each(settings, ahead=ahead, tol=tol, quiet=True))

        return Search({"lam": lams}, judge, self.progress)

    def _knots(self, answer: Answer, residual: Array, criterion: Criterion) -> Array:
        """Each trend's number of knots.

        If the solver cannot count them, as with a penalty of the user's own, the count is the
        number of points that the trend passes through, less the terms of one polynomial.
        """
        if (knots := knots_of(answer.value, answer.solution, self.degree)) is not None:
            return knots.sum(axis=0)
        touched = np.abs(residual) <= 1e-5 * np.abs(residual).mean(axis=0)
        return np.clip(touched.sum(axis=0) - self.degree - 1, 0, criterion.places)

    def _warn_at_ends(self, best: Array, knots: Array, last: int) -> str:
        bends, notes = knots[best, np.arange(len(best))] > 0, []
        for step, end in ((0, "smallest"), (last, "largest")):
            if last and (levels := self._tau[bends & (best == step)].tolist()):
                notes.append(
                    f"{self.criterion} chose the {end} lam, at the end of the grid, for the "
                    f"quantiles {levels}"
                )
                warn(
                    f"{notes[-1]}. Look at the fit, and give a wider `grid`, another `criterion` "
                    "or `lam`."
                )
        return "; ".join(notes)
