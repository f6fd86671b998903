"""What the interior point method asks of each kind of row.

Every block states its rows' Newton equation as  a.dx - theta dv = g.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from tvopt.arrays import Array
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.scales import BarrierScales
from tvopt.solvers.interior_point.structure import System

STIFFEST = 1e-22  # theta of an equality, in the problem's units. Zero fails on repeated rows.


class Frame(NamedTuple):
    """What all blocks share: each works on its own rows of these."""

    model: RowModel
    scales: BarrierScales
    system: System
    r: Array
    v: Array


class StepForecast(NamedTuple):
    """A direction's inverse step limits, and how the complementarity changes along it."""

    primal: float = 0.0
    dual: float = 0.0
    by_primal: float = 0.0
    by_dual: float = 0.0
    by_both: float = 0.0


class BarrierBlock(ABC):
    degree = 0
    """The number of complementary pairs."""

    curved = False
    """Whether r and v are tied by an equation, so that they must take equal steps."""

    needs_trial = False
    """Whether its multipliers can be far larger than the data's pull, as under monotonicity."""

    def __init__(self, frame: Frame, rows: slice) -> None:
        self.model, self.scales, self.rows = frame.model, frame.scales, rows
        self.r, self.v, self.unit = frame.r[rows], frame.v[rows], frame.model.row_unit[rows]
        system = frame.system
        self.theta, self.g, self.dv = system.theta[rows], system.g[rows], system.dv[rows]

    @abstractmethod
    def guess(self, mu: float) -> None:
        """Fill theta and g with a least-squares stand-in for the rows, at x = 0."""

    def begin_trial(self) -> None:  # noqa: B027
        """Change the guess so that it holds inequalities as equalities."""

    def end_trial(self) -> None:  # noqa: B027
        """Learn from dv what force that took."""

    @abstractmethod
    def start(self, mu: float) -> None:
        """Choose v and the slacks near the central path, given r."""

    def lean(self, r: Array, v: Array, cold: float) -> None:
        """Move the start towards an earlier answer's r and v, and keep the share `cold` of it."""
        self.r += (1 - cold) * (r - self.r)
        self.v += (1 - cold) * (v - self.v)

    @abstractmethod
    def linearise(self) -> tuple[float, float]:
        """Fill theta and the predictor's g. Return the gap and v.r - f*(v)."""

    def predict(self) -> StepForecast:
        return StepForecast()

    def correct(self, mu: float) -> None:  # noqa: B027
        """Turn the predictor's g into the corrector's."""

    def limits(self) -> StepForecast:
        return StepForecast()

    @abstractmethod
    def advance(self, primal: float, dual: float, x: Array) -> None:
        """Take the step. x has already moved."""

    def polish(self, v: Array) -> None:  # noqa: B027
        """Improve a copy of the rows' multipliers for the certificate."""

    def is_outside(self) -> bool:
        return False

    def looseness(self) -> Array:
        """A number for each row that grows with every step if the row ends off its kink."""
        return self.theta.copy()
