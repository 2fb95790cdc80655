"""The package where Numba can write no cache, as in a container or on a cluster."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import qiskit_rlqec

SCRIPT = """
from qiskit_rlqec.probe import double
print(double(21), double.stats.cache_path)
"""
PROBE = """
from .simulation.compilation import kernel

@kernel()
def double(number):
    return 2 * number
"""


def test_every_kernel_is_compiled_in_the_one_way():
    files = Path(qiskit_rlqec.__file__).parent.rglob("*.py")
    assert [
        f.name for f in files if re.search(r"jit\b|cache=True", f.read_text(encoding="utf-8"))
    ] == ["compilation.py"]


def test_kernels_are_defined_and_run_with_no_folder_for_a_cache(tmp_path):
    copy, home = tmp_path / "qiskit_rlqec", tmp_path / "home"
    source = Path(qiskit_rlqec.__file__).parent
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "probe.py").write_text(PROBE)
    # Root ignores permissions, so a plain file stands where each folder would have to go.
    for blocked in [home, *(path.parent / "__pycache__" for path in copy.rglob("__init__.py"))]:
        blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(home))
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name} | homes
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.stdout == "42 None\n", result.stderr
