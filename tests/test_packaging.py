"""The bundled data, and the declared lower bounds."""

import re
from importlib import resources
from pathlib import Path

from wocrstats import datasets

ROOT = Path(__file__).parent.parent


def test_the_data_sets_come_with_their_credit():
    assert (datasets.load_concrete().shape, datasets.load_meats().shape) == ((1030, 9), (215, 103))
    notice = (resources.files(datasets) / "NOTICE.txt").read_text()
    assert "I-Cheng Yeh" in notice and "permission note is attached" in notice


def test_the_lower_bounds_are_the_ones_tested():
    declared = dict(
        re.findall(r"^ +([\w-]+)(?:\[.*\])?>=([\d.]+)$", (ROOT / "setup.cfg").read_text(), re.M)
    )
    tested = dict(
        re.findall(r"^([\w-]+)==([\d.]+)$", (ROOT / ".ci" / "oldest.txt").read_text(), re.M)
    )
    del declared["pytest"]
    assert len(declared) == 9
    assert all(tested[name] in (bound, f"{bound}.0") for name, bound in declared.items())
