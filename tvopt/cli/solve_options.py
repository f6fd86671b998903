"""From the flags of a command to the keywords of `solve`."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from tvopt.cli.terminal import numbers


def solve_options(given: Mapping[str, Any], stack: ExitStack) -> dict[str, Any]:
    """A connection to a cluster stays open as long as `stack`."""
    names = ("method", "solver", "tol", "max_iter", "time_limit", "checkpoint")
    options = {name: given[name] for name in names if given.get(name) is not None}
    for name in ("blocks", "overlap"):
        if given.get(name) is not None:
            counts = numbers(given[name], f"--{name}", int)
            options[name] = counts[0] if len(counts) == 1 else tuple(counts)
    if given.get("scheduler") is not None:
        from tvopt.splitting.executors import connect

        options["executor"] = stack.enter_context(connect(given["scheduler"]))
    return options
