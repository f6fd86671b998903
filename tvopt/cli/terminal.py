"""What passes between a command and its user: numbers as typed, messages and exit codes."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from tvopt.errors import InputError, TvoptWarning, printable

BAD_INPUT, FELL_SHORT, INTERRUPTED = 2, 3, 130


def number_or_auto(text: str, flag: str) -> Any:
    """ "auto", one number, or a list for several that commas separate."""
    if text.strip().casefold() == "auto":
        return "auto"
    values = numbers(text, flag)
    return values[0] if len(values) == 1 else values


def numbers(text: str, flag: str, kind: Callable[[str], Any] = float) -> list[Any]:
    """A comma-separated list."""
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {wanted}, separated by commas, not {text!r}.") from None


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings and errors as one line each, and say when kernels are being compiled."""
    from tvopt.kernels.jit import NOTICE, on_first_compile

    def say(text: object) -> None:
        print(printable(" ".join(str(text).split())), file=sys.stderr, flush=True)

    for stream in (sys.stdout, sys.stderr):  # A console may lack a letter of a column's name.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), on_first_compile(lambda: say(NOTICE)):
            warnings.simplefilter("default", TvoptWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            yield
    except BrokenPipeError:  # The reader has what it wants, as with `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        say(f"Error: {error}")
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        say("Error: Out of memory. Use --resample, or --blocks where the command has it.")
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        say("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None
