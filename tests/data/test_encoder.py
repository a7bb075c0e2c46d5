"""New rows, and finding columns by name."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from wocrstats._data import from_arrays, from_formula
from wocrstats.exceptions import DataError, OptionError


def encode(formula, data):
    return from_formula(formula, data, namespace={}).encoder


def test_new_rows_equal_patsys(data):
    rhs = "g + center(x) + cr(z, df=4) + standardize(k)"
    info = patsy.dmatrix(rhs, data[:40]).design_info
    X, index = encode(f"y ~ {rhs}", data[:40]).transform(data[40:])
    assert_allclose(X, patsy.dmatrix(info, data[40:])[:, 1:], atol=1e-12)
    assert index.equals(data.index[40:])


def test_every_form_of_a_row(data):
    encoder = encode("y ~ np.log(x) + g + z", data)
    row = {"z": 3, "extra": "?", "g": "c", "x": np.e}
    for new in (row, [row], pd.Series(row), pd.DataFrame([row]), [np.e, "c", 3]):
        assert_allclose(encoder.transform(new)[0], [[1, 0, 1, 3]])
    assert encoder.transform(data.iloc[7])[1].tolist() == [7]
    assert encoder.transform(data[:0])[0].shape == (0, 4)


def test_one_dimension_is_a_column_for_one_predictor(data):
    for design in (from_arrays(data.y, data.x), from_arrays(data.y, data.x.to_numpy())):
        for new in ([1, 2], np.array([1, 2]), pd.Series([1, 2])):
            assert design.encoder.transform(new)[0].tolist() == [[1], [2]]
    X, index = from_arrays(data.y, data[["x", "z"]]).encoder.transform(np.array([1, 2]))
    assert (X.tolist(), index) == ([[1, 2]], None)


@pytest.mark.parametrize("rhs", ["x + z", "bs(x, df=4) + C(g):z", "I(x > 2) + z"])
def test_missing_values_spoil_their_own_rows_only(rhs, data):
    encoder = encode(f"y ~ {rhs}", data)
    new = data[:4].copy()
    new.loc[1, "x"] = np.nan
    expected = encoder.transform(data[:4])[0]
    expected[1] = np.nan
    assert_array_equal(encoder.transform(new)[0], expected)
    assert_array_equal(encoder.transform({"x": None, "z": 1, "g": None})[0], expected[1:2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="g"), "lack the column 'g'"),
        (lambda d: d.assign(g="new"), "'g' has the level 'new'"),
        (lambda d: d.assign(z="high"), "'z' must hold numbers, but has 'high'"),
        (lambda d: d.assign(z=np.inf), "'z' is inf"),
        (lambda d: d.assign(x=99), r"bs\(x, df=4\).*99 is outside"),
        (lambda d: d.rename(columns={"k": "z"}), "duplicate"),
        (lambda d: d[["z", "x", "g"]].to_numpy(), "Pass a DataFrame"),
    ],
)
def test_errors_name_the_cause(change, message, data):
    with pytest.raises(DataError, match=message):
        encode("y ~ z + bs(x, df=4) + g", data).transform(change(data))


def test_positions(data):
    encoder = encode("y ~ x*C(g) + I(z**2) + h", data)
    for wanted, expected in [
        ("x", [0]),
        ("g", [1, 2]),
        ("C(g)", [1, 2]),
        ("x:C(g)", [3, 4]),
        (["h", "C(g)[T.c]", 0, "x"], [6, 2, 0]),
        (("I(z**2)", "z", -1), [5, 6]),
    ]:
        assert encoder.positions(wanted, "unpenalized") == expected
    for wrong, message in [("hh", "Did you mean 'h'"), (7, "0 to 6"), ([True], "not True")]:
        with pytest.raises(OptionError, match=f"unpenalized.*{message}"):
            encoder.positions(wrong, "unpenalized")


def test_an_integer_label_comes_before_a_position(data):
    frame = data[["x", "z", "k"]].set_axis([5, 0, "k"], axis=1)
    assert from_arrays(data.y, frame).encoder.positions([0, 2], "it") == [1, 2]
