"""The direction of imports, and the size of the public interface."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import wocrstats

PACKAGE = Path(wocrstats.__file__).parent
BASE = {"exceptions", "_version"}
MAY_IMPORT = {
    "exceptions": set(),
    "_version": set(),
    "datasets": set(),
    "core": BASE,
    "inference": BASE | {"core"},
    "_data": BASE,
    "report": BASE | {"core"},
    "fitting": BASE | {"core", "inference", "_data", "report"},
}
for layer in [
    "facets",
    "results",
    "glm_results",
    "model",
    "glm",
    "kernel",
    "comparison",
    "sklearn",
    "__init__",
]:
    MAY_IMPORT[layer] = set(MAY_IMPORT)
ONLY_HOMES = {
    "patsy": {"_data"},
    "matplotlib": {"report"},
    "sklearn": {"sklearn"},
    "dask": {"_data", "fitting"},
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


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    files = list((PACKAGE / layer).glob("*.py")) or [PACKAGE / f"{layer}.py"]
    found = {item for path in files for item in imports(path)}
    assert {name for ours, name in found if ours} <= MAY_IMPORT[layer] | {layer}
    outside = {name for ours, name in found if not ours} - sys.stdlib_module_names
    assert "wocrstats" not in outside
    assert all(layer in homes for library, homes in ONLY_HOMES.items() if library in outside)
    if layer in ("core", "inference"):
        assert outside <= {"numpy", "scipy"}


def test_every_module_has_a_layer():
    names = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert names == set(MAY_IMPORT)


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
    table = page.split("| `WOCRResults` | |")[1].split("##")[0]
    assert public(wocrstats.WOCRResults) | {"model"} == set(re.findall(r"`(\w+)", table))
    assert all(
        f"`{name}`" in page or f".{name}`" in page for name in wocrstats.__all__ if name[0] != "_"
    )


@pytest.mark.parametrize("name", [name for name in wocrstats.__all__ if "WOCR" in name])
def test_every_public_attribute_is_documented(name):
    kind = getattr(wocrstats, name)
    assert [item for item in public(kind) if not inspect.getdoc(getattr(kind, item))] == []
