"""A treatment beside many controls, and near twins."""

import pickle

import coverage_tests as study
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.support import flat, standardized
from wocrstats import GLMWOCR, WOCR
from wocrstats._inference.treatment import Controls, Treatment
from wocrstats.exceptions import OptionError


def confounded(rng, kind, n=60, p=100):
    X = rng.normal(size=(n, p))
    mean = study.effect(rng, X, kind)
    return mean + rng.normal(size=n), np.c_[2 * mean + rng.normal(size=n), X]


def test_the_estimate_is_gls_beside_the_treatments_fitted_part():
    rng = np.random.default_rng(0)
    y, X = confounded(rng, "all")
    X[:, 1] = rng.random(60) < 0.4
    results = WOCR(y, X, unpenalized=[0, 1]).fit()
    mixed, Z, t = results._fit.estimates(), standardized(X[:, 2:]), X[:, 0]
    spectrum, others = mixed.spectrum, sm.add_constant(X[:, 1])
    rest = sm.OLS(t, others).fit().resid
    border = np.append([0, 0], rest @ Z / np.linalg.norm(rest))
    own = Treatment(Controls(spectrum, mixed.design), border)._penalties([])[0]
    of_t, of_y = (np.eye(60) + Z @ Z.T / x for x in (own, mixed.scan.reml.penalty))
    fitted = Z @ Z.T @ np.linalg.solve(of_t, sm.GLS(t, others, of_t).fit().resid)
    expected = sm.GLS(y, np.c_[t, fitted, others], of_y).fit()
    assert not mixed.freed and results.params_debiased["x1"] == pytest.approx(expected.params[0])
    variance = expected.normalized_cov_params[0, 0] * mixed.scan.reml.variance
    assert results.bse["x1"] == pytest.approx(np.hypot(variance**0.5, mixed._spread[1]))


@pytest.mark.parametrize("kind", ["five", "all"])
@pytest.mark.slow
def test_a_confounded_treatment_is_covered(kind):
    rng, hits = np.random.default_rng(1), []
    for _ in range(50):
        model = WOCR(*confounded(rng, kind), unpenalized=[0])
        hits.append([study.covers(model.fit(randomized=x), "x1") for x in (None, [0])])
    adjusted, plain = np.mean(hits, axis=0)
    assert adjusted > 0.88 and plain < 0.2


@pytest.mark.slow
def test_a_glm_is_adjusted_too_and_remembers_what_was_randomised():
    y, X = confounded(np.random.default_rng(2), "five", 120, 150)
    model = GLMWOCR(y > 0, X, family=sm.families.Binomial(), unpenalized=[0])
    adjusted, plain = model.fit(), model.fit(randomized=["x1"])
    assert plain.pvalues["x1"] < 0.01 and adjusted.pvalues["x1"] > 0.05
    for results in (adjusted, plain):
        assert_allclose(pickle.loads(pickle.dumps(results)).bse, results.bse)
    assert "randomized=" in flat(adjusted.summary()) and "randomized=" not in flat(plain.summary())
    with pytest.raises(OptionError, match="'x2', which is shrunk"):
        model.fit(randomized=["x2"])


def test_a_treatment_that_is_a_copy_of_a_control_has_no_test():
    y, X = confounded(np.random.default_rng(3), "five")
    X[:, 0] = 3 * X[:, 7]
    assert np.isnan(WOCR(y, X, unpenalized=[0]).fit().pvalues["x1"])


def test_near_twins_are_named_as_a_set_and_neither_is_significant():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 200))
    X[:, 1] = X[:, 0] + 0.03 * rng.normal(size=80)
    results = WOCR(2 * X[:, 0] + 2 * X[:, 9] + rng.normal(size=80), X).fit()
    assert results.pvalues[["x1", "x2"]].min() > 0.05 and results.pvalues["x10"] < 1e-8
    assert study.covers(results, "x1", 2) and study.covers(results, "x2", 0)
    assert {"x1", "x2"} == set(
        flat(results.summary()).split("one does: ")[1].split(".")[0].split(", ")
    )
