"""Only a term that cannot read other rows is spared the trial on parts of the data."""

import numpy as np
import pytest

from wocrstats._data.formula import Scope


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("np.log(x + 1)", True),
        ("I(-x * (z > 0))", True),
        ("bs(np.maximum(x, z), df=df)", True),
        ("C(z, levels=[1, 2])", True),
        ("np.cumsum(x)", False),
        ("np.add.accumulate(x)", False),
        ("np.matmul(x, z)", False),
        ("I(x * (x @ z))", False),
        ("I(x * (3 in z))", False),
        ("I(x * vector)", False),
        ("center(x - x.mean())", False),
        ("bs(x, knots=[z.median()])", False),
        ("own(x)", False),
    ],
)
def test_elementwise_terms(term, expected):
    scope = Scope(["x", "z"], None, {"df": 4, "vector": np.arange(5), "own": np.sort})
    assert scope.expressions[scope.factor(term)].is_elementwise == expected
