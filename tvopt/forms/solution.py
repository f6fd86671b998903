"""The result of a solve, with its evidence."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Literal, NamedTuple

from tvopt.arrays import Array

Status = Literal[
    "optimal", "inaccurate", "iteration_limit", "time_limit", "infeasible", "unbounded", "feasible"
]


class TermState(NamedTuple):
    """What a fast method knows about one labelled term at the answer."""

    dual: Array | None
    """The multiplier of each row."""

    off_kink: Array | None
    """Whether each row (or group) is away from its function's kink: the knots of a penalty."""


@dataclass(frozen=True)
class Solution:
    """How a solve ended. The values themselves are in the problem's variables."""

    status: Status
    """`"optimal"` only if the gap and the constraints were checked in the user's units."""

    objective: float
    """The user's own objective at the returned point."""

    bound: float | None
    """A proved bound on the optimum: from below for Minimize, from above for Maximize."""

    gap: float | None
    """The relative distance between the objective and the bound. With no bound, an estimate."""

    method: str
    """The one that gave this answer."""

    iterations: int
    """In the method's own steps: iterations, rounds or nodes."""

    seconds: float
    """Of the whole call, compiling and checking included."""

    violation: float = 0.0
    """The largest violation of a constraint."""

    message: str = ""
    """Why the status is not `"optimal"`, and what may help."""

    terms: Mapping[str, TermState] = field(default_factory=dict, repr=False, compare=False)
    """The state of each term that was named with cvxpy's `set_label`."""

    certified: bool = False
    """Whether `bound` is a proof, up to rounding. Otherwise it is None, except in an old file."""

    def __post_init__(self) -> None:
        if self.bound is None:
            object.__setattr__(self, "certified", False)

    def __str__(self) -> str:
        word = "estimated gap" if self.bound is None else "gap"
        gap = "no bound" if self.gap is None else f"{word} {self.gap:.1e}"
        line = (
            f"{self.status}: objective {self.objective:.10g}, {gap}, by {self.method} "
            f"in {self.iterations} iterations and {self.seconds:.3g} s"
        )
        return f"{line}. {self.message}" if self.message else line


def worst(solutions: Iterable[Solution]) -> Solution:
    """One that is not optimal if there is any, with the widest gap."""
    return max(solutions, key=lambda s: (s.status != "optimal", inf if s.gap is None else s.gap))


def relative_gap(objective: float, bound: float, floor: float) -> float:
    """|objective - bound| over the larger of the two, or over `floor` if both are near zero."""
    distance = abs(objective - bound)
    return distance and distance / max(abs(objective), abs(bound), floor)
