"""Every code block in the README and the manual runs, and prints what the page shows."""

import doctest
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import wocrstats.model

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: re.findall(r"^```(\w+)\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)
    for path in [
        ROOT / "README.md",
        ROOT / "ARCHITECTURE.md",
        *sorted((ROOT / "docs").glob("*.md")),
    ]
}


@pytest.mark.parametrize("page", [name for name, blocks in PAGES.items() if blocks])
def test_a_pages_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, script = {}, (ROOT / ".ci" / "run").read_text()
    for language, text in PAGES[page]:
        assert language in ("python", "text", "sh")
        if language == "python":
            exec(compile(text, page, "exec"), namespace)
        elif language == "text":
            assert text in capsys.readouterr().out
        else:  # these build environments, which is the work of .ci/run
            assert all(f"\n{line.split('#')[0].strip()}\n" in script for line in text.splitlines())
    pyplot.close("all")


def test_the_docstrings_example():
    outcome = doctest.testmod(wocrstats.model)
    assert outcome.attempted and not outcome.failed
