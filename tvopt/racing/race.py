"""What a race is run on, and by which rules."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import cvxpy as cp

OURS = "tvopt"
ACCURACY, TIME_LIMIT = 1e-6, 120.0
SET_UP_SECONDS = 120.0  # Imports, data and a first compilation are outside the time limit.

ProblemMaker = Callable[[], cp.Problem]


class Course(Protocol):
    """Where each solver gets the problem. It is pickled, since cvxpy's problems travel badly."""

    def maker(self, solver: str) -> ProblemMaker:
        """Prepare the data. Only calls of the result are timed, and each makes a new problem."""

    def miniature(self, solver: str) -> ProblemMaker | None:
        """The same model at a tiny size, if it has one."""


@dataclass(frozen=True)
class Race:
    course: Course
    peers: Sequence[str] = ()
    """By default Clarabel, PIQP, HiGHS, SCS and SCIP, as far as they take the problem."""

    options: Mapping[str, Any] = field(default_factory=dict)
    """For `tvopt.solve`."""

    accuracy: float = ACCURACY
    """How close to the best objective a run must come to count as accurate."""

    time_limit: float = TIME_LIMIT
    set_up_seconds: float = SET_UP_SECONDS
    quick: bool = False
    """A check in this process that everything runs. Its times mean nothing."""
