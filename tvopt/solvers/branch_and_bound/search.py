"""Depth-first branch and bound over supports.

A node has chosen some columns and ruled out others. Its bound is the fit on all that are not
ruled out, with no limit on their number. Choosing a column leaves that fit as it is, and ruling
one out refits only the blocks that used it.

Of supports that fit equally well, up to rounding, the smallest wins, and then the one whose last
column comes first.
"""

from typing import NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Status, relative_gap
from tvopt.solvers.base import Options
from tvopt.solvers.branch_and_bound.fitting import (
    FactorFitter,
    Fitted,
    GramFitter,
    PrecisionError,
    Support,
)
from tvopt.solvers.branch_and_bound.heuristics import pursue, select_forward, swap

MOST_TIE_NODES = 500  # These cannot lower the objective, and an exact fit may have millions.
REPORT_EVERY = 256
SPARE = 8  # `rounding` is for the worst case, which is at least this far beyond what occurs.


class Node(NamedTuple):
    chosen: Support
    allowed: Array
    relaxed: Fitted


class TreeSearch:
    """The best support so far and a bound, both valid whenever `run` returns."""

    def __init__(self, fitter: GramFitter, tol: float, options: Options) -> None:
        self.fitter, self.gates, self.tol, self.options = fitter, fitter.form.gates, tol, options
        self.nodes = self.tie_nodes = 0
        self.open: list[Node] = []
        self.closed_bound = np.inf
        self._accept(*select_forward(fitter))

    @property
    def bound(self) -> float:
        least = min(self.best.value, self.closed_bound, *(node.relaxed.value for node in self.open))
        doubt = (self.rounding - self.fitter.tie) / SPARE
        return self.fitter.form.constant + max(least - doubt, 0.0)

    def run(self) -> Status:
        options = self.options
        self._accept(
            *swap(self.fitter, (self.support, self.best), lambda: not options.seconds_left)
        )
        required = tuple(np.flatnonzero(self.gates.required).tolist())
        self.open.append(Node(required, self.gates.allowed, self._relax(self.gates.allowed)))
        while self.open:
            if self.nodes == options.max_iter or not options.seconds_left:
                self._offer(pursue(self.fitter)[0][0])
                if all(node.relaxed.value >= self.cutoff for node in self.open):
                    break
                return "iteration_limit" if self.nodes == options.max_iter else "time_limit"
            if self.nodes % REPORT_EVERY == 0:
                objective = self.fitter.form.constant + self.best.value
                options.report(self.nodes, relative_gap(objective, self.bound, self.fitter.floor))
            self._expand(self.open.pop())
        return "optimal"

    def _expand(self, node: Node) -> None:
        chosen, allowed, relaxed = node
        strength = ((relaxed.weights * self.fitter.norms[:, :-1]) ** 2).sum(axis=0)
        strength[list(chosen)] = 0
        if self._room(node) and len(chosen) + np.count_nonzero(strength) <= self.gates.budget:
            self._offer(tuple(sorted((*chosen, *np.flatnonzero(strength).tolist()))))
        room = self._room(node)
        if relaxed.value >= self.cutoff or not room:
            # With no room the node is its chosen set alone, which has been offered.
            self._close(relaxed.value if relaxed.value >= self.cutoff else np.inf)
            self.tie_nodes += room > 0
        undecided = allowed.copy()
        undecided[list(chosen)] = False
        if not room or not undecided.any():
            return
        self.nodes += 1
        if room == 1:
            self._complete(chosen, undecided)
            return
        column = int(np.argmax(np.where(undecided, strength, -1)))
        without = allowed.copy()
        without[column] = False
        refitted = self._relax(without, relaxed)
        if refitted.value > self.best.value + self.rounding:
            self._close(refitted.value)
        else:
            self.open.append(Node(chosen, without, refitted))
        self.open.append(Node(tuple(sorted((*chosen, column))), allowed, relaxed))

    def _relax(self, allowed: Array, parent: Fitted | None = None) -> Fitted:
        """A node's fit, valued lower if its weights are so large that rounding matters more."""
        fitted = self.fitter.fit(allowed, parent, self.best.value + self.rounding)
        doubt = self.fitter.rounding(fitted) - 16 * self.rounding  # `rounding` has that to spare.
        return fitted._replace(value=fitted.value - max(doubt, 0.0))

    def _room(self, node: Node) -> int:
        """How many columns the node may add and still beat the best, or win a tie with it."""
        if node.relaxed.value < self.cutoff:
            return self.gates.budget - len(node.chosen)
        tied = abs(node.relaxed.value - self.best.value) <= self.rounding
        if tied and self.tie_nodes < MOST_TIE_NODES:
            return max(len(self.support) - len(node.chosen), 0)
        return 0

    def _complete(self, chosen: Support, undecided: Array) -> None:
        """Try each last column, unless its own bound rules it out."""
        bounds = self.fitter.bound_additions(chosen)
        hopeful = undecided & (bounds <= self.best.value + self.rounding)
        for column in np.flatnonzero(hopeful).tolist():
            support = tuple(sorted((*chosen, column)))
            if bounds[column] < self.cutoff or _rank(support) < _rank(self.support):
                self._offer(support)
            else:
                self._close(bounds[column])

    def _offer(self, support: Support) -> None:
        if support == self.support:
            return
        fitted = self.fitter.fit_on(support)
        self._close(fitted.value)
        margin = self.rounding if _rank(support) < _rank(self.support) else -self.rounding
        if fitted.value <= self.best.value + margin:
            self._accept(support, fitted)

    def _accept(self, support: Support, fitted: Fitted) -> None:
        """Take a new best, less the columns that it can do without."""
        fitter = self.fitter
        self.rounding = fitter.rounding(fitted)
        self._close(fitted.value)
        limit = fitted.value + self.rounding
        for column in [j for j in support[::-1] if not self.gates.required[j]]:
            rest = tuple(j for j in support if j != column)
            if (smaller := fitter.fit_on(rest)).value <= limit:
                support, fitted = rest, smaller
        self.support, self.best = support, fitted
        wanted = self.tol * max(abs(fitter.form.constant + fitted.value), fitter.floor)
        if 4 * self.rounding > wanted and not isinstance(fitter, FactorFitter):
            raise PrecisionError
        self.cutoff = fitted.value - max(wanted / 2, self.rounding)

    def _close(self, bound: float) -> None:
        self.closed_bound = min(self.closed_bound, bound)


def _rank(support: Support) -> tuple[int, Support]:
    return len(support), support[::-1]
