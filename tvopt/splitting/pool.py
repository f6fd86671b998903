"""What the rounds ask of any place in which blocks run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tvopt.splitting.block import Block
from tvopt.splitting.depot import Letter

Calls = Mapping[int, tuple[Any, ...]]
"""The arguments for each block, by its number."""

Listener = Callable[[int, Any], None]


class WorkerLostError(Exception):
    """Blocks went down with a worker. They have new homes, and the round must be repeated."""


class Pool(ABC):
    """Keeps the blocks of one solve. `make` builds a block when it is first needed, or lost.

    What a block posts in one call reaches each neighbour with that neighbour's next call.
    """

    def __init__(self, make: Callable[[int], Block], on_disk: bool) -> None:
        self._make, self._on_disk, self._call = make, on_disk, 0
        self._waiting: dict[int, list[Letter]] = {}

    def stream(self, action: Callable[..., Any], calls: Calls, listener: Listener) -> None:
        """Run action(block, *arguments) on each block, and pass on each result as it comes."""
        self._call += 1
        mail = {k: self._waiting.pop(k, []) for k in calls}

        def sort(k: int, reply: tuple[Any, list[int]]) -> None:
            for m in reply[1]:
                self._waiting.setdefault(m, []).append(Letter(self._call, k, m))
            listener(k, reply[0])

        try:
            self._run(action, calls, mail, sort)
        except WorkerLostError:
            self._waiting.clear()  # Whatever is repeated is posted again.
            raise

    def call(self, action: Callable[..., Any], calls: Calls) -> list[Any]:
        results: dict[int, Any] = {}
        self.stream(action, calls, results.__setitem__)
        return [results[k] for k in calls]

    def sees(self, path: Path) -> bool:
        """Whether the blocks can open a path that exists here."""
        return True

    @abstractmethod
    def _run(
        self,
        action: Callable[..., Any],
        calls: Calls,
        mail: dict[int, list[Letter]],
        sort: Listener,
    ) -> None:
        """Have a depot serve each call, and give `sort` what that returns."""

    @abstractmethod
    def close(self) -> None:
        """Stop what is running and let go of the blocks."""
