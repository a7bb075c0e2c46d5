"""A Series of the right length whose labels cannot be matched goes by position, with a warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from wocrstats import GLMWOCR, WOCR
from wocrstats._data import from_formula
from wocrstats.exceptions import DataError, DataWarning

W = np.linspace(1, 3, 60)
DEFAULT, SHIFTED = pd.RangeIndex(60), pd.RangeIndex(5, 65)
REPEATED = pd.Index(np.arange(60) % 7)
RESAMPLED = pd.Index(np.random.default_rng(0).integers(0, 60, 60))
OLS = {"lambda": 0}


def by_position():
    return pytest.warns(DataWarning, match="matched by position")


@pytest.mark.parametrize(
    ("rows", "labels"),
    [(DEFAULT, REPEATED), (RESAMPLED, REPEATED), (RESAMPLED, DEFAULT), (REPEATED, SHIFTED)],
)
def test_at_fit(rows, labels, data):
    expected = sm.WLS(data.y, sm.add_constant(data.x), W).fit().params
    with by_position():
        model = WOCR.from_formula("y ~ x", data.set_axis(rows), weights=pd.Series(W, labels))
    assert_allclose(model.fit(fixed=OLS).params, expected)


def test_a_wrong_length_or_a_missing_label_at_fit_is_an_error(data):
    for weights, message in [
        (pd.Series(W, REPEATED)[1:], "repeats labels"),
        (pd.Series(W, SHIFTED), "lacks the data's row 0"),
        (W[None], "has 1 value"),
    ]:
        with pytest.raises(DataError, match=message):
            WOCR.from_formula("y ~ x", data, weights=weights)


def test_at_prediction(data):
    results = GLMWOCR.from_formula("k ~ x", data, family=sm.families.Poisson(), exposure=W).fit()
    rate = results.predict(data, exposure=1).to_numpy()
    assert_allclose(results.predict(data, exposure=W[None]), rate * W)
    for labels in (SHIFTED, REPEATED):
        with by_position():
            assert_allclose(results.predict(data, exposure=pd.Series(W, labels)), rate * W)
    with pytest.warns(DataWarning, match="matched by label"):
        found = results.predict(data.loc[RESAMPLED], exposure=pd.Series(W))
    assert_allclose(found, (rate * W)[RESAMPLED])
    with pytest.raises(DataError, match="lacks the data's row 0"):
        results.predict(data[:3], exposure=pd.Series(W, SHIFTED))


def test_at_prediction_of_the_training_rows(data):
    design = from_formula("y ~ x", data, namespace={})
    assert_array_equal(design.rows.align(W[None], "exposure", predicting=True), W)
    with by_position():
        assert_array_equal(design.rows.align(pd.Series(W, SHIFTED), "exposure", predicting=True), W)


def test_on_dask(data):
    dd = pytest.importorskip("dask.dataframe")
    X = dd.from_pandas(data[["x"]].set_axis(RESAMPLED), npartitions=2, sort=False)
    with by_position() as caught:
        model = WOCR(data.y, X, weights=pd.Series(W))
    assert len(caught) == 2
    expected = sm.WLS(data.y, sm.add_constant(data.x), W).fit().params
    assert_allclose(model.fit(fixed=OLS).params, expected)
