"""A quick run of examples/combinations.py, and the manual's table of which options go together."""

from pathlib import Path

import combinations
import pytest


@pytest.fixture(scope="module")
def refused():
    return combinations.refused_pairs()


def test_the_manuals_table_is_the_codes(refused):
    page = Path(__file__).parents[1] / "docs" / "limits.md"
    assert combinations.table(refused) in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("seed", range(16))
def test_a_random_combination(seed, refused):
    """A GLM refuses some triples of options, which the table omits. Then it is drawn again."""
    outcomes = (combinations.run_draw(x, refused, raises=True) for x in range(seed, 64, 16))
    assert ("passed", "") in outcomes
