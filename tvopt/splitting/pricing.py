"""Judge a block under its neighbours' pull, which is a price on the entries that they share.

Prices that add up to zero over the blocks make their bounds add up to one on the whole. The same
holds within a block, so a large one is proved in parts: a proof may form a part's matrix, which
takes several times the memory of solving it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Effort, Verdict, judge
from tvopt.certificate.duals import DualPoint
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise
from tvopt.operators import Stencil
from tvopt.solvers.first_order.balancing import balanced_grid
from tvopt.splitting import cuts
from tvopt.splitting.layout import BlockLayout

PART = 200_000  # Unknowns.
NO_ROOM = 1e-290
EASE, MOST_EASE = 5, 3e-3  # The first is times the tolerance.


def priced(composite: Composite, price: Array, x: Array) -> Composite:
    """With a cost on each unknown for leaving x."""
    terms = []
    for variable in composite.variables:
        if (slope := variable.take(price)).any():
            entries = Stencil.identity(variable.shape, composite.size, variable.start)
            terms.append(Term(Piecewise.of(slope, slope), entries, variable.take(x), "neighbours"))
    return replace(composite, terms=(*composite.terms, *terms))


def ease(composite: Composite, tol: float) -> float:
    """The share by which all prices fall for a proof on a cube, which leaves their sum at zero.

    Where a cut crosses a gap in the data, the full price can be a sliver more than a block's own
    rows can balance.
    """
    return 0.0 if cuts.is_series(composite) else min(EASE * tol, MOST_EASE)


def verdict(
    composite: Composite, x: Array, duals: list[Array], price: Array, tol: float, effort: Effort
) -> Verdict:
    if effort != "quick" and composite.size > 2 * PART and not cuts.is_series(composite):
        with suppress(UnsupportedProblemError):
            found = _in_parts(composite, x, duals, price, tol, effort)
            # A part that holds no data, such as land in a map of the sea, has no proof by itself.
            if found.certified or effort == "usual":
                return found
    return _whole(composite, x, duals, price, tol, effort)


def _whole(
    composite: Composite, x: Array, duals: list[Array], price: Array, tol: float, effort: Effort
) -> Verdict:
    problem = priced(composite, price, x)
    given = [*duals, *[None] * (len(problem.terms) - len(duals))]
    # Along a series, going back and forth takes minutes, and the certificate's own factor is cheap.
    if effort != "quick" and not cuts.is_series(composite):
        given = [*(balanced_grid(problem, given) or given)]
    return judge(problem, x, given, tol, effort, per_observation=True, movable=False).verdict


def _in_parts(
    composite: Composite, x: Array, duals: list[Array], price: Array, tol: float, effort: Effort
) -> Verdict:
    layout = BlockLayout(composite, cuts.sub_cubes(composite, PART / composite.size, 1), 0)

    def point(k: int) -> DualPoint:
        part = layout.block(k)
        rows = enumerate(part.rows.items())
        own = [part.share(index) * entries.pick(duals[j]) for index, (j, entries) in rows]
        return DualPoint.inside(part.weighted(), own)

    residual, room, parts = price.copy(), np.zeros(len(x)), []
    for k in range(len(layout.boxes)):
        own, at = point(k), layout.columns(k)
        residual[at] += own.residual
        room[at] += own.capacity() + NO_ROOM
    for k in range(len(layout.boxes)):
        own, at = point(k), layout.columns(k)
        share = (own.capacity() + NO_ROOM) / room[at]
        pull = residual[at] * share - own.residual
        pull += ease(composite, tol) * (price[at] * share - pull)
        given = own.composite, x[at], own.v, pull
        # A part may hold more than its share of the gap. Only a proof counts at its looser tol.
        loose = max(tol, min(_whole(*given, tol, "quick").forecast, 0.1))
        found = _whole(*given, loose, effort)
        parts.append(found if found.certified else replace(found, trusted=False))
    return replace(Verdict.total(parts, composite.constant), tol=tol)
