"""A greedy heuristic for the problems that branch and bound solves exactly."""

from dataclasses import replace

from tvopt.forms.composite import Composite
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Outcome, Plan
from tvopt.solvers.branch_and_bound import offer
from tvopt.solvers.branch_and_bound.fitting import GramFitter
from tvopt.solvers.branch_and_bound.form import recognise
from tvopt.solvers.branch_and_bound.heuristics import pursue

MESSAGE = "Subspace pursuit is a heuristic: method='branch_and_bound' finds the best support."


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    form = recognise(composite)

    def run(fitter: GramFitter) -> Outcome:
        (support, fitted), rounds = pursue(fitter)
        x, objective = form.point(support, fitted.weights), form.constant + fitted.value
        return Outcome("feasible", x, objective, None, rounds, fitter.floor, message=MESSAGE)

    return replace(offer(form, run, options.tol or SECOND_ORDER_TOL), preferred=False)
