"""The state of a long solve on disk, tied to the problem that it belongs to."""

import hashlib
import os
import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import collapse
from tvopt.arrays.lazy import Lazy, lazy
from tvopt.errors import InputError
from tvopt.forms.composite import Composite, Term
from tvopt.io.archive import read_archive, write_archive

KIND, VERSION = "checkpoint", 3
BLOCK_KIND = "block of a checkpoint"
LEAST_INTERVAL = 5.0  # Seconds between saves.
SHARE_OF_TIME = 0.05  # The most that goes to saving, when the state is large.
MOST_SPELLINGS = 64  # All those of three terms.


class Checkpoint:
    """Saves and restores one method's state for one problem. With no path it does nothing.

    A state is whatever an archive holds: numbers, strings, arrays, and lists and dicts of them.
    `settings` says in words what else the state depends on, such as how the problem was cut.

    The file belongs to the problem as stated, by its `digest`, or else to the compiled one, which
    is all that format 1 knows. So neither a new compiler nor a new spelling orphans it.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        composite: Composite,
        method: str,
        settings: str = "",
        digest: str = "",
    ) -> None:
        self.path, self._composite = None if path is None else _usable(path), composite
        self._owner: dict[str, Any] = {"stated": digest, "method": method, "settings": settings}
        if path is not None:
            self._owner["problem"] = fingerprint(composite)
            self._owner["terms"] = [fingerprint(term) for term in composite.terms]
        self.places: dict[int, int] | None = None
        """Set by `load` if the terms were laid out differently: the saved ones' numbers now."""

        self._next_save = time.monotonic()

    def load(self) -> Any:
        """The saved state, or None if there is no file yet. Call it before the first save."""
        if self.path is None or not self.path.exists():
            return None
        _, content = read_archive(self.path, KIND, VERSION)
        owner, mine = content["owner"], self._owner
        same_terms = owner["problem"] == mine["problem"]
        if not (same_terms or "stated" in owner):
            same_terms = owner["problem"] in map(fingerprint, _respelled(self._composite))
        if not (same_terms or (mine["stated"] and owner.get("stated") == mine["stated"])):
            fault = "of another problem: the data, the weights or the terms differ"
        elif owner["method"] != mine["method"]:
            fault = f"of method={owner['method']!r}, and this solve uses {mine['method']!r}"
        elif owner["settings"] != mine["settings"]:
            fault = f"made with {owner['settings']}, and this solve has {mine['settings']}"
        else:
            self.places = None if same_terms else _matched(owner["terms"], mine["terms"])
            return content["state"]
        raise InputError(
            f"{self.path} is a checkpoint {fault}. It was left as it is; give `checkpoint` "
            "another path, or delete the file to start again."
        )

    def save(self, state: Any, began: float | None = None) -> None:
        """Replace the file atomically: a kill at any moment leaves the old state or the new.

        `began` is when the caller set out to gather the state, by `time.monotonic`.
        """
        if self.path is not None:
            began = began or time.monotonic()
            write_archive(self.path, KIND, VERSION, {"owner": self._owner, "state": state})
            now = time.monotonic()
            self._next_save = now + max(LEAST_INTERVAL, (now - began) / SHARE_OF_TIME)

    def save_if_due(self, state: Callable[[], Any]) -> None:
        """Save at the first call, and then every few seconds. `state` is called only to save."""
        if self.is_due:
            self.save(state())

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._next_save


@dataclass(frozen=True)
class Annex:
    """The folder beside a checkpoint, in which the blocks of a large solve keep their own state.

    The checkpoint then holds the names of these files. Without `writes`, it holds their content.
    """

    folder: Path
    writes: bool

    @classmethod
    def beside(cls, path: Path | None, writes: bool) -> "Annex":
        annex = cls(Path(f"{path}.blocks").absolute(), writes and path is not None)
        if annex.writes:
            if annex.folder.is_file():
                raise InputError(f"`checkpoint` needs the folder {annex.folder}, which is a file.")
            annex.folder.mkdir(exist_ok=True)
        return annex

    def keep(self, value: Any) -> Any:
        """What stands for `value` as it is now."""
        if not self.writes:
            return deepcopy(value)
        write_archive(self.folder / (name := f"{uuid4().hex}.block"), BLOCK_KIND, VERSION, value)
        return name

    def fetch(self, kept: Any) -> Any:
        if isinstance(kept, str):
            return read_archive(self.folder / Path(kept).name, BLOCK_KIND, VERSION)[1]
        return deepcopy(kept)

    def discard(self, kept: list[Any], but: list[Any]) -> None:
        names, needed = ({name for name in given if isinstance(name, str)} for given in (kept, but))
        for name in names - needed:
            (self.folder / Path(name).name).unlink(missing_ok=True)

    def sweep(self, needed: list[Any]) -> None:
        """Remove what a killed solve wrote and never came to name."""
        if self.writes:
            self.discard([file.name for file in self.folder.glob("?" * 32 + ".block")], needed)


def saved_settings(path: str | os.PathLike[str] | None) -> str | None:
    """The settings that the file was made with, or None if there is no file yet."""
    if path is None or not _usable(path).exists():
        return None
    return str(read_archive(path, KIND, VERSION)[1]["owner"]["settings"])


def _matched(before: list[str], now: list[str]) -> dict[int, int]:
    places: dict[int, int] = {}
    for old, mark in enumerate(before):
        free = (
            new for new, other in enumerate(now) if other == mark and new not in places.values()
        )
        if (new := next(free, None)) is not None:
            places[old] = new
    return places


def _respelled(composite: Composite) -> Iterator[Composite]:
    """The problem with weights that are alike held as one number, or as one for each step.

    Format 1 tells these apart, and `fit` has not always spelled them as it does now.
    """

    def spellings(term: Term) -> list[Term]:
        ones = (1,) * len(shape := term.operator.shape)
        least = term.function.map_parameters(collapse)
        functions = [least.map_parameters(lambda p: p.reshape(()) if p.size == 1 else p)]
        for outline in (ones, shape[:1] + ones[1:]):
            functions.append(least.map_parameters(partial(np.multiply, np.ones(outline))))
        return [term, *(replace(term, function=f) for f in functions if not term.is_constraint)]

    choices = islice(product(*map(spellings, composite.terms)), 1, MOST_SPELLINGS)
    return (replace(composite, terms=terms) for terms in choices)


def fingerprint(composite: Composite | Term) -> str:
    """A digest of every number in the problem. Names are left out: cvxpy's vary between runs."""
    digest = hashlib.sha256()
    for part in _content(composite):
        digest.update(part)
    return digest.hexdigest()


def _content(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray | Lazy):
        yield repr(value.shape).encode()
        slabs = lazy(value).slabs() if value.ndim and value.size else [value]
        yield from (np.ascontiguousarray(slab, float).data for slab in slabs if slab.size)
    elif sp.issparse(value):
        # SciPy may sort a matrix's entries in place at any time, so hash them in order.
        matrix = value if value.has_sorted_indices else value.sorted_indices()
        yield from _content((matrix.shape, matrix.indptr, matrix.indices, matrix.data))
    elif isinstance(value, tuple | list):
        yield f"{len(value)}(".encode()
        for part in value:
            yield from _content(part)
    elif is_dataclass(value):
        yield type(value).__name__.encode()
        yield from _content([getattr(value, f.name) for f in fields(value) if f.name != "name"])
    elif isinstance(value, int | float | np.number):
        yield repr(float(value)).encode()
    elif isinstance(value, str):
        yield value.encode()
    else:  # A user's own smooth function: its class and its numbers.
        yield type(value).__qualname__.encode()
        state = sorted(getattr(value, "__dict__", {}).items())
        yield from _content([item for item in state if np.asarray(item[1]).dtype != object])


def _usable(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`checkpoint` must be the path of a file, not {path!r}.")
    file = Path(path)
    if file.is_dir():
        raise InputError(f"`checkpoint` must be a file, and {file} is a folder.")
    if not os.access(file.parent, os.W_OK):
        raise InputError(
            f"`checkpoint` cannot be written at {file}: the folder {file.parent} is missing or "
            "read-only. Give a path in a writable folder."
        )
    return file
