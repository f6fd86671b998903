"""From the bytes of a file, compressed or not, to UTF-8 with one kind of line ending."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib

from tvopt.errors import InputError
from tvopt.io.limits import check_limit

_OPENERS = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CHUNK = 1 << 24


def decompressed(content: bytes, source: str) -> bytes:
    opener = next((opener for magic, opener in _OPENERS.items() if content.startswith(magic)), None)
    if opener is None:
        return content
    try:
        # Count first and keep nothing, so that a file past the limit costs no memory.
        size = 0
        with opener(io.BytesIO(content)) as stream:  # type: ignore[operator]
            while chunk := stream.read(CHUNK):
                size += len(chunk)
                check_limit(source, "bytes of text", size)
                if size == len(chunk) < CHUNK:
                    return chunk
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{source} is a damaged or cut-off archive ({error}). Copy it again."
        ) from error


def as_utf8(content: bytes, source: str, encoding: str | None, notes: list[str]) -> bytes:
    name = encoding or _guess_encoding(content)
    if name != "utf-8" or encoding:
        try:
            content = content.decode(name).encode()
        except LookupError:
            raise InputError(
                f"--encoding {name} is not an encoding. Try utf-8 or cp1252."
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"{source} is not text in {name} ({error}). Name its encoding with --encoding."
            ) from error
        if not encoding:
            notes.append(f"read as {name}" + "; --encoding names another" * (name == "cp1252"))
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x00\x1a")
    if b"\x00" in content and not re.search(rb"[\x01-\x08]", content[:4096]):
        line = content.count(b"\n", 0, content.index(b"\x00")) + 1
        raise InputError(
            f"{source}, line {line}: a NUL byte, as a power cut leaves in a log. Mend that line."
        )
    if b"\x00" in content:
        raise InputError(
            f"{source} is not a text file. Give CSV, TSV, xlsx, Parquet, .npy, NetCDF or Zarr."
        )
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _guess_encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    head = content[:4096]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 3:
            return name
    if content.isascii():
        return "utf-8"
    for name in ("utf-8", "cp1252"):
        try:
            content.decode(name)
        except UnicodeError:
            continue
        return name
    return "latin-1"
