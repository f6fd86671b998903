"""Keep standard output for a command's own result."""

import atexit
import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TextIO

_WRAPPERS: list[TextIO] = []
"""What a file set sys.stdout to. If it were collected, it would close the stream beneath it."""


@contextmanager
def printing_aside() -> Iterator[None]:
    """Send what Python, compiled code and child processes print to standard error."""
    with _descriptor(1, onto=2), redirect_stdout(sys.stderr):
        try:
            yield
        finally:
            if sys.stdout is not sys.stderr:
                _flush()
                _WRAPPERS.append(sys.stdout)


def print_aside_at_exit() -> None:
    """The same for the handlers that have been registered with atexit so far."""

    def divert() -> None:
        _flush()
        os.dup2(2, 1)

    atexit.register(divert)


@contextmanager
def silence() -> Iterator[None]:
    with (
        open(os.devnull, "w", encoding="utf-8") as nowhere,
        _descriptor(2, onto=nowhere.fileno()),
        redirect_stderr(nowhere),
        printing_aside(),
    ):
        yield


@contextmanager
def _descriptor(number: int, onto: int) -> Iterator[None]:
    _flush()
    kept = os.dup(number)
    os.dup2(onto, number)
    try:
        yield
    finally:
        _flush()
        os.dup2(kept, number)
        os.close(kept)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        if stream is not None and not stream.closed:
            stream.flush()
    ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
