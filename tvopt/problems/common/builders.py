"""Call a user's builder as the stock one would be called, with the arguments that it takes."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from inspect import Parameter, signature
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.compiler.nodes import moved
from tvopt.errors import InputError

Build = Callable[..., cp.Problem]
_BY_POSITION = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
_stock_signature = lru_cache(16)(signature)


class Builder:
    """A function that states a model, and what has been learnt about it from its problems."""

    def __init__(self, function: Build | None, stock: Build, like: Build | None = None) -> None:
        """`like` has the stock signature, in case `stock` was replaced by one that hides it."""
        if function is not None and not callable(function):
            raise InputError(
                f"`build` must be a function that returns a cvxpy problem, not {function!r}. Pass "
                "the function itself, without calling it."
            )
        self.function, self.stock, self._like = function or stock, stock, like or stock
        self.name = name_of(function)
        self._offered = _stock_signature(self._like).parameters
        is_stock = self.function is self._like
        self._own = self._offered if is_stock else signature(self.function).parameters
        leading = [name for name, p in self._offered.items() if p.kind in _BY_POSITION]
        kinds = [p.kind for p in self._own.values()]
        room = len(leading) if Parameter.VAR_POSITIONAL in kinds else 0
        for name, parameter in self._own.items():
            is_keyword = name in self._offered and name not in leading
            room += parameter.kind in _BY_POSITION and not is_keyword
        self._leading, self._open = leading[:room], Parameter.VAR_KEYWORD in kinds

        self.units: dict[str, float] = {}
        """For each penalty's weight, the value that penalises as much as the stock builder's 1."""

        self.adds_only_constraints: bool | None = True if function is None else None
        self.added: list[int] = []
        """Where those constraints are, for as long as none has been seen to bind."""

        self.binds = False

    @property
    def is_plain(self) -> bool:
        """Whether its problems have so far been the stock ones, but for slack constraints."""
        return bool(self.adds_only_constraints) and not self.binds

    def takes(self, name: str) -> bool:
        return name in self._leading or name in self._own or self._open

    def needs(self, name: str) -> bool:
        return name in self._own and self._own[name].default is Parameter.empty

    def require(self, name: str, way_out: str = "do without it") -> None:
        if not self.takes(name):
            raise InputError(
                f"This fit needs `{name}`, which the builder {self.name} does not take. Give it "
                f"that argument or **options, or {way_out}."
            )

    def __call__(self, arguments: Mapping[str, Any]) -> cp.Problem:
        """An argument that the function lacks may be left out only at its default."""
        keywords = {}
        for name, value in arguments.items():
            if name in self._leading:
                continue
            if self.takes(name):
                keywords[name] = value
            elif not _is_default(value, self._offered[name].default):
                self.require(name)
        leading = [arguments[name] for name in self._leading]
        try:
            problem = self.function(*leading, **keywords)
        except TypeError as error:
            if error.__traceback__ is None or error.__traceback__.tb_next is not None:
                raise
            shown = ", ".join(n for n, p in self._offered.items() if p.kind in _BY_POSITION)
            raise InputError(
                f"The builder {self.name} is called with ({shown}) and those of the stock "
                f"builder's keywords that it names, but {error}."
            ) from None
        if not isinstance(problem, cp.Problem):
            raise InputError(
                f"The builder {self.name} must return a cvxpy.Problem, and returned "
                f"{type(problem).__name__}. End it with `return cp.Problem(...)`."
            )
        return problem

    def stock_builder(self) -> "Builder":
        return Builder(None, self.stock, self._like)


def name_of(function: Build | None) -> str | None:
    """For a saved fit and for messages. None stands for the stock builder."""
    named = getattr(function, "func", function)
    return None if function is None else getattr(named, "__name__", type(named).__name__)


def cost_of_a_wave(problem: cp.Problem, size: float) -> float:
    """The objective, to be minimised, with a slow wave along every axis of every variable."""
    variables = problem.variables()
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    with moved(variables, [size * _wave(v) for v in variables]), np.errstate(all="ignore"):
        return sign * float(problem.objective.value)


def readings(problem: cp.Problem, name: str, level: float, size: float) -> list[Any]:
    """The objective and each constraint's excess at such waves, with one variable about `level`."""
    variables = problem.variables()
    waves = [size * (_wave(v) - 1) + level * (v.name() == name) for v in variables]
    with moved(variables, waves), np.errstate(all="ignore"):
        return [problem.objective.value, *(c.expr.value for c in problem.constraints)]


def _wave(variable: cp.Variable) -> Array:
    places = np.ix_(*(np.linspace(0, 1, length) for length in variable.shape))
    return 1 + np.cos(7 * sum(places, np.zeros(variable.shape)))


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, tuple | list):
        return not value and default == ()
    return value is default or (np.isscalar(value) and value == default)
