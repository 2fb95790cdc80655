"""Write a file so that it is either whole or untouched."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

from ..paths import PathLike, real_path


def write_atomically(path: PathLike, content: bytes, *, overwrite: bool = True) -> None:
    """Write ``content`` beside ``path``, flush it to the disk, and only then give it the name.

    A link is followed, and a file that is replaced passes on its permissions.
    """
    with _draft(path, overwrite) as (draft, target):
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            os.replace(draft, target)
        else:
            _rename_if_free(draft, target)
    # The new name is durable once its folder is. Not every system can open or flush a folder.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: PathLike, *, overwrite: bool = True) -> None:
    """Raise now what ``write_atomically`` would raise after the work is done."""
    with _draft(path, overwrite):
        pass


@contextlib.contextmanager
def _draft(path: PathLike, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """An empty file in the target's folder, which is gone afterwards; and the target."""
    target = real_path("path", path)
    draft = target.parent / f".rlqec-{secrets.token_hex(8)}.tmp"
    try:
        if os.fspath(path).endswith(("/", os.sep)):
            raise _error(errno.EISDIR)
        mode = _existing_mode(target, overwrite)
        # Unlike tempfile's, this file gets the permissions that the user's umask asks for.
        draft.touch(0o666 if mode is None else 0o600, exist_ok=False)
        if mode is not None:
            with contextlib.suppress(OSError):
                draft.chmod(mode | stat.S_IWUSR)
        yield draft, target
    except OSError as error:
        # Name the user's file, and not the draft.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _existing_mode(target: Path, overwrite: bool) -> int | None:
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(mode):
        raise _error(errno.EISDIR)
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "Not a regular file")
    if not overwrite:
        raise _error(errno.EEXIST)
    if not os.access(target, os.W_OK):
        raise _error(errno.EACCES)
    return mode & 0o777


def _rename_if_free(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except OSError:
        # The name is taken, or this file system has no hard links.
        if target.exists():
            raise _error(errno.EEXIST) from None
        os.replace(draft, target)


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))
