"""A missing extra gives the command that installs it."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from qiskit_rlqec.extras import require

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize("extra", ["ibm", "dask", "tsne"])
def test_the_command_installs_what_the_extra_lists(extra):
    (listed,) = PROJECT["optional-dependencies"][extra]
    package = re.split("[<>=]", listed)[0]
    with pytest.raises(ImportError, match=rf"\[{extra}\].*pip install {package}$"):
        require("not_there.part", extra)


def test_an_installed_module_is_returned():
    assert require("tomllib", "dask") is tomllib


def test_a_broken_installation_keeps_its_own_error(tmp_path, monkeypatch):
    (tmp_path / "half_there.py").write_text("import not_there")
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    with pytest.raises(ImportError, match="^No module named 'not_there'$"):
        require("half_there", "dask")
