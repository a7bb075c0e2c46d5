"""Several responses, against a fit of each by itself."""

import io
import pickle
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from tests.support import as_frame, flat, simulate, standardized
from wocrstats import GLMWOCR, WOCR, MultiWOCRResults, compare
from wocrstats._decompose import svd
from wocrstats._sample import sample, shared_folds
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
@pytest.mark.slow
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


@pytest.mark.slow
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


def many(n=80, p=6, count=20):
    rng, X = np.random.default_rng(3), simulate(n, p)[1]
    sizes = np.geomspace(0.01, 1, count)
    return X @ rng.normal(size=(p, count)) * sizes + rng.normal(size=(n, count)), X


@pytest.mark.parametrize(
    ("shape", "model", "fit"),
    [
        ((80, 6), {}, {"criterion": "gcv"}),
        ((80, 6), {"weights": np.linspace(1, 3, 80), "unpenalized": [1]}, {"criterion": "loo"}),
        ((80, 6), {"fit_intercept": False}, {"criterion": "reml", "bounds": {"lambda": (1, 50)}}),
        ((80, 6), {"unpenalized": [0]}, {"cv_groups": np.arange(80) // 20}),
        ((30, 50), {}, {}),
        ((60, 20), {"weights": np.linspace(1, 3, 60)}, {"cv_groups": np.arange(60) % 3}),
    ],
)
@pytest.mark.slow
def test_ridges_tuned_together_equal_their_own_fits(shape, model, fit):
    Y, X = many(*shape)
    results = WOCR(Y, X, **model).fit(**fit)
    assert len(results._fits.ridges.at) == 20
    ends, predicted = results.tuning_conf_int(), results.get_prediction(X[:4])
    for j in (0, 11, 19):
        alone = WOCR(Y[:, j], X, **model).fit(**fit)
        assert_allclose(results.params.iloc[:, j], alone.params, rtol=1e-4, atol=1e-7)
        assert_allclose(results.edf.iloc[j], alone.edf, atol=1e-4)
        assert_allclose(results.rsquared.iloc[j], alone.rsquared, atol=1e-5)
        assert_allclose(results.tuning_bse.iloc[j], alone.tuning_bse, rtol=1e-3)
        assert_allclose(ends.iloc[j], alone.tuning_conf_int().iloc[0], rtol=1e-3)
        theirs = alone.get_prediction(X[:4]).conf_int(obs=True)
        assert_allclose(predicted.conf_int(obs=True)[:, j], theirs, rtol=1e-4)


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.d.c"])
def test_the_held_out_score_is_that_of_refitting_without_each_row(variant):
    Y, X = many(30, 4, 3)
    results, Z = WOCR(Y, X, variant=variant).fit("gcv"), standardized(X)
    U = np.linalg.svd(Z, full_matrices=False)[0]
    for j, y in enumerate(Y.T):
        weights = results[j].components["weight"].to_numpy()
        kept, design, errors = weights > 1e-12, np.c_[np.ones(30), U], []
        design, penalty = design[:, [True, *kept]], np.diag([0, *(1 / weights[kept] - 1)])
        for i in range(30):
            A, b = np.delete(design, i, 0), np.delete(y, i)
            errors.append(y[i] - design[i] @ np.linalg.solve(A.T @ A + penalty, A.T @ b))
        expected = 1 - np.mean(np.square(errors)) / y.var()
        assert_allclose(results.rsquared_held_out.iloc[j], expected, atol=1e-7)


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PLS.k"])
def test_each_fold_is_decomposed_once(variant, monkeypatch):
    (Y, X), calls, decompose = many(count=12), [], svd.decompose
    for module in (sample, shared_folds):
        monkeypatch.setattr(module, "decompose", lambda *x: calls.append(1) or decompose(*x))
    WOCR(Y, X, variant=variant).fit("cv", cv_folds=4)
    assert len(calls) == 5


@pytest.mark.parametrize("given", [[1, 3, 2], {"y": 1, "u": 3, "np.log(v)": 2}])
def test_each_response_can_have_its_own_fixed_value(given):
    results = WOCR.from_formula(FORMULA, FRAME, variant="PLS.k").fit(fixed={"k": given})
    assert results.tuning_params["k"].tolist() == [1, 3, 2]
    alone = WOCR.from_formula(f"u ~ {RIGHT}", FRAME, variant="PLS.k").fit(fixed={"k": 3})
    assert_allclose(pickle.loads(pickle.dumps(results)).params["u"], alone.params)


@pytest.mark.parametrize(
    ("given", "match"), [([1, 2], "2 values for 3"), ({"w": 1}, "no response")]
)
def test_fixed_values_must_match_the_responses(given, match):
    with pytest.raises(WOCRError, match=match):
        WOCR.from_formula(FORMULA, FRAME).fit(fixed={"lambda": given})


@pytest.mark.slow
def test_groups_by_folds_come_near_the_best_of_a_dense_grid():
    (Y, X), runs = many(90, 8, 3), np.arange(90) // 30
    Y[:, 0] = standardized(X)[:, :2].sum(axis=1) + Y[:, 0]
    groups, Z = {"a": [0, 1], "b": list(range(2, 8))}, standardized(X)

    def error(y, penalties):
        own, found = Z / np.repeat(penalties, [2, 6]) ** 0.5, 0.0
        for run in range(3):
            fit = Ridge(59 / 89).fit(own[runs != run], y[runs != run])
            found += np.sum((y - fit.predict(own))[runs == run] ** 2)
        return found / 90

    results = WOCR(Y, Z, penalty_groups=groups, standardize=False).fit(cv_groups=runs)
    first, penalties = results[0], results.tuning_params.to_numpy()[0]
    assert_allclose(first.criterion_value, error(Y[:, 0], penalties), rtol=1e-5)
    grid = np.geomspace(0.1, 1e5, 9)
    assert first.criterion_value < 1.002 * min(error(Y[:, 0], [a, b]) for a in grid for b in grid)
    ridge = Ridge(1).fit(own := Z / np.repeat(penalties, [2, 6]) ** 0.5, Y[:, 0])
    alone = WOCR(Y[:, 0], Z, penalty_groups=groups, standardize=False).fit(cv_groups=runs)
    for found in (first, alone, pickle.loads(pickle.dumps(results))[0]):
        assert_allclose(found.predict(Z), ridge.predict(own), atol=1e-5)
        assert "no interval" in flat(found.summary())


@pytest.mark.slow
def test_a_file_holds_the_basis_once():
    sizes, (Y, X) = [], many(300, 100, 30)
    for count in (20, 30):
        WOCR(Y[:, :count], X).fit().save(file := io.BytesIO(), remove_data=True)
        sizes.append(file.tell())
    assert sizes[1] < 10 * 8 * 100 * (100 + 30) and np.diff(sizes) / 10 < 8000
    whole, bare = WOCR(Y, X).fit(), pickle.loads(file.getvalue())
    assert str(bare.summary()) == str(whole.summary())
    assert_allclose(bare.bse, whole.bse)
    ours, theirs = (x.get_prediction(X[:2], errors="empirical") for x in (bare, whole))
    assert_allclose(ours.conf_int(obs=True), theirs.conf_int(obs=True))


@pytest.mark.slow
def test_thousands_of_responses_need_no_square_matrix():
    Y, X = many(40, 3, 5000)
    tracemalloc.start()
    results = WOCR(Y, X).fit()
    assert results.params.shape == (4, 5000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 * 8 / 2
    text = flat(results.summary(slim=True, max_rows=3))
    assert "3 of 5000 responses" in text and "0.025" not in text
