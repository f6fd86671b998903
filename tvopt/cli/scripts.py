"""Take a problem or a builder from a user's Python file."""

import runpy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def builder_in(spec: str) -> Iterator[Callable[..., Any]]:
    """The function that `FILE.py` or `FILE.py:NAME` names."""
    path, _, name = spec.partition(":")
    yield runpy.run_path(path)[name or "build"]
