"""Rules of the layout that import-linter cannot state."""

import ast
import re
from pathlib import Path

import graphcs

ROOT = Path(graphcs.__file__).parent
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted(ROOT.rglob("*.py"))
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def trespasses(source):
    """List the underscore names that a module uses and does not define."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {"_replace", "_asdict", "_fields", "_getframe"}  # documented by Python
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            own.add(node.attr)
    found = []
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "super()":
            found += [node.attr] * (is_private(node.attr) and node.attr not in own)
        elif isinstance(node, ast.ImportFrom):
            folder = ROOT.parent / (node.module or "").replace(".", "/")
            names = [alias.name for alias in node.names if is_private(alias.name)]
            found += [name for name in names if not (folder / f"{name}.py").exists()]
    return found


def test_no_module_reaches_for_the_private_names_of_another():
    assert trespasses("from graphcs.metrics import _a\ngraph._b") == ["_a", "_b"]
    found = {name: trespasses(source) for name, source in SOURCES.items()}
    assert {name: names for name, names in found.items() if names} == {}


def test_estimators_know_nothing_of_tables_or_masks():
    behind_the_door = ("base.py", "graph/", "randomized/", "solvers/", "priors/")
    behind_the_door += ("learned/", "placement/", "temporal/", "adaptive/")
    telltale = re.compile(
        r"\.iloc\b|np\.ma\.|\bis_frame\(|import narwhals|\.to_numpy\("
    )
    assert [
        name
        for name, source in SOURCES.items()
        if name.startswith(behind_the_door) and telltale.search(source)
    ] == []
