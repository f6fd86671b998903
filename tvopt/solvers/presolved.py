"""Run a method on the presolved problem, and answer for the whole one."""

from collections.abc import Callable
from dataclasses import replace

from tvopt.compiler.presolve import Reduction
from tvopt.errors import UnsupportedProblemError
from tvopt.runtime.machine import exceeds_memory
from tvopt.solvers.base import Outcome, Plan


def for_whole(plan: Plan, reduction: Reduction, plan_whole: Callable[[], Plan]) -> Plan:
    """`plan_whole` gives the second opinion, on the problem as it was stated."""

    def run() -> Outcome:
        outcome = _expanded(plan.run(), reduction)
        if outcome.status in ("optimal", "iteration_limit", "time_limit"):
            return outcome
        # Substitution can raise the order of a difference, and with it the floor that rounding
        # sets. And a proof that there is no optimum should be about the problem as stated.
        try:
            second = plan_whole()
        except UnsupportedProblemError:
            return outcome
        again = outcome if exceeds_memory(second.memory) else second.run()
        return outcome if again.status == outcome.status == "inaccurate" else again

    removed = reduction.substitution.removed
    reason = f"equalities define {removed:,} of the unknowns, and without them {plan.reason}"
    return replace(plan, run=run, reason=reason, apart=None)


def _expanded(outcome: Outcome, reduction: Reduction) -> Outcome:
    if outcome.x is None:
        return outcome
    return replace(
        outcome,
        x=reduction.point(outcome.x),
        duals=outcome.duals and reduction.duals(outcome.duals),
        off_kink=outcome.off_kink and reduction.by_term(outcome.off_kink, False),
    )
