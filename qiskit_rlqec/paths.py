"""The one place where a user's path is read.

Every function that takes a path passes it through ``as_path`` before it looks at the disk, so that
a check, a read and a write all mean the same file. This module imports nothing from the package.
"""

from __future__ import annotations

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def as_path(name: str, path: PathLike) -> Path:
    """The argument ``name`` as a path, with ``~`` expanded."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else path
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a string or a Path, got {type(text).__name__}")
    if not text:
        raise ValueError(f"{name} must not be empty")
    if "\0" in text:
        raise ValueError(f"{name} must not hold a null character, got {text!r}")
    return Path(os.path.expanduser(text))


def real_path(name: str, path: PathLike) -> Path:
    """As ``as_path``, but absolute and with links followed, so a later ``chdir`` cannot move it."""
    return Path(os.path.realpath(as_path(name, path)))


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths lead to one file, which need not exist yet."""
    one, other = real_path("path", first), real_path("path", second)
    try:
        return one.samefile(other)
    except OSError:
        return one == other
