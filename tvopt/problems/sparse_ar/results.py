"""What `fit`, `path` and `fit_panel` return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_count, read_array
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.results import Fit
from tvopt.problems.sparse_ar import plots
from tvopt.problems.sparse_ar.prediction import one_step, run_forward
from tvopt.problems.sparse_ar.steps import Step, continue_index, read_step


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LagFit(Fit):
    lags: Array
    """The chosen lags, from 1 and rising. There are fewer than `sparsity` if more do not help."""

    coef: Any
    """The weights: an axis of segments if there are any, a panel's own axes, then the lags."""

    order: int
    """The longest lag that was considered."""

    sparsity: int
    """The most lags that were allowed, as given or chosen."""

    segments: pd.Index | None
    """The segments' labels, or None without segments."""

    starts: Array
    """The position of each segment's first time."""

    step: Step | None
    """The time between two values, if the input was dated."""

    labels: Labels
    intercept: Any = 0.0
    """Zero unless one was asked for. It has the axes of `coef` but for the lags."""

    @property
    def durations(self) -> list[str] | None:
        """The lags as durations, such as "7 days", if the input was dated."""
        return None if self.step is None else [self.step.spell(lag) for lag in self.lags.tolist()]

    def facts(self) -> dict[str, Any]:
        facts = {"order": self.order, "sparsity": self.sparsity, "lags": self.lags.tolist()}
        if self.step is not None:
            facts["durations"] = self._lag_names()
        if self.segments is not None:
            facts["segments"] = len(self.segments)
        return facts | self._origin("sparsity")

    def _lag_names(self) -> list[str]:
        if self.durations is None:
            return [str(lag) for lag in self.lags]
        return [f"{lag} = {duration}" for lag, duration in zip(self.lags, self.durations)]

    def _weights(self) -> Array:
        """`coef` as a plain array that always has an axis of segments."""
        return np.asarray(self.coef)[None if self.segments is None else ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseARFit(LagFit, stored_as="sparse_ar.fit"):
    """The lags and weights of one series."""

    values: Array
    """The series, as a plain array."""

    rows: int
    """How many times entered the objective."""

    _squares: float | None = None

    @property
    def rmse(self) -> float:
        """The root mean square of the one-step errors, over the times in the objective."""
        return float(
            np.sqrt(
                (self.solution.objective if self._squares is None else self._squares) / self.rows
            )
        )

    @property
    def fitted(self) -> Any:
        """The one-step predictions, NaN where a lag is missing or lies before the segment."""
        pieces = zip(np.split(self.values, self.starts[1:]), self._weights(), self._levels())
        return self.labels.like(
            np.concatenate([one_step(x, self.lags, *own) for x, *own in pieces])
        )

    def predict(self, x: Any) -> Any:
        """One-step predictions for every time of another series, with the latest weights."""
        values, labels = read_array(x, "x", ndim=1)
        return labels.like(one_step(values, self.lags, *self._latest()))

    def forecast(self, steps: int, history: Any = None) -> Any:
        """The next `steps` values after the fitted series, or after `history`.

        It uses the latest segment's weights, and its own predictions for missing values.
        """
        steps = check_count(steps, "steps", 1)
        values, labels, step = self.values, self.labels, self.step
        if history is not None:
            values, labels = read_array(history, "history", ndim=1)
            step = (read_step(labels) if len(values) > 1 else None) or step
        weights, level = self._latest()
        ahead = run_forward(values, self.lags, weights, steps, level)
        if np.isnan(ahead).any():
            raise InputError(
                f"The forecast needs the last {self.lags[-1]:,} values, or enough before them to "
                "predict those that are missing. Give a longer `history`."
            )
        if labels.kind == "numpy":
            return ahead
        index = continue_index(labels.index(0), step, steps)
        return labels.wrap(ahead, [index.rename(index.name or labels.dims[0])])

    def facts(self) -> dict[str, Any]:
        """The numbers in `summary()`, by name."""
        name = "coef" if self.segments is None else "mean_coef"
        mean = np.nanmean(self._weights(), axis=0) if len(self.lags) else np.zeros(0)
        facts = super().facts() | {name: mean.tolist()}
        if level := float(np.nanmean(self._levels())):
            facts[name.replace("coef", "intercept")] = level
        return facts | {"rows_used": self.rows, "rmse": self.rmse}

    def plot(self, ax: Any = None) -> Any:
        """Draw the weights by lag, or each lag's weight over the segments."""
        if self.segments is None:
            return plots.draw_stems(
                ax, self.lags, self._weights()[0], self.order, self._lag_names()
            )
        return plots.draw_over_segments(ax, self.segments, self._weights(), self._lag_names())

    def _levels(self) -> Array:
        return np.broadcast_to(np.asarray(self.intercept), len(self.starts))

    def _latest(self) -> tuple[Array, float]:
        weights, levels = self._weights(), self._levels()
        last = np.flatnonzero(~np.isnan(weights.sum(axis=1) + levels))[-1]
        return weights[last], levels[last]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparsityPath(Fit, stored_as="sparse_ar.path"):
    """A fit for each sparsity, in rising order, with its score."""

    fits: list[SparseARFit]
    """One for each sparsity."""

    scores: Array
    """Each fit's score. Lower is better."""

    criterion: str
    """`"bic"` or `"validation"`."""

    chosen: int
    """The position of the lowest score."""

    @property
    def best(self) -> SparseARFit:
        """The fit with the lowest score."""
        return self.fits[self.chosen]

    @property
    def table(self) -> pd.DataFrame:
        """The lags, objective, status and score at each sparsity."""
        rows = [(f.lags.tolist(), f.solution.objective, f.solution.status) for f in self.fits]
        index = pd.Index([fit.sparsity for fit in self.fits], name="sparsity")
        table = pd.DataFrame(rows, index, ["lags", "objective", "status"])
        return table.assign(**{self.criterion: self.scores})

    def facts(self) -> dict[str, Any]:
        """The numbers in `summary()`, by name."""
        tried = [fit.sparsity for fit in self.fits]
        return {"criterion": self.criterion, "tried": tried} | self.best.facts()

    def plot(self, ax: Any = None) -> Any:
        """Draw the score against the sparsity."""
        return self.plot_selection(ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelFit(LagFit, stored_as="sparse_ar.panel"):
    """The lags that a panel shares, and each series' weights: NaN for one with no complete row."""

    pooled_coef: Array
    """The one set of weights for all series that chose the lags."""

    series: int
    """How many series have weights in some segment."""

    def facts(self) -> dict[str, Any]:
        """The numbers in `summary()`, by name."""
        return super().facts() | {"pooled_coef": self.pooled_coef.tolist(), "series": self.series}

    def plot(self, ax: Any = None, *, lag: int | None = None, segment: int = -1) -> Any:
        """Map one lag's weight, by default the longest's, in the segment at position `segment`."""
        lags = self.lags.tolist()
        if not lags or (lag is not None and lag not in lags):
            raise InputError(f"`lag` must be one of the chosen lags, {lags}, not {lag!r}.")
        column = -1 if lag is None else lags.index(lag)
        segment = check_count(segment, "segment", -len(self.starts), len(self.starts) - 1)
        title = f"weight of lag {self._lag_names()[column]}"
        note = "" if self.segments is None else plots.name_segment(self.segments[segment])
        return plots.draw_map(ax, self._weights()[segment, ..., column], self.labels, title, note)

    def _weights(self) -> Array:
        if isinstance(self.coef, pd.DataFrame):  # Segments and series share its index.
            return np.stack(np.split(self.coef.to_numpy(), len(self.starts)))
        return super()._weights()
