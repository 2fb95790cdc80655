"""A write either succeeds or changes nothing."""

import errno
import os
import stat

import pytest

from qiskit_rlqec.storage.atomic import check_writable, write_atomically

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    return tmp_path / "old"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@posix_only
def test_a_write_that_the_system_cuts_short_leaves_the_old_file(old):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, before[1]))
    try:
        with pytest.raises(OSError) as caught:
            write_atomically(old, bytes(2**21))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(old))
    assert contents(old.parent) == {"old": b"old"}


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_the_old_file(old, monkeypatch, call, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(os, call, fail)
    with pytest.raises(type(error)):
        write_atomically(old, b"new")
    assert contents(old.parent) == {"old": b"old"}


def test_the_content_is_on_disk_before_it_gets_the_name(old, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(sorted(contents(old.parent).values())))
    write_atomically(old, b"new")
    assert seen[0] == [b"new", b"old"]
    assert contents(old.parent) == {"old": b"new"}


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_appears_during_the_write_is_not_overwritten(tmp_path, monkeypatch, hard_links):
    def unsupported(*_):
        raise OSError(errno.EPERM, "no hard links")

    if not hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    write_atomically(tmp_path / "free", b"ours", overwrite=False)
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "taken").write_bytes(b"theirs"))
    with pytest.raises(FileExistsError):
        write_atomically(tmp_path / "taken", b"ours", overwrite=False)
    assert contents(tmp_path) == {"free": b"ours", "taken": b"theirs"}


@posix_only
def test_permissions_follow_the_umask_or_the_replaced_file(old):
    old.chmod(0o600)
    before = os.umask(0o027)
    try:
        write_atomically(old.with_name("new"), b"")
        write_atomically(old, b"")
    finally:
        os.umask(before)
    assert [stat.S_IMODE(p.stat().st_mode) for p in (old.with_name("new"), old)] == [0o640, 0o600]


@posix_only
def test_a_link_stays_a_link_and_a_pipe_is_not_replaced(old):
    link, pipe = old.with_name("link"), old.with_name("pipe")
    link.symlink_to(old)
    write_atomically(link, b"new")
    assert link.is_symlink() and old.read_bytes() == b"new"
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="Not a regular file"):
        write_atomically(pipe, b"new")


@pytest.mark.parametrize(
    "name, error",
    [
        ("missing/file", FileNotFoundError),
        ("old/file", NotADirectoryError),
        (".", IsADirectoryError),
        ("folder/", IsADirectoryError),
        ("old", FileExistsError),
        ("x" * 300, OSError),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_path_is_found_beforehand(old, name, error):
    path = f"{old.parent}/{name}"
    with pytest.raises(error) as caught:
        check_writable(path, overwrite=False)
    check_writable(old.with_name("x" * 250))
    assert caught.value.filename == path
    assert contents(old.parent) == {"old": b"old"}
