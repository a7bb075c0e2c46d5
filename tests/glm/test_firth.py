"""Separated data, by Firth's estimate and its profile likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.genmod import families

from tests.support import flat
from wocrstats import GLMWOCR

# Deaths within two years by stage, in the Mayo Clinic's trial of primary biliary cirrhosis.
STAGES = pd.DataFrame({"stage": np.repeat(["I", "II", "III", "IV"], [12, 59, 111, 93])})
STAGES["dead"] = np.repeat([0, 1, 0, 1], [176, 6, 70, 23])


def profile(X, y, family, j, value):
    """Return -2 log of the penalised likelihood, least over the other coefficients."""

    def penalised(others):
        eta = X @ np.insert(others, j, value)
        mean = expit(eta) if family == "Binomial" else np.exp(eta)
        weights = mean * (1 - mean) if family == "Binomial" else mean
        cumulant = np.logaddexp(0, eta) if family == "Binomial" else mean
        return 2 * np.sum(cumulant - y * eta) - np.linalg.slogdet(X.T * weights @ X)[1]

    return optimize.minimize(penalised, np.append(-3.0, np.zeros(X.shape[1] - 2))).fun


@pytest.mark.parametrize("family", ["Binomial", "Poisson"])
@pytest.mark.slow
def test_the_interval_and_p_value_are_those_of_a_brute_force_profile(family):
    model = GLMWOCR.from_formula("dead ~ stage", STAGES, family=getattr(families, family)())
    results = model.fit()
    results.remove_data()
    results, name = pickle.loads(pickle.dumps(results)), "stage[T.II]"
    points = [results.params_debiased[name], *results.conf_int().loc[name], 0.0]
    least, *others = (profile(model.exog, model.endog, family, 1, x) for x in points)
    pvalues = stats.chi2.sf(np.subtract(others, least), 1)
    assert_allclose(pvalues, [0.05, 0.05, results.pvalues[name]], rtol=0.01)
    assert_allclose(results.t_test(f"-2 * {name}").conf_int()[0], -2 * np.array(points[2:0:-1]))
    assert results.wald_test(name).pvalue == pytest.approx(results.pvalues[name])


def test_two_levels_without_events_are_compared_by_adding_a_half():
    results = GLMWOCR.from_formula("dead ~ stage", STAGES, family=families.Binomial()).fit()
    assert np.exp(results.params_debiased["stage[T.II]"]) == pytest.approx(12.5 / 59.5, rel=1e-5)
    assert results.inference == "unshrunk" and "profile-likelihood" in flat(results.summary())


@pytest.mark.slow
def test_profiles_that_would_take_minutes_give_way_to_open_intervals():
    X = np.random.default_rng(0).normal(size=(1000, 100))
    results = GLMWOCR(X[:, 0] > 0, X, family=sm.families.Binomial()).fit(fixed={"lambda": 10})
    low, high = results.conf_int().loc["x1"]
    assert results.inference == "mixed" and low > 0 and np.isinf(high)
