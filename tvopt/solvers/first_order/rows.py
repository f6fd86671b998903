"""One term of a Composite as flat rows: its map, its dual step and its share of the gap."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tvopt.arrays import Array, flat, inner
from tvopt.forms.composite import Composite, Variable
from tvopt.functions import Function, GroupNorm, Piecewise, Smooth
from tvopt.functions.exponential import Exp
from tvopt.kernels import dual_steps
from tvopt.operators import Stencil
from tvopt.solvers.first_order.layout import AxisForm, Runs, axis_form, multiple_of, stencil_runs

SPARSE = 0.25  # A fuller matrix is applied faster by BLAS than by runs.
SAMPLE = 20_000  # Rows enough to judge an order of magnitude.
POWER_STEPS, POWER_MARGIN, PROBES = 40, 1.05, 8


class Sums(NamedTuple):
    """Totals over some rows, at a primal and a dual point."""

    value: float
    minorant: float
    """The sum of y r - f*(y), which is at most `value`."""

    violation: float = 0.0
    """The largest distance to the domain."""

    stolen: float = 0.0
    """What the violations take off the objective, to first order."""


class Rows:
    """Methods take the `source` that `read` makes of x, and the multipliers of a range of rows."""

    def __init__(self, composite: Composite, index: int) -> None:
        self.index, self.term = index, composite.terms[index]
        self.operator, self.count = self.term.operator, self.term.operator.rows
        self.variables = composite.variables
        self.group = self.operator.shape[-1] if isinstance(self.term.function, GroupNorm) else 1
        multiples = ((v, multiple_of(self.operator, v)) for v in self.variables)
        self.variable: Variable | None
        self.variable, self.multiple = next(((v, s) for v, s in multiples if s), (None, 0.0))
        """The variable of which the map is a multiple, if it is one."""

    @cached_property
    def form(self) -> AxisForm | None:
        single = len(self.variables) == 1 and self.variable is None
        return axis_form(self.operator, self.variables[0].shape) if single else None

    @cached_property
    def runs(self) -> Runs | None:
        """The map as the kernels take it. Without one, the operator's own methods are used."""
        runs = stencil_runs(self.operator)
        if runs is None and len(self.variables[0].shape) > 1 and (form := self.form):
            rows, columns = form.matrix.shape
            if 0 < form.matrix.nnz <= max(SPARSE * rows, 4) * columns:
                return form.runs(self.variables[0].shape)
        return runs

    @cached_property
    def offset(self) -> Array:
        return flat(self.term.offset, self.operator.shape)

    @cached_property
    def function(self) -> Function:
        """The function with flat parameters, one for each row or group, or one for all."""
        shape = self.operator.shape
        if isinstance(self.term.function, GroupNorm):
            shape = (*shape[:-1], 1)
        return self.term.function.map_parameters(lambda values: flat(values, shape))

    @cached_property
    def squared_norm(self) -> float:
        """A bound on the map's largest squared singular value."""
        if isinstance(self.operator, Stencil) and all(
            all(stride or n == 1 for stride, n in zip(tap.strides, self.operator.shape))
            for tap in self.operator.taps
        ):
            return sum(float(np.abs(tap.weight).max()) for tap in self.operator.taps) ** 2
        if self.form:
            matrix = self.form.matrix
            apply, adjoint, columns = matrix.dot, matrix.T.dot, matrix.shape[1]
        else:
            operator = self.operator
            apply, adjoint, columns = operator.apply, operator.adjoint, operator.columns
        vector, size = np.random.default_rng(0).standard_normal(columns), 0.0
        for _ in range(POWER_STEPS):
            vector = adjoint(apply(vector / (np.linalg.norm(vector) or 1.0)))
            size = float(np.linalg.norm(vector))
        return POWER_MARGIN * size

    @cached_property
    def diagonal(self) -> Array:
        """An estimate of the diagonal of A'A: the mean square of A' times random numbers."""
        random, shape = np.random.default_rng(0), self.operator.shape
        squares = (self.operator.adjoint(random.uniform(-1, 1, shape)) ** 2 for _ in range(PROBES))
        return sum(squares, np.zeros(())) * (3 / PROBES)

    @property
    def is_curved(self) -> bool:
        """Whether the function is smooth or has a square in it."""
        function = self.term.function
        return isinstance(function, Smooth) or (
            isinstance(function, Piecewise) and bool(function.q.any())
        )

    def part(self, number: int, parts: int) -> slice:
        """One of `parts` nearly equal ranges of whole groups."""
        groups = self.count // self.group
        return slice(*(groups * k // parts * self.group for k in (number, number + 1)))

    def read(self, x: Array) -> Array:
        return x if self.runs else self.operator.apply(x).reshape(-1)

    def residual(self, source: Array, rows: slice) -> Array:
        out = np.empty(rows.stop - rows.start)
        dual_steps.apply(self._map, source, self.offset, rows.start, out)
        return out

    def ascend(self, source: Array, rows: slice, y: Array, rho: float, relax: float) -> None:
        """Move y, by the fraction `relax`, to the prox of rho f* at y + rho r."""
        if fused := self._fused:
            step, parameters = fused
            step(self._map, source, self.offset, parameters, rows.start, y, rho, relax)
            return
        function = self.on(rows)
        shifted = self.grouped(y + rho * self.residual(source, rows))
        if not isinstance(function, GroupNorm):
            shifted -= rho * function.prox(shifted / rho, 1 / rho)
        y *= 1 - relax
        y += relax * function.clip_dual(shifted).reshape(-1)

    def measure(self, source: Array, rows: slice, y: Array) -> Sums:
        """y must be in the conjugate's domain."""
        if self._fused and self._is_polyhedral:
            arguments = self._map, source, self.offset, self._fused[1], rows.start, y
            return Sums(*dual_steps.measure_piecewise(*arguments))
        function, r = self.on(rows), self.residual(source, rows)
        if _is_exp(function):
            return _measure_exp(function, r, y)
        r, y = self.grouped(r), self.grouped(y)
        minorant = inner(y.ravel(), r.ravel()) - function.conjugate(y).sum()
        excess = function.violation(r)
        stolen = np.sum(np.abs(y) * excess)
        return Sums(function.value(r).sum(), minorant, np.max(excess, initial=0), stolen)

    def on(self, rows: slice) -> Function:
        """The function of a range of rows, for arguments shaped by `grouped`."""
        groups = slice(rows.start // self.group, rows.stop // self.group)
        function = self.function.map_parameters(lambda values: within(values, groups))
        return GroupNorm(function.weight[:, None]) if isinstance(function, GroupNorm) else function

    def grouped(self, values: Array) -> Array:
        return values.reshape(-1, self.group) if isinstance(self.function, GroupNorm) else values

    def off_kink(self, y: Array) -> Array:
        """Complementarity: a row can leave its kink only when its multiplier is at a limit."""
        function, shape = self.function, self.operator.shape
        if isinstance(function, GroupNorm):
            norms = np.linalg.norm(self.grouped(y), axis=1)
            return (norms >= function.weight * (1 - 1e-9)).reshape(shape[:-1])
        if not isinstance(function, Piecewise):
            return np.broadcast_to(True, shape)
        return ((y <= function.lo) | (y >= function.hi) | (function.q > 0)).reshape(shape)

    @cached_property
    def _map(self) -> dual_steps.Map:
        length, pitch, starts, offsets, weights = self.runs or Runs.identity(self.count)
        return length, pitch, starts, offsets, weights

    @cached_property
    def _fused(self) -> tuple[Callable[..., None], tuple[Array, ...]] | None:
        function = self.function
        if isinstance(function, Piecewise):
            return dual_steps.ascend_piecewise, (function.lo, function.hi, function.q)
        if isinstance(function, Smooth) and _is_exp(function):
            return dual_steps.ascend_exp, (function.weight,)
        return None

    @cached_property
    def _is_polyhedral(self) -> bool:
        function = self.function
        return isinstance(function, Piecewise) and not (function.q.any() or function.is_constraint)


def within(values: Array, rows: slice) -> Array:
    """Some rows of what `flat` returned."""
    return values if values.size == 1 else values[rows]


def sample(values: Array) -> Array:
    """Rows spread by the golden ratio, which falls in step with no axis."""
    if len(values) <= SAMPLE:
        return values
    return values[_sampled(len(values))]


@lru_cache(maxsize=16)
def _sampled(count: int) -> Array:
    return (np.arange(SAMPLE) * 0.6180339887498949 % 1 * count).astype(np.int64)


def _is_exp(function: Function) -> bool:
    return isinstance(function, Smooth) and type(function.atom) is Exp


def _measure_exp(function: Function, r: Array, y: Array) -> Sums:
    """The general rule, in a few vectorised passes."""
    assert isinstance(function, Smooth)
    r += np.log(function.weight + dual_steps.SMALLEST)
    minorant = inner(y, r + 1 - np.log(y + dual_steps.SMALLEST))
    return Sums(np.exp(r, out=r).sum(), minorant)
