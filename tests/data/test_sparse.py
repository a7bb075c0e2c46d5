"""Sparse predictors, against the same ones dense."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from wocrstats import GLMWOCR, WOCR
from wocrstats._data import sparse as limits
from wocrstats.exceptions import DataError, NotAvailableError

RNG, N = np.random.default_rng(6), 300
DENSE = np.c_[
    np.eye(8)[RNG.integers(8, size=N)], RNG.normal(size=(N, 3)) * (RNG.random((N, 3)) < 0.3)
]
Y = DENSE @ RNG.normal(size=11) + RNG.normal(size=N)


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(limits, "_SMALL_CELLS", 0)
    monkeypatch.setattr(limits, "_PIECE_CELLS", 800)


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {}),
        ({"weights": np.arange(N) % 3, "fit_intercept": False}, {"cov_type": "HC3"}),
        ({"unpenalized": [9]}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(N) % 40}}),
        ({"variant": "PLS.k"}, {"criterion": "cv", "cv_folds": 3}),
    ],
)
@pytest.mark.usefixtures("in_pieces")
def test_a_tall_matrix_gives_the_dense_results(model, fit):
    X = np.c_[DENSE, np.ones(N)]
    X[7, 9] = np.nan
    found, expected = (
        WOCR(Y, given, missing="drop", **model).fit(**fit) for given in (sparse.coo_array(X), X)
    )
    assert sparse.issparse(found.model._sample.rows.block.X)
    for name in ("params", "bse", "tuning_params", "tuning_bse", "resid"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-8)
    assert_allclose(found.predict(sparse.csc_matrix(X)), expected.predict(X), atol=1e-7)
    errors = [r.get_prediction(sparse.csr_matrix(X[:3])).se_obs for r in (found, expected)]
    assert_allclose(*errors, rtol=1e-6)


@pytest.mark.usefixtures("in_pieces")
def test_several_responses_and_a_glm():
    X, both = sparse.csr_matrix(DENSE), np.c_[Y, Y[::-1] + DENSE[:, 9]]
    assert_allclose(WOCR(both, X).fit().resid, WOCR(both, DENSE).fit().resid, atol=1e-7)
    assert_allclose(GLMWOCR(Y, X).fit().predict(X), GLMWOCR(Y, DENSE).fit().fittedvalues)


def test_a_tall_matrix_is_never_dense():
    n, p = 150_000, 60
    X = sparse.csr_matrix((np.ones(n), RNG.integers(p, size=n), np.arange(n + 1)))
    y = X @ RNG.normal(size=p) + RNG.normal(size=n)
    WOCR(y[:200], X[:200]).fit()  # imports are not counted
    tracemalloc.start()
    results = WOCR(y, X).fit()
    fitted, peak = results.predict(X), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 3 and np.std(y - fitted) == pytest.approx(1, abs=0.01)


@pytest.mark.usefixtures("in_pieces")
def test_what_is_refused(monkeypatch):
    with pytest.raises(NotAvailableError, match="100,000 x 9,000.*100,000,000 cells"):
        WOCR(np.arange(100_000.0), sparse.eye(100_000, 9_000))
    for value, message in ((np.inf, "'x10'.*row 4"), (np.nan, "'x10'.*row 4"), (1j, "complex")):
        X = DENSE.astype(type(value))
        X[4, 9] = value
        with pytest.raises(DataError, match=message):
            WOCR(Y, sparse.csr_matrix(X))
    monkeypatch.setattr(limits, "MAX_DENSE_CELLS", 1000)
    with pytest.raises(NotAvailableError, match="dense for criterion='loo'"):
        WOCR(Y, sparse.csr_matrix(DENSE)).fit("loo")


class Subclass(sparse.csr_matrix):
    pass


@pytest.mark.parametrize("form", [sparse.dok_array, sparse.dok_matrix, Subclass])
def test_every_class_of_scipys_is_a_matrix(form):
    found, expected = WOCR(Y, form(DENSE)).fit(), WOCR(Y, DENSE).fit()
    assert_allclose(found.params, expected.params, rtol=1e-7)
    row = found.get_prediction(form(DENSE[:1])).predicted_mean
    assert_allclose(row, expected.predict(DENSE[:1]), rtol=1e-7)


def test_a_repeated_true_is_true():
    words = np.random.default_rng(0).integers(5, size=3 * N)
    X = sparse.csr_array((np.ones(3 * N, bool), words, np.arange(0, 3 * N + 1, 3)), (N, 5))
    results = WOCR(Y, X).fit()
    assert_allclose(results.predict(X), WOCR(Y, X.toarray()).fit().fittedvalues)


def test_a_column_of_nan_is_no_intercept(monkeypatch):
    monkeypatch.setattr("wocrstats._data.sparse._SMALL_CELLS", 0)
    with pytest.raises(DataError, match="missing values .* 'x1'"):
        WOCR(Y, sparse.csr_array(np.c_[np.full(N, np.nan), DENSE]), fit_intercept=False)
