"""Intervals for new observations from the residuals, and for a wide GLM's means."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
import validation_study as study
from numpy.testing import assert_allclose
from scipy.stats import rankdata

from tests.support import OLS, as_frame, simulate
from wocrstats import WOCR, datasets
from wocrstats.exceptions import (
    DataWarning,
    NotAvailableError,
)
from wocrstats.sklearn import WOCRRegressor


def skewed(n, seed=0):
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(n, 3)), rng.uniform(0.5, 4, n)
    noise = np.exp(X[:, 0] / 2) * (rng.exponential(size=n) - 1) / weights**0.5
    return as_frame(4 * X[:, 0] + X[:, 1] + noise, X).assign(w=weights)


def test_the_interval_follows_its_definition():
    data, new = skewed(400), skewed(50, 1)
    theirs = sm.OLS.from_formula("y ~ x1 + x2 + x3", data).fit()
    hat = theirs.get_influence().hat_matrix_diag
    resid, held_out = theirs.resid / np.sqrt(1 - hat), data["y"] - theirs.resid / (1 - hat)
    powers = np.vander(rankdata(held_out) / 400, 3)
    scale = sm.GLM(resid.abs(), powers, sm.families.Gamma(sm.families.links.Log())).fit()
    forecast = theirs.get_prediction(new)
    ranks = np.searchsorted(np.sort(held_out), forecast.predicted_mean) / 400
    local, sd = scale.predict(np.vander(ranks, 3)), np.std(resid / scale.mu)
    spread = np.hypot(local, forecast.se_mean * np.maximum(local / theirs.scale**0.5, 1 / sd))
    expected = np.outer(spread, np.quantile(resid / scale.mu, [0.05, 0.95], method="weibull"))
    ours = (
        WOCR.from_formula("y ~ x1 + x2 + x3", data)
        .fit(fixed=OLS)
        .get_prediction(new, errors="empirical")
    )
    assert_allclose(ours.conf_int(True, 0.1) - ours.predicted_mean[:, None], expected, rtol=0.03)


def test_each_tail_holds_in_each_third_with_weights_and_without_the_rows():
    data, new = skewed(3000), skewed(6000, 1)
    results = WOCR.from_formula("y ~ .", data, weights="w").fit(cov_type="HC1")
    lazy = WOCR.from_formula("y ~ .", dd.from_pandas(data, 3), weights="w").fit(cov_type="HC1")
    results.remove_data()
    ends = results.get_prediction(new, weights="w").conf_int(obs=True)
    assert_allclose(
        pickle.loads(pickle.dumps(lazy)).get_prediction(new, weights="w").conf_int(obs=True), ends
    )
    for third in np.array_split(np.argsort(ends[:, 0]), 3):
        y = new["y"].to_numpy()[third]
        assert_allclose(
            [np.mean(y < ends[third, 0]), np.mean(y > ends[third, 1])], 0.025, atol=0.018
        )


def test_a_fit_with_no_signal_has_one_scale():
    rng = np.random.default_rng(0)
    results = WOCR(rng.normal(size=500), rng.normal(size=(500, 3))).fit(fixed={"lambda": np.inf})
    ends = results.get_prediction(errors="empirical").conf_int(obs=True)
    assert_allclose(ends, np.tile([-1.96, 1.96], (500, 1)), atol=0.25)


def test_the_strongest_concrete_is_covered():
    data = datasets.load_concrete().sample(frac=1, random_state=0).to_numpy(float)
    found = study.both_intervals(data[:, 8], data[:, :8], np.arange(500), np.arange(500, 1030))
    assert found["empirical 2"] > 0.91 > found["normal 2"]
    assert found["empirical score"] < found["normal score"]


def test_too_few_rows_for_a_level():
    results = WOCR(*simulate(30, 3)).fit(cov_type="HC3")
    forecast = results.get_prediction(errors="empirical")
    assert np.isfinite(forecast.conf_int(True, 0.2)).all()
    with pytest.raises(NotAvailableError, match="need 39 rows, and there are 30"):
        forecast.conf_int(True)
    with pytest.warns(DataWarning, match="assume normal errors"):
        ends = results.get_prediction().conf_int(True)
    assert_allclose(ends, results.get_prediction(errors="normal").conf_int(True))


def test_the_regressors_standard_deviation_is_that_of_a_new_observation():
    y, X = simulate()
    expected = sm.OLS(y, sm.add_constant(X)).fit().get_prediction().se_obs
    assert_allclose(WOCRRegressor(fixed=OLS).fit(X, y).predict(X, return_std=True)[1], expected)
    both = WOCRRegressor(fixed=OLS).fit(X, np.c_[y, 2 * y]).predict(X, True)[1]
    assert_allclose(both, np.outer(expected, [1, 2]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_crowded_logistic_fits_risks_are_covered_at_the_extremes_too():
    found = study.run_cell(study.risks, ("normal", 100, 50, "all", 3), 12)
    assert found["new rows"] > 0.92 and found["training rows"] > 0.92 and found["width"] < 0.85
    assert min(found[0], found[4]) > 0.85


@pytest.mark.parametrize("alpha", [0.05, 0.5])
def test_a_new_rows_interval_holds_its_means(alpha):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(200, 2))
    y = 5 * X[:, 0] + (0.05 + 3 * X[:, 0] ** 3) * rng.exponential(size=200)
    found = WOCR(y, X).fit(cov_type="HC3").get_prediction(rng.uniform(-3, 3, (50, 2)))
    mean, obs = found.conf_int(False, alpha), found.conf_int(True, alpha)
    assert np.all((obs[:, 0] <= mean[:, 0]) & (mean[:, 1] <= obs[:, 1]))
    assert np.all(found.se_obs > found.se_mean)
