"""Several responses, against a fit of each by itself."""

import io
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import as_frame, flat, simulate
from wocrstats import GLMWOCR, WOCR, MultiWOCRResults, compare
from wocrstats._fit import sample
from wocrstats.exceptions import NotAvailableError, WOCRError

Y, X = simulate(70, 4)
NOISE = np.random.default_rng(5).normal(size=(70, 2))
FRAME = as_frame(Y, X).assign(
    u=X[:, 0] + 2 * NOISE[:, 0], v=np.exp(NOISE[:, 1]), g=np.resize(list("abc"), 70)
)
RIGHT, NAMES = "x1 + x2 + x3 + x4 + g", ["y", "u", "np.log(v)"]
FORMULA = " + ".join(NAMES) + " ~ ."
WEIGHTS, GROUPS = np.linspace(1, 2, 70), np.arange(70) // 2


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {}),
        ({"variant": "PLS.k", "weights": WEIGHTS}, {"criterion": "cv", "cv_folds": 3}),
        ({"unpenalized": ["g"]}, {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}),
        ({"variant": "PCR.gamma.c", "rotation": "varimax"}, {}),
        ({"screen": 2}, {"cv_folds": 3}),
    ],
)
def test_each_response_equals_its_own_fit(model, fit):
    results = WOCR.from_formula(FORMULA, FRAME, **model).fit(**fit)
    loaded = pickle.loads(pickle.dumps(results))
    assert list(results) == list(results.params) == list(results.tuning_params.index) == NAMES
    for name in NAMES:
        alone = WOCR.from_formula(f"{name} ~ {RIGHT}", FRAME, **model).fit(**fit)
        for found in (results, loaded):
            assert str(found[name].summary()) == str(alone.summary())
            assert_allclose(found.resid[name], alone.resid, atol=1e-8)
            assert_allclose(found.predict(FRAME[:5])[name], alone.predict(FRAME[:5]), atol=1e-8)
            assert_allclose(found.bse[name], alone.bse, rtol=1e-6)
        assert f"{name} " in (text := flat(results.summary())) and f"{alone.edf:.2f}" in text


@pytest.mark.parametrize("shape", [(70, 4), (20, 30)])
def test_arrays_take_one_decomposition_for_all_fits(shape, monkeypatch):
    (y, X), calls, decompose = simulate(*shape), [], sample.decompose
    Y = np.c_[y, X[:, 0] + y[::-1]]
    expected = np.array([WOCR(column, X).fit().predict(X) for column in Y.T]).T
    monkeypatch.setattr(sample, "decompose", lambda *given: calls.append(1) or decompose(*given))
    model = WOCR(Y, X)
    results, _ = model.fit(), model.fit("aicc")
    assert len(calls) == 1 and results[1] is results["y2"]
    assert_allclose(results.predict(X), expected, rtol=1e-6)


def test_a_row_that_lacks_one_response_is_left_out_of_all():
    data = FRAME.assign(y=FRAME["y"].mask(FRAME.index < 2), u=FRAME["u"].mask(FRAME.index == 9))
    results = WOCR.from_formula(f"y + u ~ {RIGHT}", data).fit()
    alone = WOCR.from_formula(f"u ~ {RIGHT}", data.dropna()).fit()
    assert results.nobs == 67 and results.fittedvalues.index.equals(alone.resid.index)
    assert_allclose(results.params["u"], alone.params, rtol=1e-6)
    assert all("lacks any one" in flat(r.summary()) for r in (results, results["u"]))


def test_the_file_holds_the_rows_once_or_not_at_all():
    results, file = WOCR.from_formula(FORMULA, FRAME).fit(), io.BytesIO()
    assert pickle.dumps(results).count(X[3, 2].tobytes()) == 1
    results.save(file, remove_data=True)
    assert X[3, 2].tobytes() not in file.getvalue() and len(results["u"].resid) == 70
    loaded = MultiWOCRResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.model.fit().predict(FRAME), results.fittedvalues)
    with pytest.raises(NotAvailableError, match="remove_data"):
        _ = loaded.resid


def test_on_dask():
    data, options = FRAME.assign(u=FRAME["u"].mask(FRAME.index < 30)), {"cov_type": "HC1"}
    expected = WOCR.from_formula(FORMULA, data).fit(**options)
    parts = dd.from_pandas(data, 3)
    results = WOCR.from_formula(FORMULA, parts).fit(**options)
    assert_allclose(pickle.loads(pickle.dumps(results)).bse, expected.bse, rtol=1e-6)
    assert_allclose(results.predict(parts).compute(), expected.predict(data), atol=1e-6)
    assert_allclose(results.resid.compute(), expected.resid, atol=1e-6)
    both = FRAME[["y", "u"]].to_numpy()
    by_arrays = WOCR(da.from_array(both, (30, 1)), da.from_array(X, 25)).fit()
    assert_allclose(by_arrays.resid.compute(), WOCR(both, X).fit().resid, atol=1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: WOCR.from_formula("y + y ~ x1", FRAME), "twice"),
        (lambda: WOCR.from_formula("y + g ~ x1", FRAME), "'g' has the text"),
        (lambda: WOCR.from_formula("y + u ~ x1 + u", FRAME), "also a predictor"),
        (lambda: WOCR.from_formula("y * u ~ x1", FRAME), "joined by"),
        (lambda: WOCR(FRAME[["y", "y"]], X), "duplicate"),
        (lambda: WOCR(np.c_[Y, np.where(Y > 3, np.inf, Y)], X), "y2"),
        (lambda: WOCR(np.c_[Y, np.where(Y > 3, np.nan, Y)], X), "missing='drop'"),
        (lambda: GLMWOCR(np.c_[Y, Y], X), "must have one"),
        (lambda: compare("y + u ~ x1", FRAME), "one response"),
    ],
)
def test_bad_responses(attempt, message):
    with pytest.raises(WOCRError, match=message):
        attempt()


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.gamma.c", "CR.alpha.k"])
@pytest.mark.parametrize("level", [0.0, 3.7])
def test_a_constant_response_does_not_stop_the_others(variant, level):
    results = pickle.loads(pickle.dumps(WOCR(np.c_[np.full(70, level), Y], X, variant).fit()))
    assert_allclose(results.params["y1"], [level, 0, 0, 0, 0], atol=1e-14)
    assert_allclose(results.params["y2"], WOCR(Y, X, variant).fit().params)
    assert results.pvalues["y1"].isna().all() and "constant" in str(results.summary())
    assert "The response is constant" in str(results["y1"].summary())
