"""The shape of the package, and the examples in its manual."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pymanopt_tgp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A module may import from its own entry and from those before it.
ORDER = [
    *("support", "geometry", "manifolds", "evaluation", "steps", "scalings", "directions"),
    *("optimizers", "constraints", "experiments", "problems", "old_pickles", "__init__"),
]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore:::tornado", "ignore::ResourceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page):
    """The examples of a page build on each other, and hold assertions of their own."""
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_and_status_is_documented():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in pymanopt_tgp.__all__ if f"`{name}" not in reference] == []
    choosing = (ROOT / "docs/choosing.md").read_text("utf-8")
    assert [status for status in pymanopt_tgp.Status if f"`{status.name}`" not in choosing] == []


def test_imports_point_one_way():
    package = ROOT / "pymanopt_tgp"
    for path in package.rglob("*.py"):
        rank = ORDER.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymanopt_tgp"):
                entries = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert max(map(ORDER.index, entries)) <= rank, f"{path.name}: {entries}"


def test_importing_loads_neither_matplotlib_nor_dask():
    code = (
        "import sys, pymanopt_tgp; print(*{'matplotlib', 'dask', 'distributed'} & {*sys.modules})"
    )
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True)
    assert loaded.stdout.split() == []
