"""The types of a kernel's operations. numba would try every template for each, many times over."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.typing import signature
from numba.core.typing.npydecl import parse_dtype, parse_shape
from numba.core.utils import OPERATORS_TO_BUILTINS

PLAIN = types.Integer | types.Float | types.Boolean
EXTREMES = {min: operator.lt, max: operator.gt}
FILLS: dict[Any, int | None] = {np.empty: None, np.full: None, np.zeros: 0, np.ones: 1}
_REMEMBERED = {abs, bool, len, range}
_OPERATORS = set(OPERATORS_TO_BUILTINS)


class Inference:
    """Stands in for numba's typing context. `as_part` gives a kernel as other kernels call it."""

    def __init__(self, context: Any, as_part: Callable[[Any], Any]) -> None:
        self._context, self._as_part = context, as_part
        self._remembered = cache(lambda *call: context.resolve_function_type(*call, {}))
        self.resolve_setitem = cache(context.resolve_setitem)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_value_type(self, value: Any) -> Any:
        is_kernel = isinstance(value, Dispatcher)
        return self._context.resolve_value_type(self._as_part(value) if is_kernel else value)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        if not kws and (result := extreme(self, function, args) or new_array(function, args)):
            return signature(result, *args)
        if not kws and is_rounding(function, args):
            return signature(types.intp, *args)
        is_operator = not isinstance(function, types.Type) or called(function) in _OPERATORS
        # A counter that starts at a constant would have its callees compiled for that constant too.
        if isinstance(function, types.Dispatcher) or (is_operator and are_plain(args)):
            args = tuple(map(types.unliteral, args))
        if not kws and (is_operator or called(function) in _REMEMBERED):
            return self._remembered(function, tuple(args))
        return self._context.resolve_function_type(function, args, kws)


def are_plain(args: Any) -> bool:
    return all(isinstance(arg, PLAIN) for arg in args)


def extreme(context: Any, function: Any, args: Any) -> Any:
    """The result's type, if this is `min` or `max` of numbers."""
    if called(function) not in EXTREMES or len(args) < 2 or not are_plain(args):
        return None
    return context.unify_types(*map(types.unliteral, args))


def is_rounding(function: Any, args: Any) -> bool:
    """Whether this is `int` of a float, for which numba would compile a function."""
    return called(function) is int and len(args) == 1 and isinstance(args[0], types.Float)


def new_array(function: Any, args: Any) -> Any:
    """Its type, if this call makes one. numba would compile several functions for each kind."""
    if called(function) not in FILLS:
        return None
    shape, *rest = args
    dtype = types.unliteral(rest.pop(0)) if called(function) is np.full else types.float64
    dtype, axes = parse_dtype(rest[0]) if rest else dtype, parse_shape(shape)
    return types.Array(dtype, axes, "C") if isinstance(dtype, PLAIN) and axes else None


def called(function: Any) -> Any:
    return function.typing_key if isinstance(function, types.Function) else None
