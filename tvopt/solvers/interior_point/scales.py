"""The problem's own units of length and force, from which every start and threshold is taken."""

from dataclasses import dataclass
from operator import mul

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import Function, GroupNorm, Piecewise, Smooth
from tvopt.functions.powers import AbsolutePower
from tvopt.functions.roots import interior_point
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.structure import Kind, TermRows

SAMPLE = 20_000  # Rows enough to judge an order of magnitude.


@dataclass(frozen=True)
class BarrierScales:
    """For a row and a column of unit one: how far x varies, and how hard the data pull on it."""

    length: float
    level: float
    """How far x is from zero, at least `length`."""

    force: float
    anchors: dict[int, float]
    """For each smooth run, the argument at which to start."""

    @property
    def energy(self) -> float:
        return self.length * self.force


def measure(model: RowModel) -> BarrierScales:
    """Go by the terms that hold data: penalties and bounds can be of any size."""
    anchors: dict[int, float] = {}
    spreads, levels, hard = [], [0.0], []
    for k, (run, function) in enumerate(zip(model.runs, model.functions)):
        b = _sample(model.b[run.rows]) / _sample(model.row_unit[run.rows])
        level, spread = (float(np.abs(b).mean()), float(b.std())) if b.any() else (0.0, 0.0)
        spread = spread if spread > 1e-12 * level else level
        if isinstance(function, Smooth):
            anchors[k] = _anchor(model, run, function)
            unit = float(_sample(model.row_unit[run.rows]).mean())
            spread = _natural_length(function, anchors[k], spread * unit) / unit
        is_limit = isinstance(function, Piecewise) and function.is_constraint
        hard.append(is_limit or run.kind == Kind.CONE)
        spreads.append(spread)
        if not hard[-1]:
            levels.append(level)

    holds_data = [k for k, spread in enumerate(spreads) if spread and not hard[k]]
    counts = [model.runs[k].count for k in holds_data]
    cost = np.abs(model.cost * model.column_unit)
    pull = float(cost[cost > 0].mean()) if cost.any() else 0.0

    def by_rows(values: list[float]) -> float:
        return sum(map(mul, values, counts)) / sum(counts)

    if holds_data:
        length = by_rows([spreads[k] for k in holds_data])
    else:
        length = min(filter(None, spreads), default=0.0) or _length_under(model, pull)

    def force(k: int) -> float:
        return _force(model, model.runs[k], model.functions[k], length, anchors.get(k, 0.0))

    if holds_data:
        pulls = by_rows([force(k) for k in holds_data])
        typical = max(pulls, float(np.median(_sample(cost))) if cost.max() > pulls else 0.0)
    else:
        typical = pull or min((force(k) for k in range(len(hard)) if not hard[k]), default=0.0)
    return BarrierScales(length, max(length, *levels), typical or 1.0, anchors)


def _sample(values: Array) -> Array:
    """An odd stride, so that interleaved series are all seen."""
    return values[:: len(values) // SAMPLE * 6 + 1] if len(values) > 6 * SAMPLE else values


def _force(
    model: RowModel, run: TermRows, function: Function, length: float, anchor: float
) -> float:
    """The mean slope of a run's rows, one length from their minimum."""
    unit, function = _sample(model.row_unit[run.rows]), function.map_parameters(_sample)
    if isinstance(function, GroupNorm):
        return float(function.weight.mean() * unit.mean() / np.sqrt(run.group_size))
    reach = length * unit
    if isinstance(function, Smooth):
        reach = np.minimum(reach, _natural_length(function, anchor, np.inf))
        points = (interior_point(anchor + s * reach, function.atom.domain) for s in (0, 0.5))
        slopes = [np.abs(function.derivative(point)) for point in points]
        return float(np.mean(np.minimum(np.maximum(*slopes), 1e150) * unit))
    assert isinstance(function, Piecewise)
    if not function.q.any():
        return float(np.mean((function.hi - function.lo) / 2 * unit))
    return float(np.mean((function.slope(reach) - function.slope(-reach)) / 2 * unit))


def _length_under(model: RowModel, pull: float) -> float:
    """With no data but a linear cost: how far that cost moves x against the squares."""
    for run, function in zip(model.runs, model.functions):
        if pull and isinstance(function, Piecewise) and function.q.any():
            return pull * float(np.mean(function.q / model.row_unit[run.rows] ** 2))
    return 1.0


def _anchor(model: RowModel, run: TermRows, function: Smooth) -> float:
    """The one argument at which the run's slope balances the linear cost, if there is one."""
    if isinstance(function.atom, AbsolutePower):
        return 0.0
    starts, columns, entries = model.rows_of(run.rows)
    own, firsts = slice(starts[0], starts[-1]), starts[:-1][np.diff(starts) > 0] - starts[0]
    costs = entries[own] * model.cost[columns[own]]
    squares = np.add.reduceat(entries[own] ** 2, firsts)
    totals = (np.add.reduceat(each, firsts)[squares > 0] for each in (-costs, np.abs(costs)))
    against, sizes = (total / squares[squares > 0] for total in totals)
    has_end = np.isfinite(function.atom.domain).any()
    otherwise = -float(model.b[run.rows].mean()) if has_end else 0.0
    # Costs that cancel, such as centred ones, leave a mean that says nothing of the scale.
    pulls = abs(against.sum()) > 1e-3 * sizes.sum()
    return function.balancing(against.mean() if pulls else np.nan, otherwise)


def _natural_length(function: Smooth, anchor: float, spread: float) -> float:
    """The distance to the domain's end; one for an exponential tail; or else the data's spread."""
    to_end = min(abs(anchor - end) for end in function.atom.domain)
    if np.isfinite(to_end):
        return to_end
    return 1.0 if np.isfinite(function.atom.slopes).any() else spread or abs(anchor)
