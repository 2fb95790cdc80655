"""The tutorials run as they are saved, on a small budget."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))
each = pytest.mark.parametrize("path", TUTORIALS, ids=[path.stem for path in TUTORIALS])


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(notebook):
    """How many pictures each cell shows."""
    cells = code_cells(notebook)
    return [sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in cells]


def test_there_are_six():
    assert len(TUTORIALS) == 6


@each
def test_a_tutorial_runs_and_draws_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("RLQEC_TUTORIAL_BUDGET", "0.5")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    saved = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(saved)
    assert pictures(notebook) == saved


@each
def test_the_saved_outputs_are_of_one_clean_run(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert 'os.environ.get("RLQEC_TUTORIAL_BUDGET"' in cells[0].source
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"\r|(?<![\w.])/\w+/\w+", text), "a progress bar or a path"
    assert path.stat().st_size < 450_000
