"""`explain`: what the compiler found, which method will run and why."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from tvopt.compiler.pipeline import check_problem
from tvopt.frontend.solving import prepare
from tvopt.runtime.machine import format_bytes
from tvopt.solvers.base import Options
from tvopt.solvers.choice import TooLargeError


@dataclass(frozen=True)
class Explanation:
    """Print it. `method` is None if the problem does not fit in memory."""

    method: str | None
    reason: str
    """The structure that the method found, or why no fast method takes the problem."""

    memory: float
    """The bytes that the solve is expected to need."""

    variables: tuple[str, ...]
    terms: tuple[str, ...]
    """A line for each term, with the function and the linear map that the compiler found."""

    def __str__(self) -> str:
        lines = [f"Variables: {', '.join(self.variables)}"]
        if self.terms:
            lines += ["Terms:", *(f"  {k}. {term}" for k, term in enumerate(self.terms, 1))]
        lines.append(f"Method: {self.method or 'none'}, because {self.reason}.")
        return "\n".join([*lines, f"Memory: about {format_bytes(self.memory)}"])

    __repr__ = __str__


def explain(problem: cp.Problem, method: str = "auto", **options: Any) -> Explanation:
    """Tell what `solve` would do with the same arguments, without solving."""
    check_problem(problem)
    shapes = [
        f"{v.name()} ({' x '.join(f'{n:,}' for n in v.shape) or 1})" for v in problem.variables()
    ]
    variables = (*shapes[:10], *[f"and {len(shapes) - 10:,} more"] * (len(shapes) > 10))
    try:
        job = prepare(problem, method, Options(**options))
    except TooLargeError as refusal:
        return Explanation(None, f"t{str(refusal)[1:-1]}", refusal.needed, variables, ())
    terms = tuple(
        f"{term.name}: {term.function.name} on {term.operator.rows:,} "
        f"row{'s' * (term.operator.rows != 1)}, {term.operator.describe()}"
        for term in (job.compiled.composite.terms if job.compiled else ())
    )
    reason = f"{job.obstacle}; {job.plan.reason}" if job.obstacle else job.plan.reason
    return Explanation(job.method, reason, job.plan.memory, variables, terms)
