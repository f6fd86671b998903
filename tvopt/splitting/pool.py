"""What the rounds ask of any place in which blocks run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from tvopt.splitting.block import Block

Calls = Mapping[int, tuple[Any, ...]]
"""The arguments for each block, by its number."""

Listener = Callable[[int, Any], None]


class WorkerLostError(Exception):
    """Blocks went down with a worker. They have new homes, and the round must be repeated."""


class Pool(ABC):
    """Keeps the blocks of one solve. `make` builds a block when it is first needed, or lost."""

    def __init__(self, make: Callable[[int], Block]) -> None:
        self._make = make

    @abstractmethod
    def stream(self, action: Callable[..., Any], calls: Calls, listener: Listener) -> None:
        """Run action(block, *arguments) on each block, and pass on each result as it comes."""

    @abstractmethod
    def close(self) -> None:
        """Stop what is running and let go of the blocks."""

    def call(self, action: Callable[..., Any], calls: Calls) -> list[Any]:
        results: dict[int, Any] = {}
        self.stream(action, calls, results.__setitem__)
        return [results[k] for k in calls]
