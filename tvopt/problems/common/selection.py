"""The record of a search, as every model's result holds it."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from tvopt.arrays import Array, Shape
from tvopt.problems.common import plots

MOST_CURVES = 8
GROUPS = ("series", "quantile", "horizon")
SCORES = {
    "steadiness": "change of the fit with lam",
    "cross-validation": "held-out squared error",
    "held_out": "held-out loss",
    "validation": "held-out loss",
    "bic": "BIC",
    "ebic": "eBIC",
    "sic": "SIC",
}


class Selection(pd.DataFrame):
    """What a search tried: a row for each trial, with its setting and its `score`, least best.

    Where each series or quantile makes its own choice, a column says whose trial it is.
    """

    _metadata: ClassVar[list[str]] = ["criterion", "settings", "chosen", "note", "details"]
    criterion: str
    settings: list[str]
    """The columns that hold the setting."""

    chosen: list[int]
    """The labels of the rows that were taken."""

    note: str
    """Why the choice deserves a look, if it does."""

    details: dict[str, Any]
    """Of the criterion. They can be read as attributes too, and these are the trend filters':"""

    lams: Array
    score: Any
    standard_error: Array
    df: Array
    folds: int | None
    rule: str
    scale: float | None
    thinning: int

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        criterion: str,
        settings: Sequence[str],
        chosen: Sequence[int],
        note: str = "",
        details: Mapping[str, Any] | None = None,
    ) -> Self:
        selection = cls(table)
        selection.criterion, selection.note = criterion, note
        selection.settings, selection.chosen = list(settings), [int(row) for row in chosen]
        selection.details = dict(details or {})
        return selection

    @classmethod
    def of_curves(
        cls,
        lams: Array,
        curves: Mapping[str, Array],
        chosen: Array,
        criterion: str,
        note: str = "",
        quantiles: Array | None = None,
        **details: Any,
    ) -> Self:
        """From arrays with a row for each lam and then any axes of series or quantiles.

        `chosen` is each column's row, or -1. The arrays stay available under their own names.
        """
        shape: Shape = curves["score"].shape
        owners = np.arange(np.prod(shape[1:], dtype=int)).reshape(shape[1:])
        columns = {"series": owners} if quantiles is None else {"quantile": quantiles}
        each_lam = lams.reshape(lams.shape + (1,) * (len(shape) - lams.ndim))
        columns = (columns if shape[1:] else {}) | {"lam": each_lam, **curves}
        table = pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})
        rows = (np.ravel(chosen) * owners.size + owners.ravel())[np.ravel(chosen) >= 0]
        details |= {"lams": lams, **curves}
        return cls.of(table.dropna(subset="score"), criterion, ["lam"], rows, note, details)

    def rule_in_words(self) -> str:
        if self.criterion != "cross-validation":
            return self.criterion
        return f"{self.folds}-fold cross-validation, rule {self.rule}"

    def parts(self) -> dict[str, Any]:
        """The arguments of `of`, for a saved fit."""
        return {"table": pd.DataFrame(self)} | {key: getattr(self, key) for key in self._metadata}

    def __getattr__(self, name: str) -> Any:
        details = vars(self).get("details", {})
        return details[name] if name in details else super().__getattr__(name)

    def draw(self, ax: Any = None) -> Any:
        """The score against each setting that varies, with the choice ringed."""
        table = pd.DataFrame(self)
        varying = [name for name in self.settings if table[name].nunique() > 1] or self.settings[:1]
        ax = plots.axes(ax, columns=len(varying), sharey=True)
        for panel, name in zip(np.ravel(ax), varying):
            self._draw_against(panel, table, name, joined=len(varying) == 1)
        first = np.ravel(ax)[0]
        first.set_ylabel(self.details.get("measure") or SCORES.get(self.criterion, "score"))
        scores = table["score"][np.isfinite(table["score"])]
        low, typical = scores.min(), scores.median()
        if self.criterion == "steadiness" and low > 0:
            first.set_yscale("log")
        elif scores.max() - low > 8 * (span := typical - low) > 0:
            # The worst trials are far off, and would flatten the part that decides.
            first.set_ylim(low - 0.3 * span, typical + 3 * span)
        plots.legend(np.ravel(ax)[-1])
        return ax

    def _draw_against(self, ax: Any, table: pd.DataFrame, name: str, joined: bool) -> None:
        owners = [column for column in GROUPS if column in table]
        groups = list(table.groupby(owners))[:MOST_CURVES] if owners else [((), table)]
        for keys, trials in groups:
            trials = trials.sort_values(name)
            label = ", ".join(f"{owner} {key:g}" for owner, key in zip(owners, keys)) or "tried"
            (line,) = ax.plot(trials[name], trials["score"], ".-" if joined else ".", label=label)
            if "change" in trials:  # What was passed over has no score.
                shown = trials[trials["change"] > 0]
                ax.plot(shown[name], shown["change"], ":", color=line.get_color(), lw=1)
        shown = pd.concat([trials for _, trials in groups])
        taken = shown[shown.index.isin(self.chosen)]
        ax.plot(taken[name], taken["score"], "o", ms=12, mfc="none", color="k", label="chosen")
        values = table[name].dropna()
        if values.dtype.kind == "i":
            ax.set_xticks(values.unique())
        elif (values > 0).all():
            ax.set_xscale("log")
        elif (values > 0).any():
            ax.set_xscale("symlog", linthresh=values[values > 0].min())
        ax.set_xlabel(name)
