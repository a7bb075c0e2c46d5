"""REML's lambda over new rows, on wide data."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space

from tests.support import flat, simulate, standardized
from wocrstats import GLMWOCR, WOCR
from wocrstats._inference.tuning import likelihood_ratio
from wocrstats.exceptions import NotAvailableError


def heavy_rows(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, size=(n, 4)) @ rng.normal(size=(4, p)) + rng.normal(size=(n, p))
    return X @ rng.normal(size=p) / p**0.5 + rng.standard_t(3, size=n), X


def reml(y, Z, fixed, log_penalty):
    """The textbook criterion, on contrasts that are free of the fixed effects."""
    K = null_space(fixed.T)
    V = K.T @ (np.eye(len(y)) + Z @ Z.T / np.exp(log_penalty)) @ K
    return len(V) * np.log(y @ K @ np.linalg.solve(V, K.T @ y)) + np.linalg.slogdet(V)[1]


def deleted_scores(y, Z, fixed, log_penalty):
    rests = ([np.delete(part, i, 0) for part in (y, Z, fixed)] for i in range(len(y)))
    rises = [reml(*x, log_penalty + 1e-4) - reml(*x, log_penalty - 1e-4) for x in rests]
    return np.array(rises) / 2e-4


@pytest.mark.parametrize(("p", "unpenalized"), [(40, []), (30, [0, 1]), (18, [])])
def test_the_closed_form_is_that_of_deleting_each_row(p, unpenalized, monkeypatch):
    (y, X), seen, original = heavy_rows(24, p), [], likelihood_ratio.variance_by_jackknife
    weights = np.linspace(0.5, 2, 24)
    monkeypatch.setattr(
        likelihood_ratio, "variance_by_jackknife", lambda x, *a: seen.append(x) or original(x, *a)
    )
    results = WOCR(y, X, unpenalized=unpenalized, weights=weights, standardize=False).fit("reml")
    assert results.tuning_status == "interior"
    root = np.sqrt(weights)[:, None]
    parts = (
        y * root[:, 0],
        np.delete(X, unpenalized, 1) * root,
        np.c_[root, X[:, unpenalized] * root],
    )
    expected = deleted_scores(*parts, np.log(results.tuning_params["lambda"]))
    assert_allclose(seen[0][:, 0], expected, atol=1e-5)


def test_the_error_and_the_interval_are_those_of_a_simulated_correction():
    (y, X), rng = heavy_rows(30, 40, seed=3), np.random.default_rng(0)
    results, Z, ones = WOCR(y, X).fit(), standardized(X), np.ones((30, 1))
    penalty = results.tuning_params["lambda"]
    U, d, _ = np.linalg.svd(Z, full_matrices=False)
    U, z = U[:, :29], d[:29] ** 2

    def scores(gamma):  # (draws, rows)
        def without_each(log_penalty):
            r = 1 / (1 + z / np.exp(log_penalty))
            m, S = U**2 @ r, (gamma**2 @ r)[:, None]
            return 28 * np.log(S - (r * gamma @ U.T) ** 2 / m) - np.log(r).sum() + np.log(m)

        u = (without_each(np.log(penalty) + 1e-4) - without_each(np.log(penalty) - 1e-4)) / 2e-4
        return u - u.mean(axis=1, keepdims=True)

    u, w = scores(y[None] @ U)[0], z / (z + penalty)
    expected = np.mean(np.sum(scores(rng.normal(size=(20_000, 29)) / np.sqrt(1 - w)) ** 2, axis=1))
    H, df = np.sum((w - w.mean()) ** 2), 2 * (u @ u) ** 2 / np.sum((u**2 - u @ u / 30) ** 2)
    corrected = u @ u - expected + 2 * H
    assert corrected > 3 * H
    assert results.tuning_bse_log["lambda"] == pytest.approx(corrected**0.5 / H, rel=0.02)
    end = results.tuning_conf_int().loc["lambda", "upper"]
    excess = reml(y, Z, ones, np.log(end)) - reml(y, Z, ones, np.log(penalty))
    assert excess == pytest.approx(stats.t.ppf(0.975, df) ** 2 * corrected / (2 * H), rel=0.04)


@pytest.mark.parametrize("seed", range(8))
def test_it_holds_the_plain_ratios_interval_in_any_order_and_units(seed):
    y, X = heavy_rows(25, 60, seed)
    results, order = WOCR(y, X).fit(), np.random.default_rng(seed).permutation(25)
    path, (low, high) = results.criterion_path(), results.tuning_conf_int().loc["lambda"]
    plain = path["lambda"][path["criterion"] - results.criterion_value < stats.chi2.ppf(0.95, 1)]
    assert low <= plain.min() and plain.max() <= high
    twin = WOCR(1e5 * y[order], X[order] * np.arange(1, 61)).fit()
    assert_allclose(twin.tuning_conf_int(), [[low, high]], rtol=1e-5)


def test_it_is_reported_for_each_response_and_survives_saving_without_the_rows():
    y, X = heavy_rows(30, 50)
    alone, both = WOCR(y, X).fit(), WOCR(np.c_[y, y**2], X).fit(random_x=True)
    assert "over new samples of rows" in flat(alone.summary())
    both.remove_data()
    loaded = pickle.loads(pickle.dumps(both))[0]
    assert loaded.random_x
    assert_allclose(loaded.tuning_bse, alone.tuning_bse, rtol=1e-5)
    assert_allclose(loaded.tuning_conf_int(0.2), alone.tuning_conf_int(0.2), rtol=1e-5)


def test_it_allows_for_unequal_variances_but_not_for_clusters():
    model = WOCR(*heavy_rows(30, 50))
    assert model.fit(cov_type="HC3").tuning_conf_int().equals(model.fit().tuning_conf_int())
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(30) // 2})
    assert clustered.tuning_status == "unavailable"
    with pytest.raises(NotAvailableError, match="no standard error or interval"):
        clustered.tuning_conf_int()
    with pytest.raises(NotAvailableError, match="no response can be redrawn"):
        model.fit(cov_type="HC3").bootstrap()


def test_dask_rows_give_the_same_interval():
    import dask.array as da

    y, X = simulate(30, 50, noise=3)
    lazy, ours = WOCR(y, da.from_array(X, (7, 50))).fit(), WOCR(y, X).fit("reml")
    assert lazy.random_x
    assert_allclose(lazy.tuning_conf_int(), ours.tuning_conf_int(), rtol=1e-6)


@pytest.mark.slow
def test_a_wide_logistic_fits_error_agrees_with_its_interval():
    """With the working problem's curvature the error was a third of this."""
    y, X = simulate(60, 70, noise=1)
    results = GLMWOCR(y > np.median(y), X, family=sm.families.Binomial()).fit()
    reach = np.log(results.tuning_params / results.tuning_conf_int()["lower"]).item()
    assert results.random_x and 1 < reach / results.tuning_bse_log.item() < 3  # about 2
