"""No modules of the package import each other in a circle, not even for annotations."""

import ast
import graphlib
from pathlib import Path

import pymanopt_tgp

PACKAGE = Path(pymanopt_tgp.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


def test_the_imports_have_no_cycle():
    graph = {name: {*imported_by(path)} & MODULES.keys() for name, path in MODULES.items()}
    assert "pymanopt_tgp.solver.monitor" in graph["pymanopt_tgp.solver.driver"]
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises at a cycle.
    assert len(order) == len(MODULES)
