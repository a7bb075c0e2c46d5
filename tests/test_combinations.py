"""A quick run of studies/combinations.py, and the manual's table of which options go together."""

from dataclasses import replace
from pathlib import Path

import combinations
import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow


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


def test_the_order_of_rows_and_columns_does_not_change_an_interval_by_folds_on_dask():
    options = {"variant": "PCR.d.a.c", "criterion": "cv", "form": "dask", "rough": True}
    rng = np.random.default_rng(0)
    case = combinations.make_case(options, rng)
    twins = case, case.take(rng.permutation(len(case.X))), replace(case, X=case.X.iloc[:, ::-1])
    first, *others = (twin.fit().edf_conf_int() for twin in twins)
    assert_allclose(others, [first] * 2, rtol=1e-3)
