"""Versioned archives of nested data, with no pickle.

An archive is a zip file. `manifest.json` holds the format's name, its version and the content,
in which each array stands as {"array": name} for the member `name` in NumPy's .npy format.
A tuple stands as {"tuple": [...]}, a dict as {"dict": [[key, value], ...]}, and a float that is
not finite as {"float": "nan"}.
"""

import json
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.lazy import is_large, lazy
from tvopt.errors import InputError
from tvopt.io.atomic import PathLike, replacing

MANIFEST = "manifest.json"


def write_archive(path: PathLike, kind: str, version: int, content: Any) -> None:
    """Atomically store None, numbers, strings, arrays, and lists, tuples and dicts of them."""
    arrays: list[Array] = []
    manifest = {"format": f"tvopt {kind}", "version": version, "content": _encode(content, arrays)}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def _write_array(stream: IO[bytes], array: Array) -> None:
    if not is_large(array) or array.dtype != float:
        np.lib.format.write_array(stream, array, allow_pickle=False)
        return
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(stream, header)
    for slab in lazy(array).slabs():
        stream.write(slab.tobytes())


def read_archive(path: PathLike, kind: str, newest: int) -> tuple[int, Any]:
    """Return the version and the content, or raise InputError naming the file and its fault."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            found, version = manifest["format"], manifest["version"]
            if found != f"tvopt {kind}":
                raise InputError(f"{path} holds a {found}, not a tvopt {kind}. Give another path.")
            if version > newest:
                raise InputError(
                    f"{path} is a {kind} of format version {version}, and this tvopt reads up to "
                    f"{newest}. Upgrade tvopt."
                )
            return version, _decode(manifest["content"], archive)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError) as error:
        raise InputError(
            f"{path} is not a whole tvopt {kind}: it is truncated, damaged or another kind of "
            f"file ({error}). It was left as it is; give another path."
        ) from error


def _encode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": f"{len(arrays) - 1}.npy"}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
    raise TypeError(f"An archive cannot hold a {type(value).__name__}.")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    if tag == "array":
        with archive.open(body) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # Reaching the end is what checks the member's CRC.
        return array
    return {"float": float, "tuple": tuple, "dict": dict}[tag](_decode(body, archive))
