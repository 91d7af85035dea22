"""The direction of the imports, and the names that were released."""

import ast
import inspect
import subprocess
import sys
from functools import reduce
from graphlib import TopologicalSorter
from importlib import import_module

import pytest

from tests.real import TOP

MAY_IMPORT = {
    "nut": "",
    "link": "nut",
    "protocols": "link",
    "battery": "nut",
    "state": "nut protocols battery",
    "config": "nut link protocols state",
    "driver": "nut link protocols battery state config",
    "admin": "nut link protocols battery state config driver",
    "retired": "nut battery state",
    "simulators": "nut link",
    "cli": "nut link protocols battery state config driver admin simulators",
}
RELEASED = [
    line.split()
    for release in sorted((TOP / "tests/data").glob("released-names-*.txt"))
    for line in release.read_text().splitlines()[1:]
]


def module_name(path):
    return ".".join(path.relative_to(TOP).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in (TOP / "nutbridge").rglob("*.py")}


def imports(path):
    """Of our own modules, but for those that only the type checker makes."""
    tree = ast.parse(path.read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body.clear()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nutbridge"):
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in MODULES else node.module


def stage(module):
    return [*module.split("."), ""][1]


def test_imports_run_one_way():
    graph = {module: set(imports(path)) for module, path in MODULES.items()}
    del graph["nutbridge.__main__"]
    TopologicalSorter(graph).prepare()  # raises on a circle
    wrong = [
        (module, used)
        for module, uses in graph.items()
        for used in uses
        if used not in MODULES
        or stage(used)
        in MAY_IMPORT.keys() - {stage(module)} - set(MAY_IMPORT.get(stage(module), "").split())
    ]
    assert wrong == []


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line[0])
def test_released_names_keep_their_paths_and_parameters(line):
    module, *entries = line
    home = import_module(module)
    for entry in entries:
        name, bracket, listed = entry.removesuffix(")").partition("(")
        found = reduce(getattr, name.split("."), home)
        if bracket:
            released = [each for each in listed.split(",") if each]
            names = [each.rstrip("=") for each in released]
            signature = inspect.signature(found)
            assert list(signature.parameters)[: len(names)] == names, name
            signature.bind(*(each for each in released if not each.endswith("=")))


@pytest.mark.real
def test_every_way_of_writing_an_old_import():
    program = (
        "import nutbridge.monitor; from nutbridge import oneshot, link; "
        "from nutbridge.settings import *; from nutbridge.driver import Driver; "
        "print(nutbridge.monitor.Monitor.__name__, oneshot.UNREACHABLE, link.Link.__name__, AUTO)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "Monitor 255 Link auto\n", result.stderr
