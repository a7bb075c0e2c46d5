"""Agreement with R, statsmodels and scikit-learn."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from tests.support import CONCRETE, OLS, SIX, real_data, reference, simulate, standardized
from wocrstats import WOCR, datasets

DATA = ["concrete", "boston", "meats"]


def test_the_headline_fit():
    results = WOCR.from_formula(CONCRETE, datasets.load_concrete()).fit()
    assert results.tuning_params["lambda"] == pytest.approx(0.9756, abs=5e-5)
    assert results.tuning_status == "interior"
    low, high = results.tuning_conf_int().loc["lambda"]
    assert 0 < low < 0.9756 < high < np.inf


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(("criterion", "method"), [("gcv", "GCV.Cp"), ("reml", "REML")])
def test_ridge_matches_mgcv(name, criterion, method):
    expected, (y, X) = reference()[name]["mgcv"][method], real_data(name)
    results = WOCR(y, X).fit(criterion)
    assert_allclose(results.tuning_params["lambda"], expected["lambda"], rtol=1e-5)
    assert_allclose(results.params_standardized, expected["beta_standardized"], rtol=1e-4)
    assert_allclose(results.edf + 1, expected["edf_with_intercept"], rtol=1e-6)
    assert_allclose(results.scale, expected["scale"], rtol=1e-6)
    for kind, key in (("bayes", "bayes"), ("conditional", "frequentist")):
        errors = np.sqrt(np.diag(results.cov_params(kind)))[1:] * X.std(axis=0, ddof=1)
        assert_allclose(errors, expected[f"se_{key}_standardized"], rtol=1e-5)


def r_tuning(name, variant):
    tuning = reference()[name]["WOCR"][variant]["tuning"]
    if variant.startswith("RR"):
        return {"lambda": tuning[0]}
    return dict(zip("ac", tuning if len(tuning) == 2 else [50, *tuning], strict=True))


@pytest.mark.parametrize("name", ["concrete", "boston"])
@pytest.mark.parametrize("variant", SIX)
def test_coefficients_at_the_r_packages_tuning(name, variant):
    results = WOCR(*real_data(name), variant).fit(fixed=r_tuning(name, variant))
    expected = reference()[name]["WOCR"][variant]["beta_standardized"]
    assert_allclose(results.params_standardized, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("variant", SIX)
def test_the_objective_is_never_above_the_r_packages(name, variant):
    model, n = WOCR(*real_data(name), variant), reference()[name]["n"]
    if variant in ("PCR.d.c", "PCR.gamma.c"):
        ours = model.fit("bic", fixed={"a": 50}, intercept_df=0).criterion_value + n * np.log(n)
    else:
        bounds = {"a": (0.001, 200)} if variant.startswith("PCR") else None
        ours = model.fit("gcv", bounds=bounds, intercept_df=0).criterion_value / n
    assert ours <= reference()[name]["WOCR"][variant]["objective"] * (1 + 1e-10)


@pytest.mark.parametrize("variant", SIX[:2])
@pytest.mark.parametrize("shape", [(120, 6), (12, 8)])
def test_no_penalty_is_least_squares(variant, shape):
    y, X = simulate(*shape)
    ours, ols = WOCR(y, X, variant).fit(fixed=OLS), sm.OLS(y, sm.add_constant(X)).fit()
    names = "params bse tvalues pvalues llf aic bic ssr scale rsquared rsquared_adj df_model"
    for name in [*names.split(), "df_resid", "nobs", "fittedvalues", "resid"]:
        assert_allclose(getattr(ours, name), getattr(ols, name), rtol=1e-8, err_msg=name)
    assert_allclose(ours.conf_int(0.1), ols.conf_int(0.1), rtol=1e-8)
    for kind in ("mse", "conditional", "sampling", "bayes"):
        assert_allclose(ours.cov_params(kind), ols.cov_params(), rtol=1e-7)


@pytest.mark.parametrize("shape", [(100, 7), (30, 80), (25, 24)])
@pytest.mark.parametrize("penalty", [1e-3, 2.0, 500.0])
def test_a_fixed_penalty_is_scikit_learns_ridge(shape, penalty):
    y, X = simulate(*shape)
    ours = WOCR(y, X).fit(fixed={"lambda": penalty})
    ridge = Ridge(penalty, solver="svd").fit(standardized(X), y)
    assert_allclose(ours.params_standardized, ridge.coef_, rtol=1e-8)
    assert_allclose(ours.predict(X), ridge.predict(standardized(X)), rtol=1e-8)


def test_the_penalty_converts_from_other_software():
    y, X = real_data("concrete")
    model, n, made = WOCR(y, X), len(y), reference("r_made")
    from_mass = model.fit(fixed={"lambda": 30 * (n - 1) / n})
    assert_allclose(from_mass.params, made["lm_ridge_lambda_30"], rtol=1e-8)
    from_glmnet = model.fit(fixed={"lambda": 2 * (n - 1) / y.std()})
    assert_allclose(from_glmnet.params, made["glmnet_lambda_2"], rtol=1e-6)
    scaled = Ridge(30).fit((X - X.mean(axis=0)) / X.std(axis=0), y)
    assert_allclose(from_mass.params[1:], scaled.coef_ / X.std(axis=0), rtol=1e-8)


@pytest.mark.parametrize("name", DATA)
def test_three_components_match_the_pls_package(name):
    y, X = real_data(name)
    expected = reference()[name]["pls"]
    pcr = WOCR(y, X, "PCR.d.c").fit(fixed={"c": 0}, max_components=3)
    assert_allclose(pcr.params_standardized, expected["pcr_3"], rtol=1e-8)
    pls = WOCR(y, X, "PLS.k").fit(fixed={"k": 3})
    assert_allclose(pls.params_standardized, expected["plsr_3"], rtol=1e-8)
