"""Inputs that could give a wrong number in silence, each with its right value."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import binom

from tests.support import OLS, as_frame, flat, simulate
from wocrstats import GLMWOCR, WOCR, KernelWOCR, WOCRResults
from wocrstats._decompose import rotation
from wocrstats.exceptions import (
    ConvergenceWarning,
    DataWarning,
    NotAvailableError,
    OptionError,
    SavedResultsError,
)
from wocrstats.sklearn import WOCRRegressor

families, links = sm.families, sm.families.links
RNG = np.random.default_rng(0)
FRAME = as_frame(*simulate(p=3)).assign(g=np.tile(list("abc"), 40), n=RNG.integers(5, 30, 120))
FRAME["wins"] = RNG.binomial(FRAME["n"], 1 / (1 + np.exp(-FRAME["x1"] / 3)))


def test_proportions_are_counts_whatever_the_family_was_used_for():
    family = families.Binomial()
    theirs = smf.glm("wins + I(n - wins) ~ x1", FRAME, family=family).fit()
    model = GLMWOCR.from_formula("I(wins / n) ~ x1", FRAME, family=family, weights="n")
    expected = [theirs.deviance, theirs.llf, theirs.aic]
    family.link = links.Probit()
    ours = model.fit(fixed=OLS)
    assert_allclose([ours.deviance, ours.llf, ours.aic], expected)
    assert ours.llf == pytest.approx(binom.logpmf(FRAME["wins"], FRAME["n"], ours.predict()).sum())
    assert_allclose(family.n, FRAME["n"])


@pytest.mark.filterwarnings("ignore:The (Log|Identity) link")
def test_a_probability_stays_under_one():
    rng = np.random.default_rng(32)
    X = rng.normal(size=(100, 3))
    y, family = (
        1.0 * (rng.random(100) < np.exp(-1.8 + 0.3 * X[:, 0])),
        families.Binomial(links.Log()),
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
        ours = GLMWOCR.from_formula(formula, FRAME, family=family).fit(fixed=OLS)
        return ours, smf.glm(formula, FRAME, family=family).fit(tol=1e-12)

    ours, theirs = both("wins ~ x1 + x2 - 1", families.Poisson())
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
        "I(-1 / (2 + x1 / 20) + x2 / 99) ~ x1", families.Gaussian(links.InversePower())
    )
    expected = np.sort(theirs.get_prediction().conf_int(), axis=1)
    assert_allclose(ours.get_prediction().conf_int(), expected, rtol=1e-5)


def test_hypotheses_are_read_as_statsmodels_reads_them():
    ours, theirs = (
        WOCR.from_formula("y ~ x1 + g + x2", FRAME).fit(),
        smf.ols("y ~ x1 + g + x2", FRAME).fit(),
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


@pytest.mark.parametrize("form", ["frame", "array", "Float32", "formula"])
@pytest.mark.parametrize("n", [150, 4])
def test_the_rank_follows_the_precision_of_the_data(form, n):
    y, X = simulate(n, 2)
    parts = pd.DataFrame(X + 50, columns=["a", "b"], dtype="float32")
    parts = parts.assign(total=parts["a"] + parts["b"])
    if form == "formula":
        model = WOCR.from_formula("y ~ a + b + center(total)", parts.assign(y=y))
    else:
        model = WOCR(
            y, {"frame": parts, "array": parts.to_numpy()}.get(form, parts.astype("Float32"))
        )
    assert model.fit().rank == 2 and WOCR(y, parts.astype(float)).fit().rank == 3


def test_powers_of_a_single_precision_column_keep_their_rank():
    frame = pd.DataFrame({"year": np.arange(1990, 2020, dtype="float32"), "y": FRAME["y"][:30]})
    assert WOCR.from_formula("y ~ year + I(year**2) + I(year**3)", frame).fit().rank == 3


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}])
@pytest.mark.parametrize("formula", ["y ~ 0 + g + x1", "y ~ 0 + x1 + x2"])
def test_a_constant_that_the_predictors_span_is_a_constant(formula, options):
    ours = WOCR.from_formula(formula, FRAME, weights="n").fit(fixed=OLS, **options)
    theirs = smf.wls(formula, FRAME, weights=FRAME["n"]).fit(**options)
    for name in ("rsquared", "rsquared_adj", "df_model", "df_resid", "aic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name)), name
    same = smf.wls(formula.replace("0 + g", "g"), FRAME, weights=FRAME["n"]).fit(**options)
    assert ours.fvalue == pytest.approx(float(same.fvalue))
    counts = GLMWOCR.from_formula(formula, FRAME.assign(y=FRAME["n"]), family=families.Poisson())
    assert counts.fit(fixed=OLS).df_model == pytest.approx(theirs.df_model)


def test_ties_in_a_designed_experiment_are_not_copies():
    y = [1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 3, 4, 1, 2, 2, 2, 2, 2, 3]
    frame = pd.DataFrame({"g": np.repeat(list("abcde"), 4)[:19], "y": y})
    assert_allclose(WOCR.from_formula("y ~ g", frame).fit().bse, smf.ols("y ~ g", frame).fit().bse)


def test_units_do_not_decide_what_is_estimable():
    y, x, z = (FRAME[name] for name in ("y", "x1", "x2"))
    assert WOCR(y, np.c_[1e5 * x, z, 1e5 * x + z]).fit().bse[1:].isna().all()
    assert WOCR(y, np.c_[x, 1e5 * x, z], standardize=False).fit().bse.isna().sum() == 2
    assert (
        WOCR(y, np.c_[1e-3 * x, 1e5 * z], standardize=False)
        .fit(inference="mixed")
        .bse.notna()
        .all()
    )


@pytest.mark.parametrize(
    "options", [{"fit_intercept": False}, {"unpenalized": [1]}, {"unpenalized": ["const"]}]
)
def test_a_feature_called_const_is_a_feature(options):
    X = sm.add_constant(FRAME[["x1", "x2"]])
    named = WOCRRegressor(fixed={"lambda": 50}, **options).fit(X, FRAME["y"])
    options = {"unpenalized": [0]} if options.get("unpenalized") == ["const"] else options
    plain = WOCRRegressor(fixed={"lambda": 50}, **options).fit(X.to_numpy(), FRAME["y"])
    assert_allclose([named.intercept_, *named.coef_], [plain.intercept_, *plain.coef_])


@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"kernel": "polynomial"}])
def test_constant_columns_do_not_move_a_kernel(options):
    y, X = simulate(40, 3)
    plain, padded = (
        KernelWOCR(y, Z, **options).fit() for Z in (X, np.c_[X, np.full((40, 2), 0.7)])
    )
    assert_allclose(padded.fittedvalues, plain.fittedvalues, rtol=1e-6)


def test_a_flipped_bit_is_noticed_or_harmless():
    results = WOCR.from_formula("y ~ x1 + g", FRAME[:12]).fit()
    contents, noticed = pickle.dumps(results, protocol=4), 0
    expected = [results.params, results.resid, results.tuning_conf_int()]
    for bit in np.random.default_rng(0).integers(8 * len(contents), size=400):
        damaged = bytearray(contents)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            loaded = WOCRResults.load(io.BytesIO(damaged))
        except SavedResultsError:
            noticed += 1
            continue
        found = [loaded.params, loaded.resid, loaded.tuning_conf_int()]
        assert all(a.equals(b) for a, b in zip(found, expected, strict=True))
    assert noticed > 380


def test_a_later_fit_leaves_an_earlier_result_whole():
    y, X = simulate(60, 12, noise=6)
    model = WOCR(y, X, screen="cv")
    first, second = model.fit(), model.fit(fixed={"lambda": 3000})
    assert np.count_nonzero(first.params) != np.count_nonzero(second.params)
    first.save(file := io.BytesIO(), remove_data=True)
    assert_allclose(WOCRResults.load(io.BytesIO(file.getvalue())).predict(X), first.predict(X))


def test_a_local_family_or_kernel_fails_only_where_it_is_needed():
    class Counts(families.Poisson):
        pass

    results = GLMWOCR.from_formula("n ~ x1", FRAME, family=Counts()).fit()
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(results))))
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.predict(FRAME), results.predict(FRAME))
    with pytest.raises(NotAvailableError, match="Counts.*top level of a module"):
        _ = loaded.resid_deviance
    y, X = simulate(30, 2)
    curved = KernelWOCR(y, X, kernel=lambda A, B, c: (A @ B.T + c) ** 2, kernel_params={"c": 1})
    with pytest.raises(NotAvailableError, match="top level of a module"):
        pickle.loads(pickle.dumps(curved.fit())).predict(X)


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
        WOCR([1, 2, 4, 3], RNG.normal(size=(4, 30_000))).fit().cov_params()


def test_varimax_says_when_it_has_not_settled(monkeypatch):
    monkeypatch.setattr(rotation, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="n_rotated"):
        WOCR(*simulate(), "PCR.gamma.c", rotation="varimax", n_rotated=4).fit()
