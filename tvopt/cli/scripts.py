"""Take a problem or a builder from a user's Python file."""

import runpy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def file_and_name(spec: str) -> tuple[Path, str | None]:
    """The parts of `FILE.py[:NAME]`. The colon of a drive letter belongs to the file."""
    file, colon, name = spec.rpartition(":")
    return (Path(file), name) if colon and name.isidentifier() else (Path(spec), None)


@contextmanager
def builder_in(spec: str) -> Iterator[Callable[..., Any]]:
    """The function that `FILE.py` or `FILE.py:NAME` names."""
    path, name = file_and_name(spec)
    yield runpy.run_path(str(path))[name or "build"]
