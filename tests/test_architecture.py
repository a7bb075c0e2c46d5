"""The direction of imports, and the size of the public interface."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import wocrstats

PACKAGE = Path(wocrstats.__file__).parent
# Each part may import only those before it.
ORDER = """_version exceptions datasets _note _numeric _checks _progress _data _decompose _tuning
_sample _inference _fit _glm _cox _postfit _report _storage validation
_debiased_results _base_results _shared_results _base_model results
multi_results glm_results cox_results model glm cox kernel comparison side_by_side sklearn
__init__""".split()  # noqa: SIM905
ONLY_HOMES = {
    "patsy": {"_data"},
    "matplotlib": {"_report"},
    "sklearn": {"sklearn"},
    "dask": {"_data"},
}


def imports(path):
    """Yield (is it ours, its top-level name) for every import, however deeply nested."""
    folders = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((False, alias.name.split(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                start = folders[: len(folders) - node.level + 1] if node.level else ()
                yield node.level > 0, [*start, *name.split(".")][0]


@pytest.mark.parametrize("layer", ORDER)
@pytest.mark.slow
def test_imports_point_one_way(layer):
    files = list((PACKAGE / layer).rglob("*.py")) or [PACKAGE / f"{layer}.py"]
    found = {item for path in files for item in imports(path)}
    assert {name for ours, name in found if ours} <= set(ORDER[: ORDER.index(layer) + 1])
    outside = {name for ours, name in found if not ours} - sys.stdlib_module_names
    assert "wocrstats" not in outside
    assert all(layer in homes for library, homes in ONLY_HOMES.items() if library in outside)
    if layer in ("_decompose", "_tuning", "_inference"):
        assert outside <= {"numpy", "scipy"}


def test_every_module_has_a_layer():
    names = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert names == set(ORDER)


@pytest.mark.slow
def test_no_modules_import_one_another_in_a_circle():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        graph[path.with_suffix("")] = {
            path.parents[node.level - 1].joinpath(*name.split("."))
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.level
            for name in ([node.module] if node.module else [alias.name for alias in node.names])
        }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


@pytest.mark.slow
def test_no_file_or_class_name_means_two_things():
    paths = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, n in Counter(names + [p.name for p in paths]).items() if n > 1] == []


@pytest.mark.slow
def test_a_fit_loads_no_optional_library():
    code = (
        "import sys, wocrstats\n"
        "data = wocrstats.datasets.load_concrete()\n"
        "wocrstats.WOCR.from_formula('age ~ .', data).fit().summary()\n"
        "print([name for name in ('matplotlib', 'sklearn', 'dask') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def test_the_results_public_names_are_those_in_the_manual():
    page = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    table = page.split("| `WOCRResults` | |")[1].split("\n\n")[0]
    assert public(wocrstats.WOCRResults) | {"model"} == set(re.findall(r"`(\w+)", table))
    assert all(
        f"`{name}`" in page or f".{name}`" in page for name in wocrstats.__all__ if name[0] != "_"
    )


@pytest.mark.parametrize("name", [name for name in wocrstats.__all__ if "WOCR" in name])
def test_every_public_attribute_is_documented(name):
    kind = getattr(wocrstats, name)
    assert [item for item in public(kind) if not inspect.getdoc(getattr(kind, item))] == []
