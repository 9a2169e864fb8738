"""The shape of the package, and the examples in its manual."""

import ast
import inspect
import operator
import re
import subprocess
import sys
import types
from pathlib import Path

import pytest

import pymanopt_tgp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
REFERENCE = (ROOT / "docs/reference.md").read_text("utf-8")
# A module may import from its own entry and from those before it.
ORDER = [
    *("support", "geometry", "manifolds", "evaluation", "step", "curvature", "solver"),
    *("optimizers", "least_squares", "constraints", "tools", "problems", "old_pickles", "__init__"),
]
# The libraries that the extra `test` does not install, and what in an example needs each.
OPTIONAL = {"jax": r"\bjax\b", "torch": r"\b(py)?torch\b", "sksparse": r"\bsksparse\b"}


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore:::tornado", "ignore::ResourceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page):
    """The examples of a page build on each other, and hold assertions of their own."""
    code = "\n".join(examples(page))
    for library, use in OPTIONAL.items():
        if re.search(use, code):
            pytest.importorskip(library)
    exec(compile(code, page.name, "exec"), vars(types.ModuleType("example")))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_public_name_and_status_is_documented():
    assert [name for name in pymanopt_tgp.__all__ if f"`{name}" not in REFERENCE] == []
    statuses = (ROOT / "docs/statuses.md").read_text("utf-8")
    assert [status for status in pymanopt_tgp.Status if f"`{status.name}`" not in statuses] == []


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is not p.VAR_KEYWORD}


def test_the_table_of_keywords_matches_the_signatures():
    presets = {"TGP_A", "TGP_NA", "TGP_F", "TGP_LBFGS", "TGP_Newton", "RiemannianLBFGS"}
    groups = {
        "all": presets | {"AugmentedLagrangian", "TGP_LM"},
        "presets": presets,
        "line search": presets - {"TGP_F"},
        "TGP": presets - {"RiemannianLBFGS"},
    }
    required = inspect.Parameter.empty
    listed = {name: {} for name in groups["all"]} | {
        "multistart": {"optimizer": required, "problem": required},
        "compare": {"optimizers": required, "problem": required},
    }
    table = REFERENCE.split("## Keywords")[1].split("\n## ")[0]
    for keyword, default, owners in re.findall(r"^\| `(\w+)` \| (.*?) \| (.*?) \|", table, re.M):
        value = required if default == "required" else ast.literal_eval(default.strip("`"))
        for name in groups.get(owners) or re.findall(r"`(\w+)`", owners):
            assert keyword not in listed[name]
            listed[name][keyword] = value
    assert listed == {name: defaults(getattr(pymanopt_tgp, name)) for name in listed}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [(p.name, p.kind, p.default) for p in found]


def test_the_calls_in_the_reference_match_the_signatures():
    """A call that ends in "*, ..." leaves out those that can only be given by keyword."""
    calls = re.findall(r"`((?:problems\.)?\w+)\(([^`]*)\)`", REFERENCE)
    calls = [(name, text) for name, text in calls if name.split(".")[0] in pymanopt_tgp.__all__]
    checked = set()
    for name, text in calls:
        found = parameters(operator.attrgetter(name)(pymanopt_tgp))
        if text[:1].isdigit() or (found and not text):  # That is an example.
            continue
        if text.endswith("*, ..."):
            found = [each for each in found if each[1] is inspect.Parameter.POSITIONAL_OR_KEYWORD]
        assert parameters(eval(f"lambda {text.removesuffix('*, ...')}: None")) == found, name
        checked.add(name)
    # Users get results and statuses, and do not construct them.
    expected = set(pymanopt_tgp.__all__) - {"Status", "TGPResult", "problems"}
    assert checked == expected | {f"problems.{name}" for name in pymanopt_tgp.problems.__all__}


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
