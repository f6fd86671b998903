"""The errors and warnings that tvopt raises."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from importlib import import_module
from types import FrameType, ModuleType


class InputError(ValueError):
    """An argument, a file or a problem is not usable. The message gives the way out."""


class UnsupportedProblemError(InputError):
    """A method cannot take a problem. The message names the term and the reason."""


class TvoptWarning(UserWarning):
    """The base of every warning from tvopt."""


class FallbackWarning(TvoptWarning):
    """A problem went to the reference path because no fast method takes it."""


class AccuracyWarning(TvoptWarning):
    """A solve ended short of what was asked."""


def warn(message: str, category: type[Warning] = TvoptWarning) -> None:
    """Warn at the caller's first line outside tvopt."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "tvopt":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def printable(text: str) -> str:
    """Text from a file, with the characters that would command a terminal spelled out."""
    controls = r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
    return re.sub(controls, lambda found: ascii(found[0])[1:-1], text)


def listed(names: Sequence[str], spell: Callable[[str], str] = repr) -> str:
    """Names for a message: the first thirty."""
    return printable(", ".join(spell(name)[:200] for name in names[:30])) + ", ..." * (
        len(names) > 30
    )


def unknown_name(what: str, given: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among the choices, with the nearest one."""
    names = list(choices)
    folded = {name.casefold()[:200]: name for name in names}
    near = get_close_matches(str(given).casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {what} {given!r}.{hint} Choose from: {listed(names, str)}.")


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import a library that only an extra installs."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {name.partition('.')[0]}. Install it, or from tvopt's folder run "
            f'pip install ".[{extra}]".'
        ) from error
