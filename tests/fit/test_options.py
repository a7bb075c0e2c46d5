"""Weights, subsets, scaling, no intercept, unpenalised columns and generalised ridge."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from tests.support import ALL, OLS, TRIALS, as_frame, flat, simulate, standardized
from wocrstats import GLMWOCR, WOCR
from wocrstats.exceptions import DataError, NotAvailableError, OptionError

STATISTICS = ["params", "bse", "llf", "aic", "bic", "ssr", "scale", "rsquared", "rsquared_adj"]


def assert_same(ours, theirs):
    for name in [*STATISTICS, "df_model", "df_resid", "fittedvalues", "resid"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("unpenalized", [None, [0, 3]])
def test_weights_agree_with_wls(intercept, unpenalized):
    y, X = simulate()
    weights = np.random.default_rng(0).uniform(0.1, 9, len(y))
    model = WOCR(y, X, weights=weights, fit_intercept=intercept, unpenalized=unpenalized)
    assert_same(
        model.fit(fixed=OLS), sm.WLS(y, sm.add_constant(X) if intercept else X, weights).fit()
    )


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.slow
def test_the_scale_of_the_weights_does_not_matter(variant):
    frame = as_frame(*simulate()).assign(w=np.linspace(1, 5, 120))
    named = WOCR.from_formula("y ~ .", frame, variant, weights="w").fit()
    scaled = WOCR.from_formula("y ~ . - w", frame, variant, weights=frame["w"] * 1e4).fit()
    for name in ("params", "params_standardized", "bse"):
        assert_allclose(getattr(named, name), getattr(scaled, name), rtol=1e-5)
    assert_allclose(named.edf_conf_int(), scaled.edf_conf_int(), rtol=1e-3)


@pytest.mark.parametrize("shape", [(80, 5), (20, 30)])
@pytest.mark.parametrize("intercept", [True, False])
def test_unscaled_weighted_ridge_is_scikit_learns(shape, intercept):
    y, X = simulate(*shape)
    weights = np.linspace(0.5, 2, len(y))
    ours = WOCR(y, X, standardize=False, fit_intercept=intercept, weights=weights).fit(
        fixed={"lambda": 30}
    )
    theirs = Ridge(30, fit_intercept=intercept).fit(X, y, sample_weight=weights)
    assert_allclose(ours.params, np.append([theirs.intercept_] * intercept, theirs.coef_), 1e-8)


@pytest.mark.parametrize("shape", [(80, 5), (20, 30)])
def test_generalised_ridge_has_its_closed_form(shape):
    y, X = simulate(*shape)
    factors = np.linspace(0.2, 5, X.shape[1])
    factors[1] = 0
    Z = standardized(X)
    inverse = np.linalg.inv(Z.T @ Z + 12 * np.diag(factors))
    results = WOCR(y, X, penalty_factor=factors).fit(fixed={"lambda": 12})
    assert_allclose(results.params_standardized, inverse @ Z.T @ y, rtol=1e-8)
    assert results.df_model == pytest.approx(np.trace(inverse @ Z.T @ Z))
    sd = X.std(axis=0, ddof=1)
    for kind, expected in (("bayes", inverse), ("conditional", inverse @ Z.T @ Z @ inverse)):
        found = results.cov_params(kind).iloc[1:, 1:] * np.outer(sd, sd)
        assert_allclose(found, results.scale * expected, atol=1e-9)


def test_penalty_factors_by_name_and_their_errors():
    frame = as_frame(*simulate())
    by_name = WOCR.from_formula("y ~ .", frame, penalty_factor={"x2": np.inf, "x3": 0}).fit()
    without = WOCR.from_formula("y ~ . - x2", frame, unpenalized=["x3"]).fit()
    assert by_name.params["x2"] == 0
    assert_allclose(by_name.params.drop("x2"), without.params)
    for factors, message in [
        ([1, 2], "6 predictors"),
        ({"x2": -1}, "'x2'"),
        ({"x22": 1}, "'x2'"),
        (["a"] * 6, "numbers"),
    ]:
        with pytest.raises(OptionError, match=message):
            WOCR.from_formula("y ~ .", frame, penalty_factor=factors)
    with pytest.raises(DataError, match="nothing to shrink"):
        WOCR.from_formula("y ~ x1 + x2", frame, unpenalized=["x1", "x2"]).fit()


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.slow
def test_an_unpenalised_effect_changes_nothing_else(variant):
    frame = as_frame(*simulate()).assign(g=np.tile(list("abc"), 40))
    moved = frame.assign(y=frame["y"] + 50 * (frame["g"] == "b"))
    base, other = (
        WOCR.from_formula("y ~ .", data, variant, unpenalized=["g"]).fit(cov_type="HC2")
        for data in (frame, moved)
    )
    assert_allclose(other.params - base.params, 50 * (base.params.index == "g[T.b]"), atol=1e-5)
    assert_allclose(other.bse, base.bse, rtol=1e-5)
    assert base.df_model == pytest.approx(base.edf + 2)
    assert "Not shrunk: g." in flat(base.summary())


def test_subset_and_missing_rows():
    frame = as_frame(*simulate()).set_index(np.arange(120) // 2)
    frame.iloc[7, 0] = np.nan
    results = WOCR.from_formula("y ~ .", frame, subset=frame["x2"] > -3).fit()
    clean = frame[frame["x2"] > -3].dropna()
    assert_same(results, WOCR.from_formula("y ~ .", clean).fit())
    assert results.resid.index.equals(clean.index)
    assert "Dropped 1 row with missing" in flat(results.summary())
    with pytest.raises(DataError, match="missing='drop'"):
        WOCR(frame["y"], frame.drop(columns="y"))


def test_the_frame_and_the_results_cannot_change_each_other():
    frame = as_frame(*simulate())
    before, expected = frame.copy(), WOCR.from_formula("y ~ .", frame.copy()).fit()
    results = WOCR.from_formula("y ~ .", frame).fit()
    results.summary()
    pd.testing.assert_frame_equal(frame, before)
    frame.iloc[:, :] = 0.0
    for name in ("params", "bse", "fittedvalues", "tuning_params", "components", "loadings"):
        handed_out = getattr(results, name)
        handed_out.iloc[0] = handed_out.iloc[-1] * 2
    assert_same(results, expected)
    assert_allclose(results.loadings, expected.loadings)


def test_a_formula_finds_the_callers_function_and_labels_the_output():
    def doubled(x):
        return 2 * x

    frame = as_frame(*simulate()).rename(columns={"x1": "900 nm"}).set_index(np.arange(120) + 10)
    results = WOCR.from_formula("y ~ . - x2 + doubled(x2)", frame).fit()
    assert results.params["doubled(x2)"] == pytest.approx(
        WOCR.from_formula("y ~ .", frame).fit().params["x2"] / 2
    )
    assert results.params.index[1] == "900 nm"
    pd.testing.assert_series_equal(results.predict(frame.iloc[:, ::-1]), results.fittedvalues)
    assert isinstance(WOCR(*simulate()).fit().resid, np.ndarray)


def test_the_model_shows_its_data():
    y, X = simulate()
    model = WOCR(y, X)
    assert_allclose(model.endog - model.exog @ model.fit().params, model.fit().resid)
    assert model.exog_names == ["Intercept", "x1", "x2", "x3", "x4", "x5", "x6"]


def test_refitting_reuses_the_decomposition():
    model = WOCR(*simulate())
    assert model.fit()._fit.spectrum is model.fit("bic")._fit.spectrum


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}])
@pytest.mark.parametrize("formula", ["y ~ 0 + g + x1", "y ~ 0 + x1 + x2"])
def test_a_constant_that_the_predictors_span_is_a_constant(formula, options):
    ours = WOCR.from_formula(formula, TRIALS, weights="n").fit(fixed=OLS, **options)
    theirs = smf.wls(formula, TRIALS, weights=TRIALS["n"]).fit(**options)
    for name in ("rsquared", "rsquared_adj", "df_model", "df_resid", "aic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name)), name
    same = smf.wls(formula.replace("0 + g", "g"), TRIALS, weights=TRIALS["n"]).fit(**options)
    if options:  # the sign-flip test, which statsmodels lacks
        same = WOCR.from_formula(same.model.formula, TRIALS, weights="n").fit(**options)
    assert_allclose([ours.fvalue, ours.f_pvalue], [same.fvalue, same.f_pvalue], rtol=1e-6)
    counts = GLMWOCR.from_formula(
        formula, TRIALS.assign(y=TRIALS["n"]), family=sm.families.Poisson()
    )
    assert counts.fit(fixed=OLS).df_model == pytest.approx(theirs.df_model)


def test_a_whole_number_may_be_a_float():
    model = WOCR(*simulate())
    found, expected = (
        model.fit(max_components=k, cov_type="HAC", cov_kwds={"maxlags": k})
        for k in (np.floor(4.3), 4)
    )
    assert flat(found.summary()) == flat(expected.summary())
    with pytest.raises(OptionError, match="whole number"):
        model.fit(cov_type="HAC", cov_kwds={"maxlags": 4.5})


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "hac-panel"},
        {"cov_type": "HC4"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120), "df_correction": False}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 1, "df_correction": True}},
    ],
)
def test_no_option_is_suggested_that_means_something_else(options):
    with pytest.raises(OptionError) as refusal:
        WOCR(*simulate()).fit(**options)
    with pytest.raises(TypeError) as keyword:
        GLMWOCR(*simulate(), freq_weights=1)
    assert "Did you mean" not in str(refusal.value) + str(keyword.value)


def test_what_is_too_large_is_refused_at_once():
    with pytest.raises(OptionError, match="limited to"):
        WOCR(*simulate()).fit().bootstrap(10**10)
    with pytest.raises(NotAvailableError, match="limited to 25,000"):
        WOCR([1, 2, 4, 3], np.random.default_rng(0).normal(size=(4, 30_000))).fit().cov_params()
