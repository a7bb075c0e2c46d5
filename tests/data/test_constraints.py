import numpy as np
import patsy
import pytest
from numpy.testing import assert_array_equal

from wocrstats._data import linear_constraints
from wocrstats.exceptions import OptionError

NAMES = ["Intercept", "x1", "x10", "900 nm", "C(g)[T.b]", "bs(a, df=4)[0]", "a-b"]


@pytest.mark.parametrize(
    "hypotheses",
    [
        "x1",
        "x1 = 0, x10 = 2*x1",
        "x1 = x10 = 3",
        "-(x1 + 2) / 4 = x10 * 1e-2 - .5",
        "900 nm + C(g)[T.b] = 900, bs(a, df=4)[0] = a-b",
        ["x1 = 1", "Intercept"],
        {"x1": 2, "900 nm": -1},
        np.eye(7)[1],
        np.eye(7)[:2].tolist(),
        (np.eye(7)[:2], [1, 2]),
    ],
)
def test_equals_patsy(hypotheses):
    expected = patsy.DesignInfo(NAMES).linear_constraint(hypotheses)
    R, q = linear_constraints(hypotheses, NAMES)
    assert_array_equal(R, expected.coefs)
    assert_array_equal(q, expected.constants.ravel())


def test_names_that_are_numbers():
    R, q = linear_constraints("1 = 0, 2*0 = `2` + 1.5", ["0", "1", "2"])
    assert (R.tolist(), q.tolist()) == ([[0, 1, 0], [2, 0, -1]], [0, 1.5])


def test_many_names():
    R, _ = linear_constraints("v19999 = v2", [f"v{i}" for i in range(20_000)])
    assert R[0].nonzero()[0].tolist() == [2, 19_999]


@pytest.mark.parametrize(
    ("hypotheses", "message"),
    [
        ("901 nm = 0", "Did you mean '900 nm'"),
        ("C(g)[T.c] = 0", r"Did you mean 'C\(g\)\[T.b\]'"),
        ("x1 * x10", "not linear"),
        ("x1 / 0", "divides by 0"),
        ("x1 =", "missing"),
        ("", "missing"),
        ("(x1", "not closed"),
        ("x1 = x1", "no coefficient"),
        ([1, 0], "7 columns"),
        ((np.eye(7), [1, 2]), "q has 2"),
        (None, "7 columns"),
    ],
)
def test_errors_name_the_cause(hypotheses, message):
    with pytest.raises(OptionError, match=message):
        linear_constraints(hypotheses, NAMES)
