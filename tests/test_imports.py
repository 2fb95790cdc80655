"""Imports between the package's folders run one way, as docs/architecture.md says."""

import ast
import graphlib
import importlib.util
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "qiskit_rlqec"
BELOW = {
    "problem": set(),
    "simulation": {"problem"},
    "control": {"problem", "simulation"},
    "learning": {"problem", "simulation", "control"},
    "circuits": {"problem", "simulation", "control"},
    "storage": {"problem", "simulation", "control", "learning"},
}


def imported(node, package):
    """The full names that run-time imports under ``node`` ask for, in functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        yield from (f"{module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child, package)


@pytest.fixture(scope="module")
def imports():
    """What each folder, or top-level module, imports."""
    found = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        tree = ast.parse(path.read_text(encoding="utf-8"))
        found[parts[0]].update(imported(tree, ".".join([PACKAGE.name, *parts[:-1]])))
    return dict(found)


def ours(names):
    return {name.split(".")[1] for name in names if name.startswith("qiskit_rlqec.")}


@pytest.mark.parametrize("folder", BELOW)
def test_a_folder_imports_only_those_below_it(imports, folder):
    assert folder in ours(imports[folder])
    assert ours(imports[folder]) - {folder, "monitoring", "paths"} <= BELOW[folder]


def test_the_top_level_has_no_cycle_either(imports):
    graph = {part: ours(names) - {part} for part, names in imports.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("problem") < order.index("policy") < order.index("cli")


def module_imports():
    """What each module imports, as the names of modules."""
    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        names = set(
            imported(ast.parse(path.read_text(encoding="utf-8")), module.rpartition(".")[0])
        )
        names |= {name.rpartition(".")[0] for name in names - paths.keys()}
        found[module] = (names | {f"{name}.__init__" for name in names}) & paths.keys() - {module}
    return found


@pytest.mark.parametrize("folder", ["control", "learning", "circuits", "simulation"])
def test_subfolders_have_no_cycle(folder):
    graph = defaultdict(set)
    for module, names in module_imports().items():
        parts = [name.split(".") for name in (module, *names)]
        inside = [p[2] if p[1] == folder and len(p) > 3 else None for p in parts]
        if inside[0]:
            graph[inside[0]] |= set(inside[1:]) - {inside[0], None}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= 3


def test_no_learner_imports_a_baseline(imports):
    searches = [
        names
        for module, names in module_imports().items()
        if ".baselines" not in module and ".control." in module
    ]
    assert not [name for names in searches for name in names if ".baselines" in name]
    assert [name for name in imports["learning"] if "baselines" in name.split(".")] == []


def test_only_training_imports_torch(imports):
    users = {part for part, names in imports.items() for n in names if n.split(".")[0] == "torch"}
    assert users - {"training"} == {"learning"}
    from_learning = {n for n in imports["storage"] if n.startswith("qiskit_rlqec.learning")}
    assert from_learning == {"qiskit_rlqec.learning.progress.Progress"}
