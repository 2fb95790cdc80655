"""The manual's examples run, its links lead somewhere, and it agrees with the code."""

import ast
import importlib
import json
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DOCS, PACKAGE = ROOT / "docs", ROOT / "qiskit_rlqec"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def markdown(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".ipynb":
        return text
    cells = json.loads(text)["cells"]
    return "\n\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")


def examples(page, language):
    """Each block, with blank lines before it so that a traceback gives the page's line."""
    text = markdown(page)
    blocks = (block for block in FENCE.finditer(text) if block[1] == language)
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", markdown(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def named(paths):
    return pytest.mark.parametrize("page", paths, ids=[path.name for path in paths])


@named([page for page in PAGES if examples(page, "python")])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page, "python"):
        exec(compile(example, str(page), "exec"), namespace)


@named([page for page in PAGES if examples(page, "py")])
def test_examples_too_slow_to_run_import_only_what_exists(page):
    for example in examples(page, "py"):
        for node in ast.walk(ast.parse(example, str(page))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qiskit_rlqec"):
                module = importlib.import_module(node.module)
                assert [name.name for name in node.names if not hasattr(module, name.name)] == []


@named(PAGES + NOTEBOOKS)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", markdown(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_api_reference_is_up_to_date():
    fresh = runpy.run_path(str(DOCS / "make_api.py"))["render"]()
    assert markdown(DOCS / "api.md") == fresh, "run: python docs/make_api.py"


def test_the_api_reference_describes_every_type_of_ours_that_it_returns():
    page = markdown(DOCS / "api.md")
    sources = "\n".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    ours = set(re.findall(r"^class ([A-Z]\w*)", sources, re.MULTILINE))
    returned = set(re.findall(r"\w+", " ".join(re.findall(r"\) -> (.*)", page)))) & ours
    assert "Score" in returned
    assert {name for name in returned if name.lower() not in anchors(DOCS / "api.md")} == set()


def stated_limits():
    row = r"\| ([\d,]+)(?: (MiB|GiB))? \| `([\w.]+)` \|$"
    units = {"": 1, "MiB": 2**20, "GiB": 2**30}
    rows = re.findall(row, markdown(DOCS / "limits.md"), re.MULTILINE)
    return {name: int(number.replace(",", "")) * units[unit] for number, unit, name in rows}


def test_the_stated_limits_are_the_constants():
    stated, actual = stated_limits(), {}
    for name in stated:
        module, _, constant = name.rpartition(".")
        actual[name] = getattr(importlib.import_module(f"qiskit_rlqec.{module}"), constant)
    assert stated == actual
    assert len(stated) == len(re.findall(r"` \|$", markdown(DOCS / "limits.md"), re.MULTILINE))


def test_every_limit_is_stated():
    constants = {
        ".".join([*path.relative_to(PACKAGE).with_suffix("").parts, name])
        for path in PACKAGE.rglob("*.py")
        for name in re.findall(r"^(MAX_\w+) =", path.read_text(encoding="utf-8"), re.MULTILINE)
    }
    # The first is IBM's, and stands with its other rules. The second is a table, given in words.
    assert constants - set(stated_limits()) == {
        "circuits.hardware.rules.MAX_OPERAND_BITS",
        "validation.paths.MAX_SUPEROPERATOR_QUBITS",
    }
