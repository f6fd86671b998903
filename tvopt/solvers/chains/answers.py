"""Run a kernel on all chains across threads, and judge its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import gaps_of_sums, judge, judge_sums
from tvopt.certificate.terms import is_entrywise
from tvopt.forms.solution import Status
from tvopt.kernels import chain_checks
from tvopt.runtime.machine import cores
from tvopt.runtime.threads import parallel_map
from tvopt.solvers.base import Apart, Outcome
from tvopt.solvers.chains.structure import Chains, stiffness

WORTH_A_THREAD = 4000  # Points.
GROUPS_PER_CORE = 4
ROUNDING = "Rounding limits the gap. Bring the weights closer in size, or accept a larger `tol`."


def in_groups(run: Callable[[slice], None], spans: Array) -> None:
    """Call `run` on all cores, with runs of the spans that have about as many points each."""
    if len(spans) == 1:
        return run(slice(None))
    ends = np.cumsum(spans[:, 1] - spans[:, 0])
    count = min(len(spans), ends[-1] // WORTH_A_THREAD)
    if count < 2:
        return run(slice(None))
    cuts = ends.searchsorted(np.linspace(0, ends[-1], min(count, GROUPS_PER_CORE * cores()) + 1))
    parallel_map(run, (slice(*pair) for pair in pairwise(np.unique([*cuts[:-1], len(spans)]))))


@dataclass(frozen=True, eq=False)
class ChainAnswer:
    """What a kernel found, laid out as the chains are."""

    chains: Chains
    x: Array
    v: Array
    forces: Array
    sums: Array
    """Each chain's objective, gap and imbalance."""

    @classmethod
    def empty(cls, chains: Chains) -> "ChainAnswer":
        x, v, forces = (np.empty(chains.composite.size) for _ in range(3))
        return cls(chains, x, v, forces, np.empty((len(chains.spans), 3)))

    def certify(self, group: slice) -> None:
        """Once x, and in v the bends' multipliers, are written for these chains."""
        c, out = self.chains, (self.x, self.v, self.forces)
        data = c.y, c.w, c.lo, c.hi, c.taps, c.gains
        chain_checks.certify(c.order, data, c.add_exactly, c.spans[group], out, self.sums[group])

    def outcome(
        self, is_knot: Array, tol: float, iterations: int, status: Status = "inaccurate"
    ) -> Outcome:
        """`status` is the one for a gap that is open."""
        chains, composite = self.chains, self.chains.composite
        x, duals = chains.arrangement.take_unknowns(self.x), self._duals()
        (objective, gap, _), verdict = self.sums.sum(axis=0), None
        if chains.sign:
            verdict = judge_sums(composite.constant + objective, gap, self.sums[:, 2].max(), tol)
        if verdict is None:
            found = judge(composite, x, duals, tol)
            verdict, x, duals = found.verdict, found.x, found.duals
        message = ROUNDING if status == "inaccurate" else ""
        rows = {"duals": duals, "off_kink": self._off_kink(is_knot), "message": message}
        return Outcome.of(verdict, status, x, iterations, **rows)

    def apart(self, is_knot: Array, tol: float, iterations: int) -> Apart:
        x = self.chains.arrangement.take_unknowns(self.x)
        (objectives, gaps, imbalances), off_kink = self.sums.T, self._off_kink(is_knot)
        rows: dict[str, Any] = {"duals": self._duals(), "off_kink": off_kink}
        outcome = Outcome("feasible", x, objectives.sum(), None, iterations, **rows)
        return Apart(outcome, objectives, gaps_of_sums(objectives, gaps, imbalances, tol))

    def _off_kink(self, is_knot: Array) -> list[Array]:
        return [
            self.chains.arrangement.take_rows(is_knot)
            if term is self.chains.term
            else np.ones(term.operator.shape, bool)
            for term in self.chains.composite.terms
        ]

    def _duals(self) -> list[Any]:
        chains, duals = self.chains, list[Any]()
        arrangement, terms = chains.arrangement, chains.composite.terms
        for term in terms:
            if term is chains.term:
                duals.append(arrangement.take_rows(self.v))
            elif chains.sign:
                forces = arrangement.take_unknowns(self.forces).reshape(term.operator.shape)
                duals.append(forces if chains.sign > 0 else -forces)
            elif term.is_linear or (len(terms) == 2 and is_entrywise(term)):
                duals.append(None)  # The certificate finds these, and a lone square's, itself.
            else:
                duals.append(stiffness(term) * term.residual(arrangement.take_unknowns(self.x)))
        return duals
