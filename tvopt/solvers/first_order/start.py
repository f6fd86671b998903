"""The first point and the first penalties, both in the problem's own units."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.composite import Variable
from tvopt.functions import GroupNorm, Piecewise, Smooth
from tvopt.functions.roots import interior_point
from tvopt.solvers.first_order.iterate import AdmmIterate
from tvopt.solvers.first_order.rows import Rows, sample, within

KINK_STIFFNESS = 30.0  # At the answer a penalised row is far smaller than x's variation.


@dataclass(frozen=True, eq=False)
class StartScales:
    origins: dict[Variable, float]
    """The level at which each variable starts."""

    length: float
    """How far x is expected to vary."""

    units: Array
    """How much further than that each unknown varies, being weakly held; or one for all."""

    energy: float
    """How much the objective changes over that length."""

    row_norms: list[float]
    rho: Array


def measure(point: AdmmIterate) -> StartScales:
    terms = point.terms
    origins = {variable: _origin(point, variable) for variable in point.composite.variables}
    norms = [_row_norm(rows) or 1.0 for rows in terms]
    length = _length(terms, norms)
    rho = np.array([_stiffness(rows, norm * length, origins) for rows, norm in zip(terms, norms)])
    rho[~np.isfinite(rho)] = 0.0

    stiffness = rho * np.square(norms)
    pull = float(np.abs(point.cost).mean())
    holds_data = [isinstance(r.function, Smooth) or bool(r.offset.any()) for r in terms]
    energies = stiffness * [rows.count for rows in terms] * length**2
    energy = max(float(energies @ holds_data), pull * length * len(point.x))
    energy = energy or float(energies.sum()) or 1.0
    typical = energy / len(point.x) / length**2
    rho = np.where(rho > 0, rho, typical / np.square(norms))  # A constraint has no scale.
    return StartScales(origins, length, _units(terms, rho), energy, norms, rho)


def start(point: AdmmIterate, scales: StartScales) -> None:
    """Put x at its origin, with the smooth terms balancing the cost."""
    for variable, origin in scales.origins.items():
        point.x[variable.span] = origin
        if (j := _smooth_term(point, variable)) is not None:
            rows = point.terms[j]
            point.y[j][:] = -within(point.cost, variable.span) / rows.multiple
    point.rho = scales.rho.copy()


def _units(terms: list[Rows], rho: Array) -> Array:
    if all(rows.runs for rows in terms):
        return np.ones(1)
    diagonal = np.sum([r * rows.diagonal for r, rows in zip(rho, terms)], axis=0)
    return np.sqrt(np.divide(diagonal.mean(), diagonal, np.ones(len(diagonal)), where=diagonal > 0))


def _smooth_term(point: AdmmIterate, variable: Variable) -> int | None:
    own = (j for j, rows in enumerate(point.terms) if rows.variable == variable)
    return next((j for j in own if isinstance(point.terms[j].function, Smooth)), None)


def _origin(point: AdmmIterate, variable: Variable) -> float:
    """The constant at which a smooth term's slope balances the cost, or else the data's mean."""
    if (j := _smooth_term(point, variable)) is None:
        own = (r for r in point.terms if r.variable == variable and not r.term.is_constraint)
        return next((float(_data(r).mean()) / r.multiple for r in own if r.offset.any()), 0.0)
    rows = point.terms[j]
    assert isinstance(rows.function, Smooth)
    pull = -within(point.cost, variable.span).mean() / rows.multiple
    return float(rows.function.balancing(pull) + _data(rows).mean()) / rows.multiple


def _data(rows: Rows) -> Array:
    """A sample of the offsets, less the rows of weight zero, which hold only a stand-in."""
    offset, function = sample(rows.offset), rows.function.map_parameters(sample)
    counts = np.ones(1, bool)
    if isinstance(function, Piecewise | Smooth):
        counts = (
            function.lo < function.hi if isinstance(function, Piecewise) else function.weight > 0
        )
    offset, counts = np.broadcast_arrays(offset, counts)
    return offset[counts] if counts.any() else np.zeros(1)


def _row_norm(rows: Rows) -> float:
    """The root mean square of the rows' norms."""
    if rows.runs:
        return float(np.sqrt(np.sum(rows.runs.weights**2) / (len(rows.runs.starts) - 1)))
    probe = np.random.default_rng(0).standard_normal((4, rows.operator.columns))
    return float(np.sqrt(np.mean([np.mean(rows.operator.apply(x) ** 2) for x in probe])))


def _length(terms: list[Rows], norms: list[float]) -> float:
    """Go by the terms that hold data, and by the constraints only if there are none."""
    lengths: dict[bool, list[tuple[float, int]]] = {False: [], True: []}
    for rows, norm in zip(terms, norms):
        offset = _data(rows)
        level, spread = float(np.abs(offset).mean()), float(offset.std())
        spread = spread if spread > 1e-12 * level else level
        if isinstance(rows.function, Smooth):
            bounded = np.isfinite(rows.function.atom.domain).any()
            return (level or 1.0) / norm if bounded else 1 / norm
        if spread:
            lengths[rows.term.is_constraint].append((spread / norm, rows.count))
    spreads, counts = zip(*(lengths[False] or lengths[True] or [(1.0, 1)]))
    return float(np.average(spreads, weights=counts))


def _stiffness(rows: Rows, reach: float, origins: dict[Variable, float]) -> float:
    """The mean curvature of a term's rows over a distance `reach`."""
    function = rows.function
    if isinstance(function, Smooth):
        at = origins[rows.variable] * rows.multiple if rows.variable else 0.0
        argument = interior_point(np.array([at - _data(rows).mean()]), function.atom.domain)
        return float(function.weight.mean() * function.atom.curvature(argument)[0])
    function = function.map_parameters(sample)
    if isinstance(function, GroupNorm):
        return KINK_STIFFNESS * float(function.weight.mean()) / reach / rows.group**0.5
    assert isinstance(function, Piecewise)
    rise = function.slope(np.asarray(reach)) - function.slope(np.asarray(-reach))
    is_penalty = not (function.q.any() or rows.offset.any())
    return (KINK_STIFFNESS if is_penalty else 1.0) * float(rise.mean()) / (2 * reach)
