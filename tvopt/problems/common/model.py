"""A model is a builder, its arguments, and the variable that is the answer.

Every solve behind a result goes through here, so it is of that builder's own problem.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from math import prod
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array, Shape
from tvopt.compiler.masking import without_gaps
from tvopt.compiler.slabs import largest_violation
from tvopt.compiler.templates import added_constraints
from tvopt.errors import InputError, listed
from tvopt.forms.solution import Solution
from tvopt.frontend.alike import AlikeSolver
from tvopt.frontend.batches import solve_each
from tvopt.frontend.columns import SolvedColumns
from tvopt.problems.common.builders import Builder, cost_of_a_wave, readings
from tvopt.problems.common.gaps import bridged, has_gaps, refill
from tvopt.problems.common.stacks import FEWEST, ColumnStacker, Setting
from tvopt.runtime.machine import cores

SPARE_VALUES = 8000
FAR_FROM_ZERO = 4  # Standard deviations.

Run = Callable[..., Iterator[Solution]]


class NoAnswerError(InputError):
    """A solve ended without a point, as an infeasible one does."""


class Answer(NamedTuple):
    setting: Setting
    value: Array
    """Of the model's variable."""

    solution: Solution
    variables: dict[str, Array]
    """All of the problem's, by name."""

    problem: cp.Problem | None = None
    """From `solve` only, since a search keeps many answers."""


@dataclass(eq=False)
class Model:
    builder: Builder
    arguments: Mapping[str, Any]
    """By the stock builder's names: plain arrays and numbers in the user's units, NaN in gaps."""

    variable: str
    shape: Shape

    data: str = "y"
    """The argument that holds the observations."""

    predict: Callable[[Answer], Array] | None = None
    """The observations that an answer expects, to fill gaps that a builder cannot take."""

    constrain: Callable[[cp.Problem], list[cp.Constraint]] | None = None
    """Constraints of the caller's, added to each problem."""

    stacker: ColumnStacker | None = None
    """If the builder takes several settings as the columns of one problem."""

    _solver: AlikeSolver = field(default_factory=AlikeSolver, init=False)

    def problem(self, **setting: Any) -> cp.Problem:
        """The builder's problem, without the residuals of missing observations."""
        if (problem := self._built(setting)) is None:
            raise self._refusal()
        return problem

    def solve(self, setting: Setting, **options: Any) -> Answer:
        """One solve, with the options of `tvopt.solve`. It starts from the last where it can."""
        return next(self._solve([setting], options, self._solver.one))

    def expect(self, *settings: Setting) -> None:
        """Prepare for solves that differ as these do, so that each starts from the one before."""
        self._solver.expect([self._relaxed(self.filled(setting)) for setting in settings])

    def solve_each(
        self, settings: Iterable[Setting], ahead: int = 0, warm: bool = True, **options: Any
    ) -> Iterator[Answer]:
        """Solve on all cores, at most `ahead` at a time: by default as many as keep them busy.

        Without `warm` no solve starts from another, as suits problems on unrelated data.
        """
        run = self._solver.each if warm else solve_each
        pending = iter(settings)
        size = prod(self.shape)
        usual = max(2, cores() * int(np.clip(50_000 // size, 1, 8)))

        def count() -> int:
            room = self.room(options)
            if ahead:  # The caller may stop early, but short columns cost next to nothing.
                return max(ahead, min(room, SPARE_VALUES // size, 8))
            return max(usual, min(room, 64))

        while batch := list(islice(pending, count())):
            yield from self._solve_stacked(batch, options, run)

    def room(self, options: Setting) -> int:
        """The most settings that can be solved as the columns of one problem."""
        return self.stacker.room(prod(self.shape), options) if self.stacker else 0

    def solve_columns(self, joint: Setting, tol: float | None) -> SolvedColumns | None:
        """Settings that are already stacked. None if they must be solved one by one."""
        assert self.stacker is not None
        return self.stacker.solve(self.builder, self._built, {**self.arguments, **joint}, tol)

    def _solve_stacked(
        self, settings: list[Setting], options: Setting, run: Run
    ) -> Iterator[Answer]:
        found = None
        if self.stacker and FEWEST <= len(settings) <= self.room(options):
            joint = self.stacker.stacked([{**self.arguments, **setting} for setting in settings])
            found = self.solve_columns(joint, options.get("tol")) if joint else None
        closed = np.isfinite(found.gaps) if found else np.zeros(len(settings), bool)
        others = self._solve([s for s, done in zip(settings, closed) if not done], options, run)
        for k, setting in enumerate(settings):
            if found and closed[k]:
                value = found.x[:, k].copy()
                yield Answer(setting, value, found.solution(k), {self.variable: value})
            else:
                yield next(others)

    def calibrate(self, size: float = 1.0, **weights: float) -> None:
        """Learn the builder's scale of these penalty weights, which are typical stock values.

        A search that steps in `builder.units` then meets the same fits however the builder scales
        them. A weight that does not raise the objective gets no unit. `size` is the variable's.
        """
        builder = self.builder
        if builder.name is None:
            builder.units |= dict.fromkeys(weights, 1.0)
        if builder.units:
            return
        for name, weight in weights.items():
            slopes = []
            for model in (self.as_stock(), self):
                problems = (model.filled({**weights, name: k * weight}) for k in (2, 1))
                high, low = (cost_of_a_wave(problem, size) for problem in problems)
                slopes.append(high - low)
            if not np.isfinite(slopes).all() or slopes[0] <= 0:
                builder.units[name] = 1.0
            elif slopes[1] > 0:
                builder.units[name] = float(f"{slopes[0] / slopes[1]:.10g}")
        builder.adds_only_constraints = None
        self.filled({name: builder.units.get(name, 1) * w for name, w in weights.items()})

    def takes_array(self, name: str, weights: Array) -> bool:
        """Whether the builder gives each of these weights to a part of its penalty of its own."""
        if self.builder.name is None:
            return True
        one, ramp = np.max(weights), np.max(weights) * np.linspace(0, 1, len(weights)) ** 2
        try:
            with warnings.catch_warnings(action="ignore"):
                costs = [
                    cost_of_a_wave(self.filled({name: value}), 1.0)
                    for value in (one, np.full(len(weights), one), ramp)
                ]
        except Exception:  # Whatever cvxpy or NumPy makes of an array in place of a number.
            return False
        return bool(np.isclose(costs[0], costs[1], 1e-9, 0) and costs[2] < costs[1])

    def is_stock_at(self, **setting: float) -> bool:
        """Whether the builder's problem is the stock one, with perhaps some more constraints."""
        if self.builder.adds_only_constraints is None:
            self.filled(setting)
        return bool(self.builder.adds_only_constraints)

    def centred(self, **setting: float) -> tuple["Model", float]:
        """The model on its data less a level, and that level, for trial fits that round less.

        It is zero unless it is large, and the builder's problem only moves along with it.
        """
        values = self.arguments[self.data]
        level, size = float(np.nanmean(values)), float(np.nanstd(values))
        if not abs(level) > FAR_FROM_ZERO * size > 0:
            return self, 0.0
        moved = replace(self, arguments={**self.arguments, self.data: values - level})
        close = 1e-9 + 1e-13 * abs(level) / size
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # It may take logs.
            before = readings(self.filled(setting), self.variable, level, size)
            after = readings(moved.filled(setting), self.variable, 0.0, size)
            pairs = zip(before, after, strict=True)
            if all(np.max(np.abs(a - b)) <= close * np.max(np.abs(a)) for a, b in pairs):
                return moved, level
        return self, 0.0

    def as_stock(self) -> "Model":
        """The stock model on the same data, for a shortcut while `builder.is_plain`."""
        return replace(self, builder=self.builder.stock_builder(), stacker=None)

    def _built(self, setting: Setting) -> cp.Problem | None:
        """None if there are gaps that the builder cannot take."""
        builder, arguments = self.builder, {**self.arguments, **setting}
        values = arguments[self.data]
        try:
            stated = builder(arguments)
        except (ValueError, ArithmeticError, AssertionError) as error:
            if builder.name is None or isinstance(error, InputError) or not has_gaps(values):
                raise
            return None
        self._check_variable(stated)
        if builder.adds_only_constraints is None:
            units = {name: np.divide(arguments[name], unit) for name, unit in builder.units.items()}
            added = None
            with suppress(InputError):  # A builder may take what the stock one refuses.
                added = added_constraints(stated, builder.stock_builder()(arguments | units))
            builder.adds_only_constraints, builder.added = added is not None, added or []
        problem = without_gaps(stated) if builder.name and has_gaps(values) else stated
        if problem is None or self.constrain is None:
            return problem
        return cp.Problem(problem.objective, [*problem.constraints, *self.constrain(problem)])

    def filled(self, setting: Setting) -> cp.Problem:
        """The problem, if need be with a first guess in the gaps."""
        values = {**self.arguments, **setting}[self.data]
        return self._built(setting) or self.problem(**{**setting, self.data: bridged(values)})

    def _check_variable(self, problem: cp.Problem) -> None:
        variable = problem.var_dict.get(self.variable)
        squeezed = [length for length in self.shape if length != 1]
        if variable is None or [length for length in variable.shape if length != 1] != squeezed:
            found = listed([f"{v.name()} {v.shape}" for v in problem.variables()], str)
            raise InputError(
                f"The builder {self.builder.name}'s problem must have the variable cp.Variable("
                f"{self.shape}, name={self.variable!r}), but has {found or 'none'}."
            )

    def _solve(self, settings: list[Setting], options: Setting, run: Run) -> Iterator[Answer]:
        """Constraints that the builder added to the stock problem are left out at first.

        An optimum that meets them anyway is the optimum with them, and has the same bound.
        """
        builder, problems = self.builder, [self._built(setting) for setting in settings]
        # A checkpoint or a limit on the time belongs to a single solve.
        once = any(options.get(name) is not None for name in ("checkpoint", "time_limit"))
        added = [] if once else builder.added
        builder.binds |= once and bool(builder.added)
        stated = [problem for problem in problems if problem is not None]
        if added:
            relaxed = list(map(self._relaxed, stated))
            solutions = self._solver.each(relaxed, **{**options, "quiet": True})
        else:
            solutions = run(stated, **options)
        for setting, problem in zip(settings, problems):
            if problem is None:
                yield self._refilled(setting, options, run)
                continue
            solution = next(solutions)
            if binds := bool(added) and not _meets(problem, added):
                builder.binds, builder.added = True, []
            if binds or (added and not options.get("quiet") and solution.status != "optimal"):
                solution = next(AlikeSolver().each([problem], **options))
            answer = self._answer(setting, problem, solution)
            yield answer._replace(problem=problem) if run == self._solver.one else answer

    def _relaxed(self, problem: cp.Problem) -> cp.Problem:
        kept = [c for k, c in enumerate(problem.constraints) if k not in self.builder.added]
        return cp.Problem(problem.objective, kept)

    def _answer(self, setting: Setting, problem: cp.Problem, solution: Solution) -> Answer:
        variables = {name: variable.value for name, variable in problem.var_dict.items()}
        if variables[self.variable] is None:
            raise NoAnswerError(f"The solve gave no {self.variable}. It ended {solution}")
        return Answer(
            setting, np.reshape(variables[self.variable], self.shape), solution, variables
        )

    def _refilled(self, setting: Setting, options: Setting, run: Run) -> Answer:
        """Put in the gaps what the fit expects there, so that they pull it nowhere."""
        if (predict := self.predict) is None:
            raise self._refusal()

        def solved(filled: Array) -> tuple[Array, Answer]:
            answer = next(self._solve([{**setting, self.data: filled}], options, run))
            return predict(answer), answer._replace(setting=setting)

        return refill({**self.arguments, **setting}[self.data], solved, options.get("tol") or 1e-7)

    def _refusal(self) -> InputError:
        return InputError(
            f"`{self.data}` has gaps, which the builder {self.builder.name} cannot take. Write its "
            "loss as a function of the residual, or have it leave out the entries that are NaN."
        )


def _meets(problem: cp.Problem, constraints: list[int]) -> bool:
    if any(variable.value is None for variable in problem.variables()):
        return False
    with np.errstate(all="ignore"):
        return all(largest_violation(problem.constraints[k]) <= 0 for k in constraints)
