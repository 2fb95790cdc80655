"""Kernels whose cache is full or damaged."""

import errno
import runpy

import pytest
from numba.core import caching, config


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Write a kernel's source file, and load it as a new process would."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "probe.py"

    def load(factor=None):
        if factor is not None:
            path.write_text(
                "from qiskit_rlqec.simulation.compilation import kernel\n"
                f"@kernel()\ndef times(number):\n    return {factor} * number\n"
            )
        return runpy.run_path(str(path), run_name="__main__")["times"]

    return load


def test_a_kernel_is_cached(define):
    assert define(2)(21) == 42
    again = define()
    assert again(21) == 42 and again.stats.cache_hits


def test_a_full_folder_neither_stops_a_kernel_nor_revives_an_older_one(define, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert define(2)(1) == 2
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert define(30)(1) == 30
    assert define()(1) == 30


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_was_cut_short_is_written_again(define, tmp_path, suffix):
    define(2)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:20])
    assert define()(21) == 42
    again = define()
    assert again(21) == 42 and again.stats.cache_hits
