import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from wocrstats import WOCR
from wocrstats._data import from_arrays, from_formula
from wocrstats.exceptions import DataError

X = np.random.default_rng(0).normal(size=(8, 3))
Y = np.arange(8.0)


def test_a_small_array_is_copied():
    design = from_arrays(Y, X)
    assert (design.encoder.names, design.encoder.response_name) == (["x1", "x2", "x3"], "y")
    assert (design.index, design.checksums, design.encoder.has_intercept) == (None, None, True)
    assert not np.shares_memory(design.X, X) and not np.shares_memory(design.y, Y)
    assert_array_equal(design.X, X)


def test_big_data_are_borrowed_without_a_temporary():
    table = np.random.default_rng(0).random((21_000, 201))
    frame = pd.DataFrame(table, columns=["y", *range(200)], copy=False)
    tracemalloc.start()
    designs = [
        from_arrays(table[:, 0], table[:, 1:]),
        from_arrays(frame.y, frame.iloc[:, 1:]),
        from_formula("y ~ .", frame, namespace={}),
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < table.size  # the bytes of one boolean for each cell
    assert all(d.checksums is not None and np.shares_memory(d.X, table) for d in designs)
    assert from_arrays(table[:, 0], table.astype(np.float32)).checksums is None
    wide = pd.DataFrame(table.T, copy=False)
    wide["y"] = np.arange(201.0)
    design = from_formula("y ~ .", wide, namespace={})
    borrowed = design.checksums is not None
    assert borrowed == np.shares_memory(design.X, table)
    assert borrowed or pd.__version__.startswith("2.")  # which copies when it slices blocks


@pytest.mark.parametrize("at", [0, 1, 3])
def test_a_column_of_ones_is_the_intercept(at):
    array = np.insert(X, at, 1, axis=1)
    frame = pd.DataFrame(X, columns=list("abc"))
    frame.insert(at, "const", 1.0)
    for design in (
        from_arrays(Y, array, fit_intercept=False),
        from_arrays(Y, frame, fit_intercept=False),
        from_formula("y ~ . - 1", frame.assign(y=Y), namespace={}),
    ):
        assert design.encoder.has_intercept
        assert_array_equal(design.X, X)
        for new in (X, array, frame, frame.drop(columns="const")):
            assert_array_equal(design.encoder.transform(new)[0], X)


def test_other_constants_stay():
    design = from_arrays(Y, np.c_[X, np.full(8, 14.62), [0, 2] * 4], fit_intercept=False)
    assert (design.X.shape, design.encoder.has_intercept) == ((8, 5), False)


def test_missing_masked_and_weightless_rows():
    masked = np.ma.array(X, mask=np.arange(24).reshape(8, 3) == 4)
    weights = [1, 1, np.nan, 0, 2, 3, 4, 5]
    with pytest.raises(DataError, match="'x2', first in row 1"):
        from_arrays(Y, masked)
    for exog in (masked, masked.tolist()):
        design = from_arrays(Y, exog, weights=weights, missing="drop")
        assert (design.y.tolist(), design.n_missing) == ([0, 4, 5, 6, 7], 2)
        assert design.weights.tolist() == [1, 2, 3, 4, 5]
        assert_array_equal(design.X, X[[0, 4, 5, 6, 7]])


def test_a_sum_that_overflows_is_not_an_infinite_value():
    assert from_arrays(Y, np.abs(X) * 5e307).X.max() == np.abs(X).max() * 5e307


def test_a_frame_is_coded_as_under_the_dot(data):
    design = from_arrays(data.y.iloc[::-1], data[["x", "g", "k", "b"]], weights="k")
    assert design.encoder.names == ["x", "g[T.b]", "g[T.c]", "b"]
    assert_array_equal(design.X.T, [data.x, data.g == "b", data.g == "c", data.b])
    assert_array_equal(design.y, data.y)
    with pytest.raises(DataError, match="different indexes"):
        from_arrays(data.y[1:], data[["x"]][:-1])


def test_lists_with_text():
    design = from_arrays([1, 2, 4, 3], [[1.5, "a"], [2, "b"], [0, "a"], [1, "b"]])
    assert (design.encoder.names, design.index) == (["x1", "x2[T.b]"], None)
    assert design.encoder.transform([7, "b"])[0].tolist() == [[7, 1]]


@pytest.mark.parametrize(
    ("endog", "exog", "options", "message"),
    [
        (np.full(8, 14.62), X, {}, "constant"),
        (Y, X[:, :0], {}, "no predictors"),
        (Y, np.ones(8), {}, "no predictors"),
        (Y[:2], X[:2], {}, "at least 3 rows"),
        (Y[:0], X[:0], {}, "no rows"),
        (Y * np.nan, X, {"missing": "drop"}, "No rows are left"),
        (Y, X.T, {}, "Transpose"),
        (X, Y, {}, "3 columns"),
        (Y, X + 1j, {}, "complex"),
        (Y + 1j, X, {}, "complex"),
        (Y, sparse.csr_matrix(X[1:]), {}, "same rows"),
        (Y, X[:, :, None], {}, "two dimensions"),
        (Y, None, {}, "exog must have"),
        (Y, [[1, 2], [3]], {}, "differ in length"),
        (Y, np.where(X[2, 1] == X, -np.inf, X), {}, "'x2' is -inf in row 2"),
        (Y, X, {"weights": Y - 1}, "row 0 has -1"),
        (Y, X, {"weights": Y + np.inf}, "finite"),
        (Y, X, {"weights": Y[1:]}, "weights has 7 values"),
        (Y, X, {"weights": "w"}, "only when the data are a DataFrame"),
    ],
)
def test_errors_name_the_cause(endog, exog, options, message):
    with pytest.raises(DataError, match=message):
        from_arrays(endog, exog, **options)


def test_a_column_taken_for_the_intercept_must_stay_one():
    results = WOCR(Y, np.c_[X, np.ones(8)]).fit()
    with pytest.raises(DataError, match="position 3 was 1 in every training row"):
        results.predict(np.c_[X, np.arange(8)])
