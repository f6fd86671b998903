"""An exact method in linear time for squares plus a piecewise linear cost on first differences.

That is total variation denoising with any weights and a lam for each step, and also its one-sided
relatives, isotonic and nearly isotonic regression.
"""

from collections.abc import Callable

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.composite import Composite
from tvopt.kernels import chain
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Plan
from tvopt.solvers.chains import ChainAnswer, Chains, in_groups, read_chains

BYTES_PER_UNKNOWN = 120
PIECE, PROBE = 1 << 16, 1 << 10
FEWEST_STEPS = 3  # In a probe's middle half. Rarer ones may come from its ends.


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
    answer = ChainAnswer.empty(chains)
    if chains.longest >= 2 * PIECE and _solve_in_pieces(answer):
        in_groups(answer.certify, chains.spans)
    else:
        _fill(answer, chains.y, chains.spans, answer.certify)
    is_knot = np.zeros(len(answer.x), bool)
    np.not_equal(answer.x[1:], answer.x[:-1], out=is_knot[:-1])
    return answer, is_knot


def _fill(
    answer: ChainAnswer, y: Array, spans: Array, then: Callable[[slice], None] | None = None
) -> None:
    data, longest = (y, answer.chains.w, *answer.chains.limits_of_bends), np.diff(spans).max()

    def run(group: slice) -> None:
        chain.solve(data, spans[group], chain.workspace(longest), answer.x, answer.v)
        if then:
            then(group)

    in_groups(run, spans)


def _solve_in_pieces(answer: ChainAnswer) -> bool:
    """Cut long chains at steps, where the multiplier is known, so that cores can share them.

    Short probes suggest the steps. Return whether the pieces' answers do step that way there.
    """
    chains, x = answer.chains, answer.x
    starts = np.concatenate([np.arange(a + PIECE, b - PROBE, PIECE) for a, b in chains.spans])
    _fill(answer, chains.y, starts[:, None] + np.array([0, PROBE]))
    places = starts[:, None] + np.arange(PROBE // 4, 3 * PROBE // 4)
    w = np.broadcast_to(chains.w, x.shape)
    steps = (x[places + 1] - x[places]) * (w[places] > 0) * (w[places + 1] > 0)
    largest = np.arange(len(starts)), np.abs(steps).argmax(axis=1)
    is_clear = np.count_nonzero(steps, axis=1) >= FEWEST_STEPS
    cuts, steps = (values[largest][is_clear] for values in (places, steps))
    if not len(cuts):
        return False

    y, forces = answer.forces.view(), answer.v[cuts]  # Fresh memory costs as much as a pass.
    y[:] = chains.y
    y[cuts] += forces / w[cuts]
    y[cuts + 1] -= forces / w[cuts + 1]
    y.flags.writeable = False
    ends = np.union1d(chains.spans, cuts + 1)
    _fill(answer, y, np.column_stack([ends[:-1], ends[1:]]))
    answer.v[cuts] = forces
    return bool(np.all(np.sign(x[cuts + 1] - x[cuts]) == np.sign(steps)))
