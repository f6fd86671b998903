"""Take a problem or a builder from a user's Python file."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import cvxpy as cp

from tvopt.cli.user_code import UserCode
from tvopt.errors import InputError, listed, warn


def file_and_name(spec: str) -> tuple[Path, str | None]:
    """The parts of `FILE.py[:NAME]`. The colon of a drive letter belongs to the file."""
    file, colon, name = spec.rpartition(":")
    is_named = colon and name.isidentifier() and not Path(spec).is_file()
    return (Path(file), name) if is_named else (Path(spec), None)


@contextmanager
def builder_in(spec: str) -> Iterator[Callable[..., Any]]:
    """The function that `FILE.py:NAME` names, or the file's `build`."""
    path, name = file_and_name(spec)
    name = name or "build"
    with UserCode(path) as code:
        if name not in code.names:
            raise _lacks(code, f"function {name}")
        build = code.names[name]
        if not callable(build):
            raise InputError(
                f"{name} in {path} is {_kind(build)}. --builder needs a function that takes the "
                "data and returns a cvxpy.Problem."
            )

        def builder(*arguments: Any, **keywords: Any) -> Any:
            return code.call(build, *arguments, **keywords)

        builder.__name__ = builder.__qualname__ = name  # For a callable that has no name.
        yield wraps(build)(builder)


@contextmanager
def problem_in(spec: str) -> Iterator[tuple[cp.Problem, UserCode]]:
    """The problem that `FILE.py:NAME` names; else the file's `problem`, `build()` or only one."""
    path, name = file_and_name(spec)
    with UserCode(path) as code:
        name = name or _usual_name(code)
        if name not in code.names:
            raise _lacks(code, name)
        found, verb = code.names[name], "is"
        if callable(found):
            if needed := _required(found):
                raise InputError(
                    f"{_place(code, name)} needs {listed(needed, str)}. Give its parameters "
                    f"defaults, or add `problem = {name}(...)` to the file."
                )
            found, verb = code.call(found), "returned"
        if not isinstance(found, cp.Problem):
            raise InputError(f"{_place(code, name)} {verb} {_kind(found)}, not a cvxpy.Problem.")
        if found.status is not None:
            warn(f'{path} solves its problem itself. Put that under `if __name__ == "__main__"`.')
        _name_variables(code.names)
        yield found, code


def _name_variables(names: dict[str, Any]) -> None:
    """Call `x = cp.Variable(n)` x, in messages and outputs, where cvxpy would say var1."""
    for name, value in names.items():
        if isinstance(value, cp.Variable) and value.name() == f"var{value.id}":
            value._name = name


def _usual_name(code: UserCode) -> str:
    problems = {id(v): name for name, v in code.names.items() if isinstance(v, cp.Problem)}
    problem, build = code.names.get("problem"), code.names.get("build")
    if isinstance(problem, cp.Problem) or callable(problem):
        return "problem"
    if callable(build) and not _required(build):
        return "build"
    if len(problems) > 1:
        names = list(problems.values())
        raise InputError(
            f"{code.path} holds several problems: {listed(names, str)}. Name one, as in "
            f"{code.path}:{names[-1]}."
        )
    for name in (*problems.values(), "problem", "build"):
        if name in code.names:
            return name
    raise _lacks(code, "problem", "Set `problem = cp.Problem(...)`, or define `build()`.")


def _lacks(code: UserCode, what: str, advice: str = "") -> InputError:
    parts = [f"{code.path} has no {what}.", advice]
    candidates = [
        name
        for name, value in code.names.items()
        if isinstance(value, cp.Problem)
        or (inspect.isfunction(value) and value.__module__ == code.names["__name__"])
    ]
    if candidates:
        parts.append(f"It has {listed(candidates, str)}; name one as {code.path}:NAME.")
    if code.exit_line is not None:
        parts.append(f"It exits at line {code.exit_line}.")
    elif b"__main__" in code.source:
        parts.append('What stands under `if __name__ == "__main__"` is not run.')
    return InputError(" ".join(filter(None, parts)))


def _required(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # A built-in function need not have a signature.
        return []
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    return [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]


def _place(code: UserCode, name: str) -> str:
    line = code.line_of(name)
    return f"{code.path}, line {line}: {name}" if line else f"{name} in {code.path}"


def _kind(value: Any) -> str:
    return "None" if value is None else f"of type {type(value).__name__}"
