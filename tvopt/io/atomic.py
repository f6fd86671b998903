"""Write a file or a folder so that a reader sees the old one or the new one, never a part."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tvopt.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse a path that cannot be written, before any work is spent on its content."""
    folder = Path(path).resolve().parent
    if not folder.is_dir():
        raise InputError(f"Cannot write {path}: the folder {folder} does not exist. Create it.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder {folder} is read-only. Choose another.")
    if Path(path).is_dir() and not is_zarr(Path(path)):
        raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path of the same name to write to, and move it into place if all went well."""
    check_writable(path)
    target = Path(path).resolve()
    if target.exists() and not (target.is_file() or target.is_dir()):
        yield target  # A device or a pipe cannot be replaced, only written to.
        return
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".tvopt-") as folder:
        draft = Path(folder) / target.name
        yield draft
        if draft.is_file():
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        if target.is_dir():
            target.rename(Path(folder) / ".old")
        elif target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray"))
