"""The tests of coefficients: unshrunk, FAB and mixed; by term, and overall."""

import pickle
import re
import tracemalloc
from functools import partial

import coverage_coefficients as study
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.support import ALL, OLS, TRIALS, as_frame, flat, real_data, simulate, standardized
from wocrstats import GLMWOCR, WOCR, KernelWOCR
from wocrstats._inference.overall import chi_square_mixture_tail
from wocrstats.exceptions import DataWarning, NotAvailableError, OptionError

PRECISIONS = np.linspace(0.5, 3, 120)
FACTORS = as_frame(*simulate(p=3)).assign(g=np.tile(list("abcd"), 30), h=np.repeat(list("pqr"), 40))


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC3"},
        clustered(np.arange(120) // 2),
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    ],
)
@pytest.mark.slow
def test_unshrunk_is_statsmodels_whatever_the_variant(variant, options):
    y, X = simulate(noise=6)
    theirs = sm.WLS(y, sm.add_constant(X), PRECISIONS).fit(use_t=True, **options)
    extra = {"rotation": "varimax"} if "gamma" in variant else {}
    factors = [1, 0, 3, 1, 0.2, 1]
    ours = WOCR(y, X, variant, weights=PRECISIONS, penalty_factor=factors, **extra).fit(**options)
    assert ours.inference == "unshrunk"
    assert_allclose(ours.params_debiased, theirs.params, rtol=1e-8)
    for name in ["bse", "tvalues", "pvalues"] + ["fvalue", "f_pvalue"] * (not options):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, err_msg=name)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-7)
    hypotheses = "x1 = x2, x3 = 1"
    assert_allclose(ours.f_test(hypotheses).pvalue, theirs.f_test(hypotheses).pvalue, rtol=1e-7)


def test_a_joint_test_keeps_its_digits_on_spectra():
    y, X = real_data("meats")
    results = WOCR(y, X).fit()
    smaller, larger = (sm.OLS(y, sm.add_constant(Z)).fit() for Z in (X[:, 90:], X))
    found = results.f_test(np.eye(101)[1:91])
    assert (found.df_num, found.fvalue) == (90, pytest.approx(larger.compare_f_test(smaller)[0]))


@pytest.mark.parametrize("method", ["unshrunk", "fab", "mixed", "mse"])
def test_the_statistics_agree_with_one_another(method):
    y, X = simulate(40, 60 if method == "mixed" else 8, noise=5)
    results = WOCR(y, X, "PCR.d.a.c", unpenalized=[2], weights=PRECISIONS[:40]).fit(
        inference=method
    )
    k = len(results.params)
    assert results.inference == method and f"Coef. Inference: {method}" in flat(results.summary())
    assert_allclose(np.diag(results.cov_params()), results.bse**2, rtol=1e-7)
    each = results.t_test(np.eye(k))
    assert_allclose(each.effect, results.params_debiased)
    assert_allclose(each.pvalue, results.pvalues, rtol=1e-7)
    assert_allclose(each.summary_frame(alpha=0.2).iloc[:, -2:], results.conf_int(0.2), rtol=1e-7)
    for end in results.conf_int(0.07).to_numpy().T:
        assert_allclose(results.t_test((np.eye(k), end)).pvalue, 0.07, rtol=1e-6)
    assert results.f_test("x1 = 0").pvalue == pytest.approx(results.pvalues["x1"])
    assert_allclose(results.wald_test_terms().pvalues, results.pvalues)
    values, cov = results.params_debiased[1:3], results.cov_params().iloc[1:3, 1:3]
    joint = results.f_test("x1 = 0, x2 = 0").fvalue
    assert joint == pytest.approx(values @ np.linalg.solve(cov, values) / 2)
    results.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(results)).pvalues, each.pvalue, rtol=1e-6)


def test_fab_is_its_formula():
    y, X = simulate(60, 10, noise=6)
    Z, y = standardized(X), y - y.mean()
    ridge, ols = WOCR(y, Z).fit("reml"), sm.OLS(y, sm.add_constant(Z)).fit()
    penalty, slopes = ridge.tuning_params["lambda"], ridge.params.to_numpy()[1:]
    variance = (ridge.ssr + penalty * slopes @ slopes) / 59
    v, c = (np.diag(np.linalg.inv(Z.T @ Z + added * np.eye(10))) for added in (0, penalty))
    b, se, k = ols.params[1:], ols.bse[1:], 1 / c - 1 / v
    z = stats.norm.ppf(stats.t.cdf((b - 0.3) / se, 49))
    s = np.clip(2 * ((slopes / c - b / v) / k - 0.3) * se * k / variance, -0.9, 0.9)
    assert (np.abs(s) < 0.9).any()
    found = WOCR(y, Z, "PLS.k").fit(inference="fab").t_test((np.eye(11)[1:], 0.3)).pvalue
    assert_allclose(found, 1 - np.abs(stats.norm.cdf(z + s) - stats.norm.cdf(-z)), rtol=1e-5)


def plain_mixed(y, fixed, Z):
    """Return the REML covariance of y, and a function for GLS with some random columns freed."""
    n, q = fixed.shape

    def fit(log_ratio):
        V = np.eye(n) + np.exp(log_ratio) * Z @ Z.T
        gls = sm.GLS(y, fixed, V).fit()
        spread = np.linalg.slogdet(fixed.T @ np.linalg.solve(V, fixed))[1]
        return (n - q) * np.log(gls.ssr) + np.linalg.slogdet(V)[1] + spread, gls.scale

    best = optimize.minimize_scalar(lambda x: fit(x)[0], bounds=(-9, 5), options={"xatol": 1e-8}).x
    assert -8 < best < 4

    def last_of(columns, random):
        V = fit(best)[1] * (np.eye(n) + np.exp(best) * random @ random.T)
        gls = sm.GLS(y, columns, V).fit()
        return gls.params, np.sqrt(np.diag(gls.normalized_cov_params))

    return last_of


@pytest.mark.parametrize(("n", "p", "strong"), [(50, 70, 0), (50, 70, 4), (60, 25, 4)])
def test_mixed_is_generalised_least_squares(n, p, strong):
    rng = np.random.default_rng(5)
    X = rng.normal(size=(n, p)) * rng.uniform(1, 3, p) + 1
    Z = X / X.std(axis=0, ddof=1)
    y = Z @ rng.choice([-1, 1], p) * p**-0.5 + strong * Z[:, 5] + rng.normal(size=n)
    results = WOCR(y, X, "PCR.d.c", unpenalized=[0]).fit(inference="mixed", randomized=[0])
    named = re.search(r"except for (.*?), found", flat(results.summary()))
    own = [0, *(int(j) - 1 for j in re.findall(r"x(\d+)", named[1] if named else ""))]
    assert (5 in own) == bool(strong) and len(own) < 5
    fixed = sm.add_constant(X[:, own])
    gls = plain_mixed(y, fixed, np.delete(Z, own, axis=1))
    found = np.array([results.params_debiased, results.bse])
    assert_allclose(found[:, [0, *np.add(own, 1)]], gls(fixed, np.delete(Z, own, axis=1)), 1e-4)
    for j in {1, 9, p - 1} - set(own):
        expected = gls(np.column_stack([fixed, X[:, j]]), np.delete(Z, [*own, j], axis=1))
        assert_allclose(found[:, j + 1], np.array(expected)[:, -1], rtol=1e-4)


def test_mixed_has_finite_limits():
    y, X = simulate(40, 5, noise=1e-7)  # lambda = 0: least squares
    exact, ols = WOCR(y, X).fit(inference="mixed"), sm.OLS(y, sm.add_constant(X)).fit()
    assert_allclose(exact.params_debiased, ols.params, rtol=1e-9)
    assert_allclose(exact.bse, ols.bse, rtol=1e-3)
    y = ols.resid / ols.resid.std() + 0.01 * X[:, 0]  # lambda = inf: one predictor at a time
    alone = [sm.OLS(y, sm.add_constant(column)).fit().params[1] for column in X.T]
    assert_allclose(WOCR(y, X).fit(inference="mixed").params_debiased[1:], alone, rtol=1e-6)


def test_the_twin_of_a_strong_effect_is_not_told_from_it():
    X = np.random.default_rng(0).normal(size=(40, 90))
    X[:, 7], X[:, 8] = 2 * X[:, 3], 1.5
    results = WOCR(5 * X[:, 3] + np.random.default_rng(1).normal(size=40), X).fit()
    assert results.pvalues.index[results.pvalues.isna()].tolist() == ["x4", "x8", "x9"]
    assert "No test is given for x4, x8" in flat(results.summary())


@pytest.mark.slow
def test_wide_data_build_no_square_matrix():
    X = np.random.default_rng(0).normal(size=(20, 6000))
    results = WOCR(X[:, 0] + X[:, 1], X, unpenalized=[0]).fit()
    results.summary()  # so that imports are not counted
    tracemalloc.start()
    fresh = results.model.fit()
    fresh.summary(), fresh.f_test("x2 = 0, x3 = x4"), fresh.wald_test_terms()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 10


def test_methods_that_do_not_exist_are_refused():
    wide, tall = WOCR(*simulate(20, 40)), WOCR(*simulate())
    for model, options, reason in [
        (wide, {"inference": "unshrunk"}, "inference='mixed'"),
        (wide, {"inference": "fab"}, "too few residual"),
        (tall, {"inference": "fab", "cov_type": "HC1"}, "one variance"),
        (WOCR(*simulate(), screen=2), {"inference": "unshrunk"}, "screening"),
    ]:
        with pytest.raises(NotAvailableError, match=reason):
            model.fit(**options)
    with pytest.raises(OptionError, match="Did you mean 'unshrunk'"):
        tall.fit(inference="unshrunken")
    with pytest.raises(OptionError, match="no coefficients"):
        KernelWOCR(*simulate()).fit(inference="fab")
    crowded = WOCR(*simulate(12, 8))
    assert (crowded.fit("reml").inference, crowded.fit(fixed=OLS).inference) == (
        "mixed",
        "unshrunk",
    )


@pytest.mark.parametrize("options", [{}, {"unpenalized": ["x1", "x7"]}, {"standardize": False}])
def test_what_is_not_estimable_is_missing(options):
    y, X = simulate()
    results = WOCR(y, np.column_stack([X, 1e3 * X[:, 0]]), **options).fit()
    theirs = sm.OLS(y, sm.add_constant(X)).fit()
    assert results.bse.index[results.params_debiased.isna()].tolist() == ["x1", "x7"]
    assert_allclose(results.bse.dropna(), np.delete(theirs.bse, 1), rtol=1e-7)
    assert results.t_test("x1 + 1000 * x7 = 0").pvalue == pytest.approx(theirs.pvalues[1])
    with pytest.warns(DataWarning, match="cannot tell"):
        assert np.isnan(results.t_test("x1 = 0").pvalue)
    with pytest.raises(NotAvailableError, match="cannot tell"):
        results.f_test("x1 = 0, x2 = 0")
    assert "No test is given for x1, x7" in flat(results.summary())


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}])
def test_tests_by_term_are_statsmodels(options):
    formula = "y ~ C(g) * h + x1 + bs(x2, df=4)"
    ours = WOCR.from_formula(formula, FACTORS, "PCR.d.c").fit(**options)
    theirs = smf.ols(formula, FACTORS).fit(use_t=True, **options).wald_test_terms(scalar=True).table
    found = ours.wald_test_terms().table
    assert_allclose(found, theirs.loc[found.index].astype(float), rtol=1e-7)
    for name, term in [("h", "h"), ("g", "C(g)"), ("C(g):h = 0", "C(g):h"), ("x2", "bs(x2, df=4)")]:
        assert ours.f_test(name).pvalue == pytest.approx(theirs.loc[term, "pvalue"])
    assert ours.f_test("bs(x2, df=4), h, x1 = 1").df_num == ours.f_test(["g", "x2"]).df_num == 7
    assert len(ours.wald_test_terms(skip_single=True).table) == 4


def test_a_partly_aliased_term_is_tested_on_what_it_adds():
    frame = FACTORS.assign(k=FACTORS["g"].isin(["a", "b"]))
    results = WOCR.from_formula("y ~ x1 + g + k", frame).fit()
    larger, smaller = (smf.ols(f"y ~ x1 + {term}", frame).fit() for term in "gk")
    terms = results.wald_test_terms()
    assert_allclose(terms.table.loc["g"].iloc[:3], larger.compare_f_test(smaller))
    assert results.f_test("g").df_num == 2
    assert np.isnan(
        terms.table.loc["k", "pvalue"]
    ) and "n/a for Intercept, k: The data cannot" in flat(terms)


def test_few_clusters_cannot_test_many_hypotheses():
    model = WOCR(*simulate())
    for fixed in (None, OLS):
        results = model.fit(fixed=fixed, **clustered(np.arange(120) % 4))
        for kind in (None, "mse"):
            with pytest.raises(NotAvailableError, match="4 clusters cannot test 3.*at most 2"):
                results.f_test("x1 = 0, x2 = 0, x3 = 0", kind)
    assert results.f_pvalue == 1 / 8 and "p-value is at least 0.125" in " ".join(results.notes)
    with pytest.warns(DataWarning, match="rejects about 14%"):
        results.f_test("x1 = 0, x2 = 0")


def test_a_factor_that_is_the_cluster_has_no_test():
    alone = WOCR.from_formula("y ~ g", FACTORS).fit(fixed=OLS, **clustered("g"))
    assert alone.bse.isna().all() and alone.f_pvalue > 0.05
    data = sm.datasets.grunfeld.load_pandas().data
    formula, firms = "invest ~ value + capital + firm", clustered(pd.factorize(data["firm"])[0])
    ours, theirs = (
        WOCR.from_formula(formula, data).fit(**firms),
        smf.ols(formula, data).fit(**firms),
    )
    assert_allclose(ours.bse[["value", "capital"]], theirs.bse[["value", "capital"]])
    assert ours.pvalues.filter(like="firm").isna().mean() > 0.5
    assert ours.components["tvalue"].max() < 1e3
    assert "firm" in ours.wald_test_terms().reasons
    assert "a factor is also the cluster" in flat(ours.summary())


def test_the_only_row_of_a_level_has_no_robust_error():
    y, X = simulate()
    model = WOCR(y, np.column_stack([X, np.arange(120) == 5]))
    assert model.fit(cov_type="HC1").bse.isna().tolist() == [False] * 7 + [True]


@pytest.mark.parametrize(
    ("top", "bottom", "ratio"), [(1, 1, 3), (3, 40, 0.1), (5, 900, 60), (2, 1, 9)]
)
def test_the_tail_of_a_quadratic_form_is_the_f_distributions(top, bottom, ratio):
    found = chi_square_mixture_tail(np.array([1 / top, -ratio / bottom]), np.array([top, bottom]))
    assert found == pytest.approx(stats.f.sf(ratio, top, bottom), rel=1e-6, abs=0)


def test_the_score_test_has_its_simulated_law():
    y, X = simulate(15, 40, seed=3, rho=0.9, noise=9)
    results, Z = WOCR(y, X).fit(), standardized(X)
    noise = np.vstack([y, np.random.default_rng(0).normal(size=(40_000, 15))])
    noise -= noise.mean(axis=1, keepdims=True)
    ratios = np.sum((noise @ Z) ** 2, axis=1) / np.sum(noise**2, axis=1)
    assert results.fvalue == pytest.approx(ratios[0] / 40)
    assert results.f_pvalue == pytest.approx(np.mean(ratios[1:] > ratios[0]), abs=0.006)
    assert 0.01 < results.f_pvalue < 0.99 and "Prob (Score statistic)" in flat(results.summary())


def test_a_high_rsquared_on_noise_is_called_no_evidence():
    rng = np.random.default_rng(3)
    y, X = rng.normal(size=40), rng.normal(size=(40, 300))
    for results in (WOCR(y, X).fit(fixed={"lambda": 1}), WOCR(y, X[:, :25]).fit(fixed=OLS)):
        assert results.rsquared > 0.4 and "[1] R-squared is no evidence" in flat(results.summary())
    assert "no evidence" not in flat(WOCR(*simulate()).fit().summary())


@pytest.mark.parametrize("k", range(1, 31))
@pytest.mark.slow
def test_no_statistic_of_pls_is_impossible(k):
    y, X = real_data("meats")
    results = WOCR(y[:172], X[:172], "PLS.k").fit("gcv", fixed={"k": k})
    hat = results.get_influence().hat_matrix_diag
    assert k - 1e-9 <= results.df_model <= 100 + 1e-9
    assert results.df_resid == pytest.approx(171 - results.edf)
    assert results.gcv == pytest.approx(results.criterion_value)
    assert hat.min() >= 0 and hat.max() <= 1 and hat.sum() == pytest.approx(results.edf + 1)
    if k == 16:
        assert results.jacobian_trace < 0 and "unstable" in flat(results.summary())


def within(share, level, count):
    low, high = stats.binom.interval(0.998, count, level)
    return low <= round(share * count) <= high


@pytest.mark.slow
def test_the_one_real_effect_is_covered():
    found = study.run_cell(study.Cell(60, 25, 0.5, "one effect"), ["unshrunk", "fab", "mse"], 120)
    assert within(found["unshrunk"]["real"], 0.95, 120) and within(found["fab"]["real"], 0.95, 120)
    assert 0.93 < found["fab"]["mean"] < 0.97 and found["fab"]["width"] < 0.95
    assert found["mse"]["real"] < 0.8


@pytest.mark.parametrize("truth", ["one effect", "treatment", "noise"])
@pytest.mark.slow
def test_wide_data_are_covered(truth):
    found = study.run_cell(study.Cell(60, 150, 0.5, truth, redrawn=True), ["mixed"], 100)["mixed"]
    assert 0.93 < found["mean"] < 0.97
    if truth == "noise":
        assert within(found["overall"], 0.05, 100) and found["false"] <= 0.07
    else:
        assert within(found["real"], 0.95, 100)


def test_hypotheses_are_read_as_statsmodels_reads_them():
    ours, theirs = (
        WOCR.from_formula("y ~ x1 + g + x2", TRIALS).fit(),
        smf.ols("y ~ x1 + g + x2", TRIALS).fit(),
    )
    assert list(ours.params.index) != list(theirs.params.index)
    R = pd.DataFrame([[0, 0, 0, 1, 0], [0, 1, -1, 0, 0]], columns=theirs.params.index)
    for hypotheses in [
        "(x1 = x2), (g[T.b] = 2)",
        "((x1, x2 = 1))",
        "(x1 + 1) * 2 = x2",
        R,
        (R, [1, 2]),
    ]:
        assert ours.f_test(hypotheses).fvalue == pytest.approx(theirs.f_test(hypotheses).fvalue)
    assert ours.t_test(pd.Series({"x2": 1})).pvalue == pytest.approx(theirs.pvalues["x2"])
    assert ours.t_test("const").pvalue == pytest.approx(theirs.pvalues["Intercept"])
    assert ours.wald_test("x1, x2", use_f=None).distribution == "F"
    with pytest.raises(OptionError, match="Did you mean 'x1'"):
        ours.t_test(pd.Series({"x11": 1}))
    for method in ("unshrunk", "mixed", "mse"):
        with pytest.raises(OptionError, match="contradict"):
            ours.model.fit(inference=method).f_test("x1 = 0, x1 = 1")


def test_ties_in_a_designed_experiment_are_not_copies():
    y = [1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 3, 4, 1, 2, 2, 2, 2, 2, 3]
    frame = pd.DataFrame({"g": np.repeat(list("abcde"), 4)[:19], "y": y})
    assert_allclose(WOCR.from_formula("y ~ g", frame).fit().bse, smf.ols("y ~ g", frame).fit().bse)


def test_units_do_not_decide_what_is_estimable():
    y, x, z = (TRIALS[name] for name in ("y", "x1", "x2"))
    assert WOCR(y, np.c_[1e5 * x, z, 1e5 * x + z]).fit().bse[1:].isna().all()
    assert WOCR(y, np.c_[x, 1e5 * x, z], standardize=False).fit().bse.isna().sum() == 2
    assert (
        WOCR(y, np.c_[1e-3 * x, 1e5 * z], standardize=False)
        .fit(inference="mixed")
        .bse.notna()
        .all()
    )


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
@pytest.mark.slow
def test_fabs_p_value_is_steady_and_agrees_with_its_interval_on_noise(family):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X, y, order = rng.normal(size=(80, 6)), rng.poisson(3, 80), rng.permutation(80)
        model = WOCR if family is None else partial(GLMWOCR, family=family)
        first, second = (model(y[x], X[x]).fit(inference="fab") for x in (slice(None), order))
        assert_allclose(first.pvalues, second.pvalues, rtol=1e-4)
        assert first.t_test("x2 = 0").pvalue == pytest.approx(first.pvalues["x2"])
        for alpha in (0.05, 0.3):
            assert (first.pvalues < alpha).equals(first.conf_int(alpha).prod(axis=1) > 0)


def test_a_coefficient_without_an_error_has_no_covariance():
    model = WOCR(*simulate(60, 4), penalty_groups={"g": ["x1"]})
    results = model.fit(fixed={"lambda[other]": np.inf}, inference="mse")
    assert results.bse.isna().sum() == 3
    assert_allclose(np.diag(results.cov_params()) ** 0.5, results.bse)


def test_a_kernels_weight_at_lag_zero_is_statsmodels():
    y, X = simulate(200, 2)
    keywords = {"maxlags": 3, "kernel": lambda lags: 1 - np.arange(1, lags + 2) / (lags + 2)}
    models = WOCR(y, X), sm.OLS(y, sm.add_constant(X))
    assert_allclose(*(model.fit(cov_type="HAC", cov_kwds=keywords).bse for model in models))


def test_a_shrunk_copy_of_an_unpenalised_column_has_no_test_of_its_round_off():
    y, X = simulate(60, 3)
    results = WOCR(y, np.c_[X, 2 * X[:, 0]], unpenalized=[3]).fit(inference="mse")
    assert results.pvalues.isna().tolist() == [False, True, False, False, False]
    with pytest.warns(UserWarning, match="linearly dependent"):
        assert np.isnan(results.t_test("x1 = 0").pvalue)
