"""An exact search for least squares on at most a given number of columns."""

from collections.abc import Callable

from tvopt.certificate import judge_search
from tvopt.forms.composite import Composite
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Outcome, Plan
from tvopt.solvers.branch_and_bound.fitting import FactorFitter, GramFitter, PrecisionError
from tvopt.solvers.branch_and_bound.form import SparseLeastSquares, recognise
from tvopt.solvers.branch_and_bound.search import TreeSearch

SO_FAR = "This is the best support found so far."
ROUNDED = "Rounding limits the gap. Subtract a large level from the data, or raise `tol`."


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    form, tol = recognise(composite), options.tol or SECOND_ORDER_TOL

    def run(fitter: GramFitter) -> Outcome:
        search = TreeSearch(fitter, tol, options)
        status = search.run()
        x = form.point(search.support, search.best.weights)
        verdict = judge_search(composite, x, search.bound, tol).verdict
        if status != "optimal":
            return Outcome.of(verdict, status, x, search.nodes, message=SO_FAR)
        if verdict.error > tol and not isinstance(fitter, FactorFitter):
            raise PrecisionError
        return Outcome.of(verdict, "inaccurate", x, search.nodes, message=ROUNDED)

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
