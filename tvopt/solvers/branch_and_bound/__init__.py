"""An exact search for least squares on at most a given number of columns."""

from collections.abc import Callable

from tvopt.forms.composite import Composite
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Outcome, Plan
from tvopt.solvers.branch_and_bound.fitting import FactorFitter, GramFitter, PrecisionError
from tvopt.solvers.branch_and_bound.form import SparseLeastSquares, recognise
from tvopt.solvers.branch_and_bound.search import TreeSearch


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    form, tol = recognise(composite), options.tol or SECOND_ORDER_TOL

    def run(fitter: GramFitter) -> Outcome:
        search = TreeSearch(fitter, tol, options)
        status = search.run()
        x = form.point(search.support, search.best.weights)
        message = "" if status == "optimal" else "This is the best support found so far."
        objective, nodes = form.constant + search.best.value, search.nodes
        return Outcome(status, x, objective, search.bound, nodes, fitter.floor, message=message)

    return offer(form, run, tol)


def offer(form: SparseLeastSquares, run: Callable[[GramFitter], Outcome], tol: float) -> Plan:
    """A plan to run on the Gram matrices, and again on QR factors if those lack the digits."""

    def attempt() -> Outcome:
        try:
            return run(GramFitter(form))
        except PrecisionError:
            return run(FactorFitter(form))

    blocks, size = form.places.shape
    reason = f"least squares on at most {form.gates.budget:,} of {size:,} columns"
    if blocks > 1:
        reason += f", the same ones in each of {blocks:,} blocks"
    return Plan(attempt, tol, reason, 8.0 * (blocks + 2) * (size + 1) ** 2)
