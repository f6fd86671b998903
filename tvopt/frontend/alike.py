"""Solve a stream of problems that differ only in some of their numbers."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import cvxpy as cp

from tvopt.compiler.templates import Pairs, Template
from tvopt.forms.solution import Solution
from tvopt.frontend.batches import sweep
from tvopt.frontend.solving import going_on_from, solve
from tvopt.solvers.base import Memory
from tvopt.solvers.choice import IN_TURN

Instance = tuple[cp.Problem, dict[cp.Parameter, Any], Pairs]


class AlikeSolver:
    """Keeps a template of the problems so far, and with it their compiled parts and warm starts.

    A problem's variables hold its answer when its solution is yielded, and may not later.
    """

    def __init__(self) -> None:
        self._template: Template | None = None
        self._memory: Memory = {name: {} for name in IN_TURN}

    def expect(self, problems: Sequence[cp.Problem]) -> None:
        earlier = [self._template.first] if self._template else []
        self._template = Template(problems[0], [*earlier, *problems[1:]])

    def each(self, problems: Sequence[cp.Problem], **options: Any) -> Iterator[Solution]:
        """As `sweep`: on all cores, or in order where a method starts warm."""
        instances = [self._instance(problems[k:]) for k in range(len(problems))]
        for _, group in groupby(instances, lambda instance: id(instance[0])):
            shared, settings, variables = zip(*group)
            solutions = sweep(shared[0], settings, checked=True, **options)
            for pairs, solution in zip(variables, solutions):
                _hand_over(pairs)
                yield solution

    def one(self, problems: Sequence[cp.Problem], **options: Any) -> Iterator[Solution]:
        """As `solve`, one at a time. Without a template each problem is solved as it stands."""
        for problem in problems:
            is_new = self._template is None or options.get("checkpoint") is not None
            shared, setting, pairs = (problem, {}, {}) if is_new else self._instance([problem])
            for parameter, value in setting.items():
                parameter.save_value(value)
            with going_on_from(self._memory, shared):
                solution = solve(shared, **options)
            _hand_over(pairs)
            yield solution

    def _instance(self, problems: Sequence[cp.Problem]) -> Instance:
        """The first of these problems as a setting of the template, which is renewed if need be."""
        found = self._template.fit(problems[0]) if self._template else None
        if found is None:
            self.expect(problems)
        assert self._template is not None
        found = found or self._template.fit(problems[0])
        return (self._template.problem, *found) if found else (problems[0], {}, {})


def _hand_over(variables: Pairs) -> None:
    for shared, own in variables.values():
        own.save_value(shared.value)
