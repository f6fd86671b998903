"""What passes between `solve` and a method."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Verdict
from tvopt.errors import InputError, UnsupportedProblemError
from tvopt.forms.composite import Composite
from tvopt.forms.solution import Status, relative_gap
from tvopt.functions import Piecewise
from tvopt.runtime.progress import Progress

SECOND_ORDER_TOL = 1e-7
FIRST_ORDER_TOL = 1e-4
LONG_WAIT = 25.0  # Seconds, beyond which "auto" takes a rough answer over Clarabel's exact one.

Memory = dict[str, Any]
"""Kept with a problem that has parameters, for a method's structure and warm start."""


@dataclass
class Options:
    """The keyword arguments of `solve`, checked. None leaves a choice to the method."""

    tol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    solver: str | None = None
    blocks: int | tuple[int, ...] | None = None
    overlap: int | tuple[int, ...] | None = None
    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: Progress | None = None
    began: float = field(default_factory=time.perf_counter)
    digest: str = ""
    """Of the problem as the user stated it, to which a checkpoint is tied."""

    rough: bool = False
    """The caller needs no proof, so a first-order method stops on its own forecast."""

    thinning: int = 1
    """The problem stands for one so many times as long, whose kernels are compiled in any case."""

    warm_start: bool | None = None

    start: tuple[Array, Sequence[Array | None]] | None = None
    """An x and each term's multipliers, from which the ADMMs and the barrier method go on.

    An ADMM works in these very arrays.
    """

    keeps_scales: bool = False
    """The caller runs an ADMM often, and drops its "scales" from the memory if a weight changes.

    It keeps the answer itself, for `start`, so the memory holds only the penalties.
    """

    def __post_init__(self) -> None:
        tol, count, limit = self.tol, self.max_iter, self.time_limit
        if tol is not None and not (isinstance(tol, Real) and 0 < tol < 1):
            raise InputError(f"`tol` must be a number between 0 and 1, such as 1e-7, not {tol!r}.")
        if count is not None and not (isinstance(count, Integral) and count >= 1):
            raise InputError(f"`max_iter` must be a whole number from 1 up, not {count!r}.")
        if limit is not None and not (isinstance(limit, Real) and limit >= 0):
            raise InputError(f"`time_limit` must be a number of seconds from 0 up, not {limit!r}.")

    @property
    def seconds_left(self) -> float:
        """What remains of the time limit, which covers the whole call."""
        if self.time_limit is None:
            return np.inf
        return max(self.time_limit - (time.perf_counter() - self.began), 0.0)

    def report(self, iteration: int, gap: float) -> None:
        if self.progress is not None:
            self.progress(iteration, gap)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method found, for the Composite's minimisation. `solve` checks it all again."""

    status: Status
    x: Array | None
    objective: float
    bound: float | None
    iterations: int

    floor: float = 0.0
    """The least that the gap is divided by, for an optimum at or near zero."""

    unit: float = 0.0
    """A typical size of the unknowns, against which to judge a violation when they are near 0."""

    duals: Sequence[Array | None] | None = None
    """The multipliers of each term, in its operator's shape."""

    off_kink: Sequence[Array | None] | None = None
    """For each term, which rows or groups are away from their kink."""

    message: str = ""

    estimate: float | None = None
    """What stands in for a bound where none was proved."""

    method: str = ""
    """The one that took over, if the method that was asked handed the problem on."""

    def gap_at(self, objective: float) -> float | None:
        """From this value to the bound, or else to the estimate."""
        lower = self.estimate if self.bound is None else self.bound
        return None if lower is None else relative_gap(objective, lower, self.floor)

    @classmethod
    def of(cls, verdict: Verdict, status: Status, x: Array, iterations: int, **more: Any) -> Self:
        """The outcome that the certificate allows. `status` is the one for a gap that is open."""
        if verdict.error <= verdict.tol:
            status, more = "optimal", {**more, "message": ""}
        estimate = verdict.lower if verdict.bound is None and np.isfinite(verdict.lower) else None
        numbers = verdict.objective, verdict.bound, iterations, verdict.floor
        return cls(status, x, *numbers, estimate=estimate, **more)


class Apart(NamedTuple):
    """The outcome of problems that were solved as the columns of one. It claims nothing itself."""

    outcome: Outcome
    objectives: Array
    gaps: Array
    """How far each objective is from a proved bound; infinite if that is beyond the tolerance."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A method's offer to solve one Composite."""

    run: Callable[[], Outcome]
    tol: float
    reason: str
    """The structure that the method found and uses, for `explain`."""

    memory: float
    """The bytes that `run` is expected to allocate."""

    preferred: bool = True
    """False if the method can take the problem, but "auto" should first ask the later ones."""

    warm_starts: bool = False
    """Whether `run` gains from what the solve before it left in the memory."""

    forecast: tuple[float, float] | None = None
    """The seconds that `run` is predicted to take, and that Clarabel is."""

    apart: Callable[[], Apart] | None = None
    """If each column of the one variable is a problem of its own, a run that judges each."""

    is_brief: bool = False
    """Whether its kernels are so short that runs side by side only queue for the interpreter."""


def linear_part(composite: Composite) -> tuple[Array, float]:
    """The cost of each unknown in the linear terms, and the constant with their offsets."""
    cost, constant = np.zeros(composite.size), composite.constant
    for term in composite.terms:
        f = term.function
        if isinstance(f, Piecewise) and f.is_linear and f.lo.any():
            weight = np.broadcast_to(f.lo, term.operator.shape)
            cost += term.operator.adjoint(weight)
            constant -= float(np.sum(weight * term.offset))
    return cost, constant


def require_continuous(composite: Composite) -> None:
    for variable in composite.integer_variables:
        raise UnsupportedProblemError(f"the variable {variable.name} is {variable.kind}")
