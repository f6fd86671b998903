"""The primal-dual point, and Mehrotra's predictor-corrector step from it.

The rows' residuals r are carried along with the steps and not recomputed from x. Under a large
penalty they fall far below the rounding of A x, and that noise would stall the method.
Only with pivots, whose steps are less exact than that rounding, are they recomputed.
"""

from collections.abc import Callable

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.functions import Function, GroupNorm, Piecewise, Smooth
from tvopt.functions.powers import AbsolutePower
from tvopt.kernels import interval_barrier
from tvopt.runtime.threads import Value
from tvopt.solvers.interior_point.blocks import STIFFEST, BarrierBlock, Frame, StepForecast
from tvopt.solvers.interior_point.cone_block import ConeBlock
from tvopt.solvers.interior_point.group_block import GroupBlock
from tvopt.solvers.interior_point.interval_blocks import DiagonalBlock, IntervalBlock
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.pivots import PivotedSystem
from tvopt.solvers.interior_point.power_block import PowerBlock
from tvopt.solvers.interior_point.scales import BarrierScales
from tvopt.solvers.interior_point.smooth_block import SmoothBlock

ROUNDING = 16 * np.finfo(float).eps
PRIOR = 1e11  # The least variance of the prior on dx, in the problem's units.
NEGLIGIBLE = 1e-13  # Of the objective's natural size. Only a smaller one can count as zero.
REFRESH = 5  # Iterations between recomputations of the dual residual.
FIRST_MU = 0.05
HELD = 100  # Times that, where the multipliers may be far larger than the data's pull suggests.
COLD = 0.01  # The share of the usual start in a warm one.
SAFE, BOLD = 0.95, 0.995  # The parts of the way to the boundary for a short and a full step.
MOST_CENTRING = 0.1


class BarrierIterate:
    def __init__(self, model: RowModel, scales: BarrierScales, boldness: float = 1.0) -> None:
        structure = model.structure
        self.model, self.scales = model, scales
        rows, columns = structure.matrix.shape
        link_unit = model.row_unit[structure.ordering.links]
        units = np.concatenate([model.column_unit, np.zeros(structure.groups), link_unit])
        compliance = scales.length / scales.force
        prior = self._prior = PRIOR * compliance * units**2
        members, group_columns = structure.group_entries
        prior[group_columns] = PRIOR * compliance * model.row_unit[members] ** 2
        give = np.concatenate([prior, PRIOR * compliance * model.row_unit**2, prior[columns:]])
        prior[columns:] *= PRIOR**2  # Their own rows determine the added columns.
        self.system = structure.newton_system(prior, give / PRIOR)
        self._is_rough = isinstance(self.system, PivotedSystem)
        self.system.theta[rows + structure.groups :] = STIFFEST * compliance * link_unit**2
        self.pull, self.dx = self.system.pull[:columns], self.system.dx[:columns]

        self.x, self.r, self.v = np.zeros(columns), np.zeros(rows), np.zeros(rows)
        self._lanes = _make_blocks(Frame(model, scales, self.system, self.r, self.v))
        cuts = _cuts(columns, len(self._lanes))
        self._spans = list(map(slice, cuts, cuts[1:]))
        self.blocks = [block for lane in self._lanes for block in lane]
        self._diagonal = [block for block in self.blocks if isinstance(block, DiagonalBlock)]
        self._stiffness = np.zeros(len(prior))
        for block in self._diagonal:
            block.pull_on_columns(block.a, self._stiffness)
        self._is_pinned = bool(np.all(self._stiffness[:columns] * prior[:columns] > 1e6))
        self.system.set_prior(prior, self._stiffness)
        self.degree = sum(block.degree for block in self.blocks)
        self._curved = any(block.curved for block in self.blocks)
        self._has_cost = bool(model.cost.any())
        self.negligible = NEGLIGIBLE * scales.force * scales.level * columns
        self.count, self._age, self.infeasibility = 0, 0, 1.0
        if model.is_tightly_held:
            boldness *= HELD
        self._start(boldness * FIRST_MU * scales.energy)

    def each(self, action: Callable[[BarrierBlock], Value]) -> list[Value]:
        """Apply `action` to every block, a thread for each lane."""
        results = self.system.map(lambda lane: [action(block) for block in lane], self._lanes)
        return [result for lane in results for result in lane]

    def _start(self, mu: float) -> None:
        """Least squares with the weights that the barrier has at a large mu."""
        if any(block.needs_trial for block in self.blocks) and not self.model.has_budget:
            # A convexity constraint on n points needs multipliers near n^2. Growing to that from
            # the data's scale takes a hundred iterations, and shrinking to it only a few.
            self.each(lambda block: block.guess(mu))
            self.each(lambda block: block.begin_trial())
            np.negative(self.model.cost, out=self.pull)
            self.factor_with_g()
            self.system.find_dv()
            self.each(lambda block: block.end_trial())
            self.pull[:] = 0
        self.each(lambda block: block.guess(mu))
        self.factor_with_g()
        self.system.find_dx()
        self.x += self.dx
        self.each(lambda block: self.model.residual(self.x, block.rows, self.r[block.rows]))
        self.each(lambda block: block.start(mu))
        self.model.dual_residual(self.v, self.pull)
        self._summarise(self.each(lambda block: block.linearise()))

    def lean(self, x: Array, v: Array, cold: float = COLD) -> None:
        """Start near an earlier answer, which itself lies on the boundary, where no step is long.

        A little of the usual start moves it inside (Skajaa, Andersen and Ye, 2013).
        """
        r = np.empty(len(v))
        self.model.residual(x, slice(0, len(r)), r)
        self.x += (1 - cold) * (x - self.x)
        self.each(lambda block: block.lean(r[block.rows], v[block.rows], cold))
        self.model.dual_residual(self.v, self.pull)
        self._summarise(self.each(lambda block: block.linearise()))

    def factor_with_g(self) -> None:
        """Factorise where the diagonal rows' g is not zero, which uses up `pull`."""
        for block in self._diagonal:
            block.pull_on_columns(block.g, self.system.pull)
        self.system.factor()

    def _summarise(self, sums: list[tuple[float, float]]) -> None:
        self.gap = sum(gap for gap, _ in sums)
        self._barrier_gap = sum(gap for (gap, _), block in zip(sums, self.blocks) if block.degree)
        cost = float(inner(self.model.cost, self.x)) if self._has_cost else 0.0
        self.estimate = self.model.constant + cost + sum(part for _, part in sums)

    def step(self, keep_gap: bool = False) -> None:
        """With `keep_gap`, mu stays as it is and only the residuals fall."""
        system = self.system
        system.factor()
        system.find_dv()
        primal = dual = 1.0
        if self.degree:
            affine = _total(self.each(lambda block: block.predict()))
            mu = self._barrier_gap / self.degree if keep_gap else self._target(affine)
            self.each(lambda block: block.correct(mu))
            system.load()
            system.find_dv()
            longest = self._steps(_total(self.each(lambda block: block.limits())))
            primal, dual = (min(1.0, step * min(max(step, SAFE), BOLD)) for step in longest)
        system.find_dx()
        system.map(
            lambda at: interval_barrier.move(primal, dual, self.dx[at], self.x[at], self.pull[at]),
            self._spans,
        )

        def advance(block: BarrierBlock) -> tuple[float, float]:
            block.advance(primal, dual, self.x)
            if self._is_rough:
                self.model.residual(self.x, block.rows, self.r[block.rows])
            return block.linearise()

        self._summarise(self.each(advance))
        self.count, self._age = self.count + 1, self._age + 1
        self.infeasibility *= 1 - min(primal, dual)
        if self._age % REFRESH == 1 or self._is_rough:
            self.refresh()

    def refresh(self) -> None:
        """Recompute the dual residual, and weaken the prior until its force is mere rounding.

        A firmer prior would hold x back along nearly flat directions, as with collinear features.
        A weaker one would let rounding drive x along flat ones.
        """
        unit = self.model.column_unit
        if self._is_pinned:
            self.model.dual_residual(self.v, self.pull)
            return
        size = self.residual_size(self.v, self.pull)
        reach = self.scales.length + float(np.abs(self.dx / unit).max())
        prior = self._prior.copy()
        np.maximum(prior[: len(unit)], reach / ROUNDING * unit / size, out=prior[: len(unit)])
        self.system.set_prior(prior, self._stiffness)

    def residual_size(self, v: Array, residual: Array) -> Array:
        """Fill `residual` with -(cost + A'v), and return the size of what was added up in it."""
        size = self.scales.force / self.model.column_unit
        if self._has_cost:
            size += np.abs(self.model.cost)
        self.model.dual_residual(v, residual, size)
        return size

    def _target(self, affine: StepForecast) -> float:
        """Mehrotra's mu, held up while the smooth rows lag behind the others.

        On a long chain some row always cuts the predictor short. His rule alone takes that for a
        point that is badly centred all over, and hardly lowers mu.
        """
        primal, dual = (min(step, 1.0) for step in self._steps(affine))
        gap = self._barrier_gap
        change = primal * affine.by_primal + dual * affine.by_dual + primal * dual * affine.by_both
        shrink = min(max((1 + np.float64(change) / gap) ** 3, 0.0), MOST_CENTRING)
        return float(max(shrink * gap, min(gap, 0.1 * (self.gap - gap))) / self.degree)

    def _steps(self, forecast: StepForecast) -> tuple[float, float]:
        primal, dual = 1 / max(forecast.primal, 1e-9), 1 / max(forecast.dual, 1e-9)
        return (min(primal, dual),) * 2 if self._curved else (primal, dual)

    def multipliers(self) -> list[Array]:
        """A copy of v, term by term."""
        model, v = self.model, self.v.copy()
        self.each(lambda block: block.polish(v[block.rows]))
        return model.by_term(v, model.known_multipliers)

    def balancing(self, residual: Array) -> list[Array]:
        """The dv, term by term, that cancels a dual residual and stays nearest to the centre."""
        system, model = self.system, self.model
        saved = system.g.copy(), system.pull.copy()
        system.g[:], system.pull[:] = 0.0, 0.0
        np.negative(residual, out=self.pull)
        system.factor()
        system.find_dv()
        system.find_dx()
        system.g[:], system.pull[:] = saved
        dv = system.dv[: len(self.v)].copy()
        for block in self._diagonal:
            dv[block.rows] = block.a * self.dx[block.columns] / block.q
        for cone in self.blocks:
            if isinstance(cone, ConeBlock):
                cone.unmix(dv[cone.rows])
        return model.by_term(dv, [np.zeros(())] * len(model.composite.terms))

    def is_outside(self) -> bool:
        """Whether any inequality is broken, however slightly."""
        return any(block.is_outside() for block in self.blocks)

    def looseness(self) -> list[Array | None]:
        """For each block that has kinks."""
        return self.each(lambda block: block.looseness() if block.degree else None)


def _total(forecasts: list[StepForecast]) -> StepForecast:
    primal, dual, *changes = zip(*forecasts)
    return StepForecast(max(primal), max(dual), *map(sum, changes))


def _make_blocks(frame: Frame) -> list[list[BarrierBlock]]:
    """Cut every run into as many parts as the band has lanes."""
    model = frame.model
    lanes: list[list[BarrierBlock]] = [[] for _ in range(model.structure.lanes)]
    extra_row, entry = len(frame.r), 0
    for k, run, whole in model.stretches(joins=len(lanes) == 1):
        cuts = _cuts(run.count // run.group_size, len(lanes))
        for lane, begin, end in zip(lanes, cuts, cuts[1:]):
            if begin == end:
                continue
            function = whole if len(lanes) == 1 else _part(whole, slice(begin, end))
            rows = slice(*(run.rows.start + run.group_size * at for at in (begin, end)))
            if isinstance(function, Piecewise) and run.diagonal:
                lane.append(DiagonalBlock(frame, rows, function))
            elif isinstance(function, Piecewise):
                lane.append(IntervalBlock(frame, rows, function, run.kind))
            elif isinstance(function, Smooth):
                smooth = PowerBlock if isinstance(function.atom, AbsolutePower) else SmoothBlock
                lane.append(smooth(frame, rows, function, frame.scales.anchors[k]))
            else:
                is_cone = not isinstance(function, GroupNorm)
                extra_rows = slice(extra_row, extra_row + end - begin)
                entries = slice(entry, entry + (run.group_size - is_cone) * (end - begin))
                extra_row, entry = extra_rows.stop, entries.stop
                if isinstance(function, GroupNorm):
                    lane.append(GroupBlock(frame, rows, function, extra_rows, entries))
                else:
                    lane.append(ConeBlock(frame, rows, extra_rows, entries))
    return lanes


def _cuts(count: int, parts: int) -> list[int]:
    return [count * k // parts for k in range(parts + 1)]


def _part(function: Function, part: slice) -> Function:
    return function.map_parameters(lambda values: values[part])
