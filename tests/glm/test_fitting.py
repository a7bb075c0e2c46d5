"""Generalised linear models, against statsmodels, scikit-learn and mgcv."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor

from tests.support import (
    OLS,
    SIX,
    TRIALS,
    as_frame,
    flat,
    real_data,
    reference,
    simulate,
    standardized,
)
from wocrstats import GLMWOCR, WOCR
from wocrstats.exceptions import ConvergenceWarning, DataError, DataWarning, OptionError

families, links = sm.families, sm.families.links
STRENGTH, X = (part[::5] for part in real_data("concrete"))
CASES = {
    "binomial": (1.0 * (STRENGTH > 35), families.Binomial(), None),
    "poisson": (np.floor(STRENGTH / 10), families.Poisson(), np.log(X[:, 7]) / 4),
    "gamma_inverse": (STRENGTH, families.Gamma(check_link=False), None),
    "gamma_log": (STRENGTH, families.Gamma(links.Log()), None),
    "probit": (1.0 * (STRENGTH > 35), families.Binomial(links.Probit()), None),
    "negative_binomial": (np.floor(STRENGTH / 10), families.NegativeBinomial(alpha=0.3), None),
    "gaussian": (STRENGTH, families.Gaussian(), X[:, 0] / 50),
}


def model_for(case, variant="RR.d.lambda", **options):
    y, family, offset = CASES[case]
    return GLMWOCR(y, X, variant, family=family, offset=offset, **options)


@pytest.mark.filterwarnings("ignore:The InversePower link", "ignore:::statsmodels")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_no_penalty_is_statsmodels_glm(case, weighted):
    y, family, offset = CASES[case]
    weights = 1.0 + np.arange(len(y)) % 3 if weighted else None
    theirs = sm.GLM(y, sm.add_constant(X), family, offset=offset, var_weights=weights).fit(
        tol=1e-13
    )
    ours = model_for(case, weights=weights).fit(fixed=OLS)
    names = "params bse pvalues deviance null_deviance pearson_chi2 scale llf aic df_resid"
    for name in [*names.split(), "fittedvalues", "resid_deviance"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=2e-5, err_msg=name)
    expected = theirs.get_prediction(sm.add_constant(X), offset=offset).summary_frame()
    assert_allclose(
        ours.get_prediction().summary_frame()[["mean", "mean_se"]], expected.iloc[:, :2], 1e-5
    )
    assert ours.t_test("x1 = x2").pvalue == pytest.approx(theirs.t_test("x1 = x2").pvalue, 1e-4)


@pytest.mark.parametrize(
    ("case", "estimator"),
    [
        ("binomial", LogisticRegression(C=1 / 7, tol=1e-12, solver="newton-cholesky")),
        ("poisson", PoissonRegressor(alpha=7 / len(X), tol=1e-12, solver="newton-cholesky")),
        ("gamma_log", GammaRegressor(alpha=7 / len(X), tol=1e-12, solver="newton-cholesky")),
    ],
)
def test_a_fixed_penalty_is_scikit_learns(case, estimator):
    y, family, _ = CASES[case]
    ours = GLMWOCR(y, X, family=family).fit(fixed={"lambda": 7})
    assert_allclose(ours.params_standardized, estimator.fit(standardized(X), y).coef_.ravel(), 1e-6)


@pytest.mark.parametrize(
    ("case", "method"),
    [*((case, "GCV.Cp") for case in list(CASES)[:4]), ("binomial", "REML"), ("poisson", "REML")],
)
def test_the_tuned_penalty_is_mgcvs(case, method):
    expected = reference("r_made")["glm"][method][case]
    results = model_for(case).fit("reml" if method == "REML" else "auto")
    assert results.tuning_params["lambda"] == pytest.approx(expected["lambda"], rel=1e-3)
    assert results.edf + 1 == pytest.approx(expected["edf_with_intercept"], rel=1e-4)
    assert_allclose(results.params_standardized, expected["beta_standardized"], rtol=1e-3)


@pytest.mark.parametrize("variant", SIX)
def test_the_gaussian_family_is_wocr(variant):
    y, X = simulate()
    ours, expected = (kind(y, X, variant, unpenalized=[2]).fit() for kind in (GLMWOCR, WOCR))
    assert_allclose(ours.params, expected.params, rtol=1e-4, atol=1e-9)
    assert_allclose([ours.edf, ours.aic], [expected.edf, expected.aic], rtol=1e-5)
    if ".d." in variant:
        assert_allclose(*(np.diag(r.cov_params("mse")) ** 0.5 for r in (ours, expected)), rtol=1e-4)


@pytest.mark.parametrize("variant", SIX)
@pytest.mark.slow
def test_every_variant_fits_a_binary_response(variant):
    results, full = model_for("binomial", variant).fit(), model_for("binomial").fit(fixed=OLS)
    assert results.converged
    y, mean = CASES["binomial"][0], results.fittedvalues
    assert results.deviance == pytest.approx(-2 * np.sum(np.log(np.where(y, mean, 1 - mean))))
    # The unshrunk fit is a candidate, so shrinking may cost no more deviance than it saves in DF.
    price = np.log(len(y)) if results.criterion == "bic" else 2
    assert -1e-6 <= results.deviance - full.deviance <= price * (8 - results.edf) + 1e-6
    low, high = results.edf_conf_int()
    assert 0 <= low < high <= 9
    assert ("quadratic approximation" in flat(results.summary())) == (variant != SIX[0])


@pytest.mark.parametrize("shape", [(100, 40), (100, 3)])
@pytest.mark.slow
def test_separable_data_get_a_finite_fit_by_default(shape):
    mean, X = simulate(*shape, noise=0)
    frame = as_frame(np.where(mean > 3, "rock", "mine"), X)
    model = GLMWOCR.from_formula("y ~ .", frame, family=families.Binomial())
    results = model.fit()
    assert results.criterion == "reml" and np.isfinite(results.bse).all()
    assert np.mean((results.predict(frame) > 0.5) == (mean > 3)) > 0.95
    assert "probability of rock" in flat(results.summary())
    with pytest.warns(ConvergenceWarning, match="separate"):
        assert model.fit(fixed=OLS).bse.isna().all()


def test_an_exposure_column_is_no_predictor_and_new_rows_need_one():
    y, family, offset = CASES["poisson"]
    frame = as_frame(y, X).assign(years=np.exp(offset))
    results = GLMWOCR.from_formula("y ~ .", frame, family=family, exposure="years").fit()
    by_values = model_for("poisson").fit()
    assert_allclose(results.params, by_values.params, rtol=1e-5)
    assert_allclose(results.predict(frame), by_values.predict(X, offset=offset), rtol=1e-6)
    assert_allclose(
        results.predict(frame, exposure=1), by_values.fittedvalues / frame["years"], 1e-6
    )
    with pytest.raises(DataError, match="offset=0"):
        by_values.predict(X)


def test_what_a_glm_refuses():
    with pytest.raises(DataError, match="between 0 and 1"):
        GLMWOCR(STRENGTH, X, family=families.Binomial())
    with pytest.raises(OptionError, match="parentheses"):
        GLMWOCR(STRENGTH, X, family=families.Poisson)
    with pytest.raises(OptionError, match="log link"):
        GLMWOCR(STRENGTH, X, exposure=STRENGTH)
    with pytest.raises(OptionError, match="only for the linear model"):
        model_for("binomial", "PLS.k").fit()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("shape", [(30, 25), (60, 40)])
@pytest.mark.slow
def test_a_crowded_poisson_threshold_counts_its_components(seed, shape):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape)
    y = rng.poisson(np.exp(0.7 * X[:, :3].sum(axis=1) - 0.5))
    results = GLMWOCR(y, X, "PCR.d.c", families.Poisson()).fit()
    assert results.edf == pytest.approx(results.n_components, abs=1e-4)


@pytest.mark.parametrize("variant", SIX)
@pytest.mark.slow
def test_an_unshrunk_level_that_separates_is_noticed(variant):
    rng = np.random.default_rng(1)
    X, rare = rng.normal(size=(200, 3)), np.arange(200) < 8
    y = np.maximum(rng.random(200) < 1 / (1 + np.exp(-X @ [2, -1, 1])), rare)
    model = GLMWOCR(y, np.column_stack([X, rare]), variant, families.Binomial(), unpenalized=[3])
    results = model.fit()
    assert list(results.bse.isna()) == [False] * 4 + [True]
    assert any(note.startswith("No test is given for x4") for note in results.notes)


@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_an_interval_stops_at_the_links_pole():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    results = GLMWOCR(rng.gamma(2, 1 / (1 + 0.25 * X[:, 0])), X, family=families.Gamma()).fit()
    mean, _, low, high = results.get_prediction(np.array([[-4.5, 0]])).summary_frame().iloc[0]
    assert 0 < low < mean < high == np.inf


@pytest.mark.filterwarnings("ignore:The (Log|Identity) link")
def test_a_probability_stays_under_one():
    rng = np.random.default_rng(32)
    X = rng.normal(size=(100, 3))
    y, family = (
        1.0 * (rng.random(100) < np.exp(-1.8 + 0.3 * X[:, 0])),
        sm.families.Binomial(sm.families.links.Log()),
    )
    ours, theirs = (
        GLMWOCR(y, X, family=family).fit(fixed=OLS),
        sm.GLM(y, sm.add_constant(X), family).fit(),
    )
    assert ours.converged and ours.deviance == pytest.approx(theirs.deviance)
    with pytest.warns(DataWarning, match="outside the range"):
        assert ours.predict([[30, 0, 0]]) == 1
    with pytest.warns(ConvergenceWarning, match="edge of its range"):
        edge = GLMWOCR(1.0 * (X[:, 0] > 0), X, family=family).fit(fixed=OLS)
    assert edge.fittedvalues.max() <= 1 and edge.bse.isna().all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_a_glms_details_are_statsmodels():
    def both(formula, family):
        ours = GLMWOCR.from_formula(formula, TRIALS, family=family).fit(fixed=OLS)
        return ours, smf.glm(formula, TRIALS, family=family).fit(tol=1e-12)

    ours, theirs = both("wins ~ x1 + x2 - 1", sm.families.Poisson())
    assert ours.null_deviance == pytest.approx(theirs.null_deviance)
    for test, options in [("f_test", {}), ("wald_test", {"scalar": True})]:
        found, expected = (
            getattr(r, test)("x1 = 0.2, x2 = 0.3", **options) for r in (ours, theirs)
        )
        assert found.distribution == expected.distribution
        assert_allclose(
            [found.statistic, found.pvalue], [expected.statistic, expected.pvalue], 1e-5
        )
    ours, theirs = both(
        "I(-1 / (2 + x1 / 20) + x2 / 99) ~ x1",
        sm.families.Gaussian(sm.families.links.InversePower()),
    )
    expected = np.sort(theirs.get_prediction().conf_int(), axis=1)
    assert_allclose(ours.get_prediction().conf_int(), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_wide_tweedie_does_not_interpolate_noise():
    family = sm.families.Tweedie(var_power=1.5)
    for rng in map(np.random.default_rng, range(12)):
        X, y = rng.normal(size=(20, 30)), rng.gamma(rng.poisson(1.0, 20))
        results = GLMWOCR(y, X, family=family).fit()
        assert 0.3 < results.predict(rng.normal(size=(200, 30))).mean() < 3
    assert GLMWOCR(y, 1e3 * X, family=family).fit().edf == pytest.approx(results.edf, abs=1e-6)


def test_a_tweedie_is_the_gamma_or_the_gaussian_at_its_limits():
    (y, X), families = simulate(), sm.families
    with pytest.raises(DataError, match="be positive"):
        GLMWOCR(np.maximum(y, 0), X, family=families.Tweedie(var_power=2))
    found = GLMWOCR(y, X, family=families.Tweedie(families.links.Identity(), 0)).fit()
    expected = GLMWOCR(y, X).fit()
    assert_allclose([*found.params, found.aic], [*expected.params, expected.aic], rtol=1e-6)


def test_three_classes_are_sent_to_the_classifier():
    with pytest.raises(DataError, match="WOCRClassifier"):
        GLMWOCR(TRIALS["g"], TRIALS[["x1"]], family=sm.families.Binomial())


@pytest.mark.parametrize(
    "family, draw",
    [
        (families.Gamma(links.Log()), lambda rng, mean: mean * rng.gamma(0.6, 1 / 0.6, len(mean))),
        (families.InverseGaussian(links.Log()), lambda rng, mean: rng.wald(mean, 3)),
        (
            families.NegativeBinomial(alpha=2.0),
            lambda rng, mean: rng.poisson(3 * mean * rng.gamma(0.5, 2, len(mean))),
        ),
    ],
)
def test_a_noisy_response_under_a_noncanonical_link_reaches_the_optimum(family, draw):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.standard_t(8, size=(60, 20))
        y = draw(rng, np.exp(X @ rng.normal(size=20) / 5))
        results = GLMWOCR(y, X, family=family).fit(fixed={"lambda": 3.0})
        design = sm.add_constant((X - X.mean(axis=0)) / X.std(axis=0, ddof=1))
        found = np.linalg.lstsq(design, np.log(results.fittedvalues), rcond=None)[0]
        score = sm.GLM(y, design, family).score(found, scale=1.0)
        assert results.converged and results.bse.notna().all()
        assert_allclose(score, 3 * np.append(0, found[1:]), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize("seed", range(4))
def test_a_mean_at_the_edge_of_its_range_leaves_no_standard_errors(seed):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, 60)
    y = rng.poisson(8 * x**3)
    with pytest.warns(ConvergenceWarning, match="edge of its range"):
        results = GLMWOCR(y, x[:, None], family=families.Poisson(links.Identity())).fit(fixed=OLS)
    assert results.bse.isna().all()
    # The best line passes through the origin.
    assert_allclose(results.params, [0, y.sum() / x.sum()], rtol=0.1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["reml", "aic", "cv"])
@pytest.mark.parametrize(
    "family", [sm.families.Binomial(), sm.families.Gamma(sm.families.links.Log())]
)
def test_on_noise_lambda_is_infinite_and_not_merely_huge(family, criterion):
    found = []
    for rng in map(np.random.default_rng, range(6)):
        X, y = rng.normal(size=(100, 8)), rng.gamma(3, 1, 100)
        y = y > 3 if isinstance(family, sm.families.Binomial) else y
        results = GLMWOCR(y, X, family=family).fit(criterion)
        found.append(results.tuning_params.iloc[0])
        assert found[-1] < 1e6 or results.tuning_status == "boundary"
        assert found[-1] < 1e6 or not results.params.iloc[1:].any()
    assert np.inf in found
