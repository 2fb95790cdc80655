"""The envelope of every file: a JSON document, the raw bytes of its arrays, and a checksum.

Nothing is compressed and no byte belongs to two arrays, so a file cannot ask for more memory
than its own size.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import stat
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..paths import PathLike, as_path
from ..problem.checks import printable
from ..problem.limits import MAX_FILE_BYTES

SUFFIX = ".rlqec"
# Version 2 only adds keys, so one reader serves both.
VERSION = 3
# The high bit and the line ending show a transfer that treated the file as text.
MAGIC = b"\x89RLQEC\r\n"
MAX_DOCUMENT_BYTES = 2 * 2**20
# Lists and objects are what makes parsing slow; counting their brackets bounds them beforehand.
MAX_BRACKETS = 200_000

# The magic, the version, and the lengths of the document and of the arrays.
_PREFIX = struct.Struct("<8sIIQ")
_CHECKSUM_BYTES = 32
_MAX_DEPTH = 16
_MAX_AXES = 16
_DTYPES = (
    *("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float16", "float32", "float64", "complex64", "complex128"),
)


class FileFormatError(ValueError):
    """A file is foreign, truncated, damaged, too large, or from a newer version."""


def pack(kind: str, document: Mapping[str, Any], *, version: int = VERSION) -> bytes:
    """The bytes of a file. ``document`` is JSON data, with NumPy arrays and any floats."""
    blocks: list[bytes] = []
    size = 0

    def plain(value: Any, where: str, depth: int) -> Any:
        nonlocal size
        if depth > _MAX_DEPTH - 2:
            raise ValueError(f"cannot save {where}: it is nested too deeply")
        if isinstance(value, np.ndarray):
            if value.dtype.name not in _DTYPES or value.ndim > _MAX_AXES:
                raise TypeError(f"cannot save {where}: it must hold numbers, got {value.dtype}")
            offset, size = size, size + value.nbytes
            _check_limit("the file would have", size, MAX_FILE_BYTES, ValueError)
            blocks.append(value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes())
            return {"$array": value.dtype.name, "shape": value.shape, "offset": offset}
        if isinstance(value, Mapping):
            if not all(isinstance(k, str) and k not in ("$array", "$float") for k in value):
                raise TypeError(f"cannot save {where}: its keys must be plain strings")
            return {key: plain(item, f"{where}.{key}", depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, f"{where}[{k}]", depth + 1) for k, item in enumerate(value)]
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        raise TypeError(f"cannot save {where}: a {type(value).__name__} is not plain data")

    text = json.dumps(plain({"kind": kind, **document}, kind, 0), separators=(",", ":")).encode()
    _check_limit("the file's text would have", len(text), MAX_DOCUMENT_BYTES, ValueError)
    _check_brackets(text, ValueError)
    body = b"".join([_PREFIX.pack(MAGIC, version, len(text), size), text, *blocks])
    _check_limit("the file would have", len(body) + _CHECKSUM_BYTES, MAX_FILE_BYTES, ValueError)
    return body + hashlib.sha256(body).digest()


def unpack(kind: str, content: bytes) -> dict[str, Any]:
    """The document of a file, which must be of this kind."""
    start = _PREFIX.size + _check_prefix(content[: _PREFIX.size], len(content))
    body = memoryview(content)[:-_CHECKSUM_BYTES]
    if hashlib.sha256(body).digest() != content[-_CHECKSUM_BYTES:]:
        raise FileFormatError("it is damaged: its checksum is wrong")
    text, arrays = content[_PREFIX.size : start], _Arrays(body[start:])
    _check_brackets(text, FileFormatError)
    try:
        document = json.loads(text.decode(), object_hook=arrays.restore)
    except RecursionError:
        raise FileFormatError("it is damaged: its document is nested too deeply") from None
    except ValueError as error:
        raise FileFormatError(f"it is damaged: {error}") from None
    _check_depth(document)
    if arrays.used != len(arrays.data):
        raise FileFormatError("it is damaged: it holds bytes that belong to no array")
    found = document.get("kind") if isinstance(document, dict) else None
    if not isinstance(found, str):
        raise FileFormatError("it is damaged: it does not say what kind of file it is")
    if found != kind:
        raise FileFormatError(f"it holds a {found}, not a {kind}")
    return document


def read(path: PathLike) -> bytes:
    """The bytes of a file, once its first few show that it is one of ours and of a fair size."""
    source = as_path("path", path)
    mode = source.stat().st_mode
    if not stat.S_ISREG(mode) and not stat.S_ISDIR(mode):
        raise FileFormatError("it is not a regular file")
    with open(source, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        _check_prefix(file.read(_PREFIX.size), size)
        file.seek(0)
        return file.read(size)


@contextlib.contextmanager
def reading(source: PathLike) -> Iterator[None]:
    """Turn what the constructors say of bad content into one error that names the file."""
    name = str(as_path("path", source))
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        cause = str(error) if isinstance(error, FileFormatError) else f"it is damaged: {error}"
        cause = printable(cause[:10_000])
        cause = cause if len(cause) <= 300 else f"{cause[:200]} ... {cause[-100:]}"
        raise FileFormatError(f"cannot load {printable(name)}: {cause}") from None


def _check_prefix(prefix: bytes, size: int) -> int:
    """Return the length of the document."""
    if not size:
        raise FileFormatError("it is empty")
    if not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise FileFormatError("it is not a qiskit-rlqec file")
    if len(prefix) < _PREFIX.size:
        raise FileFormatError(f"it is truncated: it has only {size} bytes")
    _, version, text, data = _PREFIX.unpack(prefix)
    if version > VERSION:
        raise FileFormatError(
            f"it has format version {version}, which is newer than the {VERSION} that this "
            "release reads; upgrade qiskit-rlqec"
        )
    if version < 1:
        raise FileFormatError("it is damaged: there is no format version 0")
    _check_limit("it has", size, MAX_FILE_BYTES, FileFormatError)
    if size != (expected := _PREFIX.size + text + data + _CHECKSUM_BYTES):
        fault = "truncated" if size < expected else "damaged"
        raise FileFormatError(f"it is {fault}: it has {size} bytes, but declares {expected}")
    _check_limit("its document has", text, MAX_DOCUMENT_BYTES, FileFormatError)
    return text


def _check_limit(subject: str, size: int, limit: int, error: type[ValueError]) -> None:
    if size > limit:
        raise error(f"{subject} {size} bytes, above the limit of {limit // 2**20} MiB")


def _check_brackets(text: bytes, error: type[ValueError]) -> None:
    if (count := text.count(b"[") + text.count(b"{")) > MAX_BRACKETS:
        raise error(f"the document opens {count} brackets, above the limit of {MAX_BRACKETS}")


def _check_depth(document: Any) -> None:
    level: list[Any] = [[document]]
    for _ in range(_MAX_DEPTH + 1):
        level = [
            item
            for node in level
            for item in (node.values() if isinstance(node, dict) else node)
            if type(item) in (dict, list)
        ]
    if level:
        raise FileFormatError("it is damaged: its document is nested too deeply")


class _Arrays:
    """Hands out the arrays' bytes in order, as the JSON parser meets their descriptions."""

    def __init__(self, data: memoryview) -> None:
        self.data, self.used = data, 0

    def restore(self, node: dict[str, Any]) -> Any:
        if "$float" in node:
            if not isinstance(name := node["$float"], str) or name not in ("inf", "-inf", "nan"):
                raise ValueError("a $float must be inf, -inf or nan")
            return float(name)
        if "$array" not in node:
            return node
        name, shape, offset = node["$array"], node.get("shape"), node.get("offset")
        if not isinstance(name, str) or name not in _DTYPES:
            raise ValueError("an array has an unknown type")
        if (
            not isinstance(shape, list)
            or len(shape) > _MAX_AXES
            or not all(type(side) is int and 0 <= side <= MAX_FILE_BYTES for side in shape)
        ):
            raise ValueError("an array has an impossible shape")
        end = self.used + math.prod(shape) * np.dtype(name).itemsize
        if type(offset) is not int or offset != self.used or end > len(self.data):
            raise ValueError(f"an array of shape {shape} does not fit its place in the file")
        stored = np.dtype("uint8" if name == "bool" else name).newbyteorder("<")
        self.used = end
        return np.frombuffer(self.data[offset:end], stored).astype(name).reshape(shape)
