"""penalty_factor="adaptive"."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit

from tests.support import as_frame, flat, simulate, standardized
from wocrstats import GLMWOCR, WOCR, compare
from wocrstats.exceptions import NotAvailableError, OptionError


def sparse_truth(n, p, seed=0, effect=1.5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return effect * X[:, :2].sum(axis=1) + rng.normal(size=n), X


def adaptive(y, X, **options):
    return WOCR(y, X, penalty_factor="adaptive", **options)


def test_the_fit_is_ridge_with_the_reported_factors_and_the_tests_ignore_them():
    y, X = sparse_truth(60, 25)
    results, plain = adaptive(y, X).fit(), WOCR(y, X).fit()
    factors = results.penalty_factors.to_numpy()
    assert factors[:2].max() < 0.2 * factors[2:].min()
    ridge = Ridge(results.tuning_params["lambda"]).fit(standardized(X) / factors**0.5, y)
    assert_allclose(results.params_standardized, ridge.coef_ / factors**0.5, atol=1e-9)
    assert_allclose(results.conf_int(), plain.conf_int())
    assert results.f_pvalue == plain.f_pvalue


@pytest.mark.parametrize(("p", "tolerance"), [(12, 1e-3), (70, 0.5)])
@pytest.mark.slow
def test_the_edf_is_the_divergence_of_the_whole_learning(p, tolerance):
    y, X = sparse_truth(45, p)
    Z, results = standardized(X), adaptive(y, X).fit(fixed={"lambda": 9.0})

    def fit(y):
        variances = np.ones(p)
        for _ in range(3):
            gain = (Z * variances).T @ np.linalg.inv(Z * variances @ Z.T + 9 * np.eye(45))
            slopes, shares = gain @ y, np.sum(gain * Z.T, axis=1)
            variances = (slopes**2 + 0.1 * np.mean(slopes**2)) / (shares + 0.1 * shares.mean())
            variances /= variances.mean()
        return Z @ slopes

    assert_allclose(results.fittedvalues, y.mean() + fit(y), atol=1e-8)
    divergence = sum((fit(y + 1e-6 * unit) - fit(y)) @ unit for unit in np.eye(45)) / 1e-6
    assert results.edf == pytest.approx(divergence, abs=tolerance)
    assert results.jacobian_trace < divergence - tolerance
    assert results.df_resid == pytest.approx(44 - results.edf)


@pytest.mark.parametrize(("effect", "most"), [(1.5, 0.6), (0.0, 1.05)])
@pytest.mark.slow
def test_it_gains_on_a_sparse_truth_and_loses_little_on_noise(effect, most):
    ratios, covered = [], []
    for seed in range(4):
        y, X = sparse_truth(560, 150, seed, effect)
        forecast = adaptive(y[:60], X[:60]).fit().get_prediction(X[60:])
        plain = WOCR(y[:60], X[:60]).fit().predict(X[60:])
        ratios.append(
            np.mean((forecast.predicted_mean - y[60:]) ** 2) / np.mean((plain - y[60:]) ** 2)
        )
        covered.append(np.abs(forecast.predicted_mean - y[60:]) < 2 * forecast.se_obs)
    assert np.mean(ratios) < most and np.mean(covered) > 0.92


def test_cross_validation_falls_back_on_ridge_for_a_dense_truth():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(90, 45))
    y = X.sum(axis=1) / 2 + rng.normal(size=90)
    results = adaptive(y, X).fit()
    assert (results.penalty_factors == 1).all() and "is plain ridge" in flat(results.summary())
    assert_allclose(results.params, WOCR(y, X).fit("loo").params)


def test_what_cannot_allow_for_the_learning_is_not_given():
    y, X = sparse_truth(60, 10)
    results = adaptive(y, X, unpenalized=[3]).fit(cov_type="HC3")
    assert results.tuning_status == "learned" and results.tuning_bse.isna().all()
    assert results.penalty_factors["x4"] == 0 and results.components["tvalue"].isna().all()
    assert "no interval for lambda" in flat(results.summary())
    for call in (results.tuning_conf_int, results.edf_conf_int, lambda: results.cov_params("mse")):
        with pytest.raises(NotAvailableError, match="learned"):
            call()
    summary = str(results.summary())
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == summary
    assert_allclose(loaded.get_prediction(X).se_obs, results.get_prediction(X).se_obs)


def test_dask_learns_by_reml():
    frame = as_frame(*sparse_truth(200, 12))
    lazy = WOCR.from_formula("y ~ .", dd.from_pandas(frame, 2), penalty_factor="adaptive").fit()
    memory = WOCR.from_formula("y ~ .", frame, penalty_factor="adaptive").fit("reml")
    assert_allclose(lazy.params, memory.params, rtol=1e-6)


def test_bad_options():
    y, X = sparse_truth(30, 4)
    for build, message in [
        (lambda: WOCR(y, X, penalty_factor="adaptiv"), "Did you mean 'adaptive'"),
        (lambda: WOCR(y, X, "PCR.d.c", penalty_factor="adaptive"), "is for ridge"),
        (lambda: GLMWOCR(y, X, penalty_factor="adaptive"), "fit it with WOCR"),
        (lambda: compare("y ~ .", as_frame(y, X), penalty_factor="adaptive"), "fit it with WOCR"),
        (lambda: adaptive(y, X).fit(inference="mse"), "does not apply"),
    ]:
        with pytest.raises(OptionError, match=message):
            build()


@pytest.mark.parametrize("seed", range(6))
def test_the_learning_cannot_take_the_edf_past_the_rank(seed):
    y, X = sparse_truth(60, 3, seed)
    results = adaptive(y + 0.4 * X[:, 2], X).fit()
    assert results.jacobian_trace <= results.edf <= 3 + 1e-12
    assert results.df_resid == pytest.approx(59 - results.edf)


def test_on_wide_data_the_noise_and_the_error_are_not_flattered():
    found = []
    for rng in map(np.random.default_rng, range(6)):
        X = rng.normal(size=(1060, 200))
        y = 0.7 * X[:, :3].sum(axis=1) + rng.normal(size=1060)
        results = WOCR(y[:60], X[:60], penalty_factor="adaptive").fit()
        error = np.mean((y - results.predict(X))[60:] ** 2)
        found.append([results.scale**0.5, results.criterion_value / error])
    assert_allclose(np.mean(found, axis=0), 1, atol=0.2)
    assert "Held-out MSE" in flat(results.summary())


def test_one_se_within_a_single_inner_fold():
    y, X = simulate(60, 4, noise=0.5)
    model = WOCR(y, X, penalty_factor="adaptive")
    assert model.fit(cv_folds=TimeSeriesSplit(3), one_se=True).criterion_value < 0.5 * y.var()
