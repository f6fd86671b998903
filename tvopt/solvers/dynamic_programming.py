"""An exact method in linear time for squares plus a piecewise linear cost on first differences.

That is total variation denoising with any weights and a lam for each step, and also its one-sided
relatives, isotonic and nearly isotonic regression.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.composite import Composite
from tvopt.kernels import chain
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Plan
from tvopt.solvers.chains import ChainAnswer, Chains, in_groups, read_chains

BYTES_PER_UNKNOWN = 120


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    chains = read_chains(composite, range(1, 2), "first differences")
    tol = options.tol or SECOND_ORDER_TOL
    return Plan(
        lambda: ChainAnswer.outcome(*_solve(chains), tol, 1),
        tol,
        "the terms are squares of single unknowns and a cost on the steps between neighbours",
        BYTES_PER_UNKNOWN * composite.size,
        apart=(lambda: ChainAnswer.apart(*_solve(chains), tol, 1)) if chains.are_columns else None,
    )


def _solve(chains: Chains) -> tuple[ChainAnswer, Array]:
    answer, data = ChainAnswer.empty(chains), (chains.y, chains.w, *chains.limits_of_bends)

    def run(group: slice) -> None:
        chain.solve(data, chains.spans[group], chain.workspace(chains.longest), answer.x, answer.v)
        answer.certify(group)

    in_groups(run, chains.spans)
    is_knot = np.zeros(len(answer.x), bool)
    np.not_equal(answer.x[1:], answer.x[:-1], out=is_knot[:-1])
    return answer, is_knot
