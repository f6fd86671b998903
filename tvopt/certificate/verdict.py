"""The numbers that decide whether an answer is optimal, and the one rule that reads them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isfinite
from sys import float_info

from tvopt.certificate.terms import EPS
from tvopt.forms.solution import relative_gap

SPILLED = 0.1  # A solve spreads one row's rounding to rows that have less of their own.


@dataclass(frozen=True)
class Verdict:
    """The verdicts on the blocks of a split problem add up to that on the whole."""

    tol: float
    objective: float
    lower: float
    """A bound on the optimum if `certified`, and otherwise an estimate of one."""

    certified: bool = True
    trusted: bool = True
    """Whether `lower` is a proof, or an estimate on which "optimal" may rest."""

    violation: float = 0.0
    """The least tolerance that every constraint meets, each row judged by its own size."""

    stolen: float = 0.0
    """What the violations take off the objective, to first order."""

    noise: float = 0.0
    """The part of the objective that is rounding in the very rows that it comes from."""

    resolution: float = 0.0
    """How much rounding could change the objective."""

    observations: float = 0.0
    """For a likelihood, the size that alone measures the gap."""

    @classmethod
    def total(cls, parts: Sequence["Verdict"], constant: float) -> "Verdict":
        def added(name: str) -> float:
            return float(sum(getattr(part, name) for part in parts))

        return cls(
            parts[0].tol,
            constant + added("objective"),
            constant + added("lower"),
            all(part.certified for part in parts),
            all(part.trusted for part in parts),
            max(part.violation for part in parts),
            *map(added, ("stolen", "noise", "resolution", "observations")),
        )

    @property
    def bound(self) -> float | None:
        return self.lower if self.certified and isfinite(self.lower) else None

    @property
    def is_zero(self) -> bool:
        """Whether it is all rounding, or too small to change even the rounding of other rows."""
        return abs(self.objective) <= max((1 + SPILLED) * self.noise, EPS * self.resolution)

    @property
    def floor(self) -> float:
        """The least that the gap is divided by. Only an objective of pure rounding has no scale."""
        return max(self.observations, 2 * self.resolution / self.tol if self.is_zero else 0.0)

    @property
    def size(self) -> float:
        values = () if self.observations else (self.objective, self.lower)
        return max(self.floor, float_info.min, *map(abs, values))

    @property
    def gap(self) -> float:
        gap = relative_gap(self.objective, self.lower, self.floor)
        return gap if isfinite(gap) else inf

    @property
    def forecast(self) -> float:
        """The least tolerance that the answer meets if `lower` can be trusted."""
        gap = (abs(self.objective - self.lower) + self.stolen) / self.size
        return max(gap, self.violation) if isfinite(gap + self.violation) else inf

    @property
    def error(self) -> float:
        """The least tolerance at which the answer is optimal."""
        return self.forecast if self.trusted else inf
