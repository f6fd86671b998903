"""The base of every model's result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np

from tvopt.errors import InputError
from tvopt.forms.solution import Solution
from tvopt.io.atomic import PathLike
from tvopt.problems.common.plots import keep_text_literal
from tvopt.problems.common.selection import Selection
from tvopt.problems.common.storage import Stored, save


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Stored, ABC):
    """A fitted model. Declare one as

        @dataclass(frozen=True, eq=False, repr=False, kw_only=True)
        class TrendFit(Fit, stored_as="trend.fit"): ...

    Every field is saved under its name, so a field added later needs a default.
    """

    solution: Solution
    selection: Selection | None = None
    """What was tried and how it scored, if any setting was chosen."""

    builder: str | None = None
    """The name of the user's own builder, if there was one."""

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        for name, method in list(vars(cls).items()):
            if name.startswith("plot"):
                setattr(cls, name, _with_literal_text(method))

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """The few numbers that describe the fit, by snake_case name, for summaries and JSON."""

    @abstractmethod
    def plot(self, ax: Any = None) -> Any:
        """Draw the fit on `ax`, or on a new figure, and return the axes."""

    def plot_selection(self, ax: Any = None) -> Any:
        """Draw the score of each setting that was tried, and return the axes."""
        if self.selection is None:
            raise InputError('No setting was chosen. Leave one at "auto" to have a selection.')
        return keep_text_literal(self.selection.draw(ax))

    def summary(self) -> str:
        """The facts and the solve's evidence, a line each."""
        return tabulate({**self.facts(), "solution": self.solution})

    def _origin(self, setting: str = "lam") -> dict[str, Any]:
        """The facts on how the setting was chosen, and on the builder."""
        facts = {"builder": self.builder}
        if self.selection is not None:
            facts[f"{setting}_chosen_by"] = self.selection.rule_in_words()
            facts["note"] = self.selection.note
        return {name: value for name, value in facts.items() if value}

    def save(self, path: PathLike) -> None:
        """Store the whole fit in one file, which `tvopt.problems.load` opens."""
        save(self, path)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={spell(value, '[{}]')}" for name, value in self.facts().items())
        return f"{type(self).__name__}({facts}, status={self.solution.status!r})"


def _with_literal_text(draw: Callable[..., Any]) -> Callable[..., Any]:
    return wraps(draw)(
        lambda *arguments, **keywords: keep_text_literal(draw(*arguments, **keywords))
    )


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
