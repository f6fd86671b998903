"""Solve many settings of a model at once, as the columns of one problem of its builder's."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.forms.solution import relative_gap
from tvopt.frontend.columns import SolvedColumns, plan_columns, solve_columns
from tvopt.problems.common.builders import Builder

FEWEST, LONGEST, MOST_VALUES = 2, 50_000, 2_000_000  # Longer series keep the cores busy alone.
SAME = 1e-9

Setting = Mapping[str, Any]
"""The arguments that change from one solve to the next."""


@dataclass(eq=False)
class ColumnStacker:
    """For a builder that takes separate series as the columns of these arguments."""

    names: tuple[str, ...]
    is_able: bool | None = None
    """Whether it works with this builder and data; None before the first try."""

    def room(self, length: int, options: Setting) -> int:
        """How many series of this length fit in a stack, under the options of their solves."""
        given = {name for name, value in options.items() if value not in (None, "auto")}
        is_free = given <= {"tol", "quiet", "progress"} and self.is_able is not False
        return MOST_VALUES // length if is_free and length <= LONGEST else 0

    def stacked(self, settings: Sequence[Setting]) -> Setting | None:
        """The settings as one, if they differ only in what may have columns."""
        joint = dict(settings[0])
        for name, first in joint.items():
            values = [setting[name] for setting in settings]
            if name in self.names and first is not None:
                if any(np.ndim(value) != np.ndim(first) for value in values):
                    return None
                joint[name] = np.array(values).T.reshape(-1, len(values))
            elif any(v is not first and not (np.isscalar(v) and v == first) for v in values):
                return None
        return joint

    def solve(
        self,
        builder: Builder,
        build: Callable[[Setting], cp.Problem | None],
        joint: Setting,
        tol: float | None,
    ) -> SolvedColumns | None:
        """None if the stack is not those separate problems, or no method can judge them apart.

        A builder that reads its data as a whole, such as their spread, would couple the columns.
        So one column is also built alone, and must have the same objective at the answer.
        """
        last = dict(joint)
        for name in self.names:
            if (value := joint[name]) is not None:
                last[name] = value[:, -1] if len(value) > 1 else value[0, -1].item()
        alone = build(last)
        if self.is_able is None:
            self.is_able = alone is not None and builder.is_plain and bool(plan_columns(alone))
        if alone is None or not self.is_able:
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                found = solve_columns(builder(joint), tol)
        except Exception:  # Whatever a builder for one series makes of several.
            found, self.is_able = None, False
        variable, *others = alone.variables()
        if found and not others and found.x.shape == (variable.size, len(found.gaps)):
            variable.save_value(found.x[:, -1].reshape(variable.shape))
            if relative_gap(alone.objective.value, found.objectives[-1], 0) <= SAME:
                return found
        return None
