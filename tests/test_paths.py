from pathlib import Path

import pytest

from qiskit_rlqec.paths import as_path, real_path, same_file


def test_every_spelling_of_a_file_is_the_same_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert as_path("path", Path("~/a")) == tmp_path / "a" and real_path("path", "a").is_absolute()
    assert same_file("~/a", "b/../a") and not same_file("a", "b")
    Path("a").touch()
    Path("soft").symlink_to("a")
    Path("hard").hardlink_to("a")
    assert same_file("soft", "~/hard")


@pytest.mark.parametrize("path", [None, 3, b"a", "", "a\0"])
def test_what_is_no_path_is_refused_by_name(path):
    with pytest.raises((TypeError, ValueError), match="checkpoint must"):
        as_path("checkpoint", path)
