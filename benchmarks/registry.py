"""How a benchmark is declared.

A case sets tvopt against peers on one cvxpy problem:

    @case("speed", "my model")
    def my_model(context):
        y = simulate(context.size(100_000, quick=500))  # Not timed.
        return lambda: build(y, lam=50)                 # Timed, with the solve.

A study returns any table, or a dict of tables by title, and may save figures.
"""

import pkgutil
import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from tvopt.racing.isolation import Measurement, in_processes, measure
from tvopt.racing.race import ACCURACY, OURS, TIME_LIMIT, ProblemMaker, Race

SUITES = ("speed", "scaling", "agreement", "quality", "papers")

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Context:
    """What a benchmark may know about the run."""

    quick: bool
    data: Path | None
    output: Path

    def size(self, full: Value, quick: Value) -> Value:
        return quick if self.quick else full

    def file(self, name: str) -> Path | None:
        """A real data file, or None, in which case the benchmark simulates and says so."""
        return self.data / name if self.data and (self.data / name).exists() else None

    def save(self, figure: Any, name: str) -> None:
        """Write a matplotlib figure among the results."""
        figure.savefig(self.output / f"{name}.png", dpi=110)

    def replicate(self, function: Callable[..., Value], tasks: Sequence[Any]) -> list[Value]:
        """Call a module-level function on each tuple of arguments, on all cores."""
        return [function(*task) for task in tasks] if self.quick else in_processes(function, tasks)

    def measure(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        time_limit: float = 900,
        environment: Mapping[str, str] | None = None,
    ) -> Measurement:
        """Call a module-level function in a fresh process: `.value`, `.seconds`, `.peak_bytes`."""
        return measure(function, arguments, time_limit, environment)


@dataclass(frozen=True)
class Case:
    """`peers`, `options`, `accuracy` and `time_limit` are those of a Race."""

    suite: str
    name: str
    prepare: Callable[[Context], Callable[[], Any]]
    peers: Sequence[str] = ()
    target: float | None = None
    """The ratio over the first peer that we aim for."""

    options: Mapping[str, Any] = field(default_factory=dict)
    accuracy: float = ACCURACY
    time_limit: float = TIME_LIMIT
    group: str | None = None
    """Cases of one group are also summed up by their median ratio."""

    peer_builder: Callable[[Context, str], Callable[[], Any] | None] | None = None
    """What peers start from in place of the builder's problem, on variables of the same names."""

    def race(self, context: Context, files: Sequence[str]) -> Race:
        course = CaseCourse(self.name, context, files)
        rules = self.peers, self.options, self.accuracy, self.time_limit
        return Race(course, *rules, quick=context.quick)


@dataclass(frozen=True)
class CaseCourse:
    """A case by its name, by which a fresh process finds it again."""

    name: str
    context: Context
    files: Sequence[str]

    def maker(self, solver: str) -> ProblemMaker:
        case = BENCHMARKS.get(self.name) or discover(self.files)[self.name]
        assert isinstance(case, Case)
        own = case.peer_builder and solver != OURS and case.peer_builder(self.context, solver)
        return own or case.prepare(self.context)

    def miniature(self, solver: str) -> ProblemMaker:
        return replace(self, context=replace(self.context, quick=True)).maker(solver)


@dataclass(frozen=True)
class Study:
    suite: str
    name: str
    run: Callable[[Context], Any]


BENCHMARKS: dict[str, Case | Study] = {}


def case(suite: str, name: str, **settings: Any) -> Callable[[Function], Function]:
    """Register a function from a Context to a builder. The settings are the fields of Case."""
    return lambda prepare: _register(Case(suite, name, prepare, **settings), prepare)


def study(suite: str, name: str) -> Callable[[Function], Function]:
    """Register a function from a Context to a DataFrame, or to a dict of them by title."""
    return lambda run: _register(Study(suite, name, run), run)


def discover(files: Sequence[str] = ()) -> dict[str, Case | Study]:
    """The benchmarks in the user's `files`, or else our own."""
    for file in files:
        runpy.run_path(file)
    if not files:
        package = import_module("benchmarks.suites")
        for module in pkgutil.iter_modules(package.__path__):
            import_module(f"{package.__name__}.{module.name}")
    return BENCHMARKS


def _register(benchmark: Case | Study, function: Function) -> Function:
    if benchmark.suite not in SUITES:
        raise ValueError(f"The suite of {benchmark.name!r} must be one of {', '.join(SUITES)}.")
    BENCHMARKS[benchmark.name] = benchmark
    return function
