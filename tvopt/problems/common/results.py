"""The base of every model's result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.forms.solution import Solution
from tvopt.io.atomic import PathLike
from tvopt.problems.common.storage import Stored, save


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Stored, ABC):
    """A fitted model. Declare one as

        @dataclass(frozen=True, eq=False, repr=False, kw_only=True)
        class TrendFit(Fit, stored_as="trend.fit"): ...

    Every field is saved under its name, so a field added later needs a default.
    """

    solution: Solution

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """The few numbers that describe the fit, by snake_case name, for summaries and JSON."""

    @abstractmethod
    def plot(self, ax: Any = None) -> Any:
        """Draw the fit on `ax`, or on a new figure, and return the axes."""

    def summary(self) -> str:
        """The facts and the solve's evidence, a line each."""
        return tabulate({**self.facts(), "solution": self.solution})

    def save(self, path: PathLike) -> None:
        """Store the whole fit in one file, which `tvopt.problems.load` opens."""
        save(self, path)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={spell(value, '[{}]')}" for name, value in self.facts().items())
        return f"{type(self).__name__}({facts}, status={self.solution.status!r})"


def tabulate(facts: dict[str, Any]) -> str:
    """A line for each fact, in two columns."""
    width = max(map(len, facts))
    return "\n".join(f"{name.replace('_', ' '):<{width}}  {spell(v)}" for name, v in facts.items())


def spell(value: Any, frame: str = "{}") -> str:
    """A fact in a few characters."""
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if isinstance(value, dict):
        return frame.format(", ".join(f"{key} {spell(item)}" for key, item in value.items()))
    if isinstance(value, str) or not np.iterable(value):
        return str(value)
    items = list(value)
    shown = [spell(item, "[{}]") for item in items[:8]]
    shown += [f"... ({len(items):,} in all)"] * (len(items) > 8)
    return frame.format(", ".join(shown)) or "none"
