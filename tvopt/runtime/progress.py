"""Progress bars, drawn on standard error and only when it is a terminal."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tvopt.errors import InputError

Item = TypeVar("Item")
Progress = Callable[[int, float], None]
"""Called with the iteration and the gap so far, which is infinite until there is one."""


@contextmanager
def gap_display(progress: bool | Progress | None, tol: float | None) -> Iterator[Progress | None]:
    """Turn the `progress` option into a callback. The bar fills as the gap gains digits."""
    if progress is not None and not isinstance(progress, bool) and not callable(progress):
        raise InputError(
            f"`progress` must be True, False or a function of (iteration, gap), not {progress!r}."
        )
    if progress is not True or not sys.stderr.isatty():
        yield progress if callable(progress) else None
        return
    with _bar() as bar:
        task = bar.add_task("solving", total=-math.log10(tol or 1e-7))

        def report(iteration: int, gap: float) -> None:
            digits = -math.log10(max(gap, 1e-16)) if gap < 1 else 0
            text = f"iteration {iteration}" + (f", gap {gap:.1e}" if gap < math.inf else "")
            bar.update(task, completed=digits, description=text)

        yield report


def printing(report: Progress | None) -> Progress:
    """A callback that prints a line for each iteration, and then calls `report`."""

    def line(iteration: int, gap: float) -> None:
        print(
            f"iteration {iteration:6}" + (f"  gap {gap:.1e}" if gap < math.inf else ""), flush=True
        )
        if report:
            report(iteration, gap)

    return line


def counted(items: Iterable[Item], total: int, text: str, progress: Any) -> Iterator[Item]:
    """Pass `items` through, under a bar if `progress` is True."""
    if progress is not True or not sys.stderr.isatty():
        yield from items
        return
    with _bar() as bar:
        yield from bar.track(items, total, description=text)


def _bar() -> Any:
    from rich import progress
    from rich.console import Console

    columns = "{task.description}", progress.BarColumn(), progress.TimeElapsedColumn()
    return progress.Progress(*columns, console=Console(stderr=True), transient=True)
