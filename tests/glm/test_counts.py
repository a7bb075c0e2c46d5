"""A binomial response of successes and failures."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

from tests.support import OLS, TRIALS
from wocrstats import GLMWOCR, KernelWOCR
from wocrstats.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
)

BINOMIAL = sm.families.Binomial()
UNSHRUNK = {"lambda": 0}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=60), rng.integers(1, 20, 60)
    wins = rng.binomial(n, 1 / (1 + np.exp(-x)))
    columns = {"wins": wins, "losses": n - wins, "n": n, "x": x, "g": rng.choice(list("abc"), 60)}
    return pd.DataFrame(columns, index=np.arange(60) + 100)


def model(formula, data, **options):
    return GLMWOCR.from_formula(formula, data, family=BINOMIAL, **options)


def reference(formula, data, **options):
    return sm.GLM.from_formula(formula, data, family=sm.families.Binomial(), **options).fit()


def assert_agree(ours, theirs):
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6)
    for name in ("nobs", "llf", "deviance", "null_deviance", "pearson_chi2"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name)), name


@pytest.mark.parametrize(
    "left", ["wins + losses", "wins + I(n - wins)", "I(n - losses) + losses", "np.c_[wins, losses]"]
)
def test_a_formula_agrees_with_statsmodels(data, left):
    ours = model(f"{left} ~ g + x", data).fit(fixed=UNSHRUNK)
    assert_agree(ours, reference(f"{left} ~ g + x", data))
    assert ours.model.endog_names == left and left in str(ours.summary())


@pytest.mark.parametrize("as_endog", [pd.DataFrame, np.array, lambda y: y.to_numpy().tolist()])
@pytest.mark.parametrize("as_exog", [pd.DataFrame, np.array])
def test_arrays_agree_with_statsmodels(data, as_endog, as_exog):
    ours = GLMWOCR(as_endog(data[["wins", "losses"]]), as_exog(data[["x"]]), family=BINOMIAL)
    assert_agree(ours.fit(fixed=UNSHRUNK), reference("wins + losses ~ x", data))
    assert ours.endog_names == ("wins + losses" if as_endog is pd.DataFrame else "y1 + y2")


def test_a_frame_of_counts_is_matched_by_label(data):
    counts = data[["wins", "losses"]].astype("Int64").iloc[::-1]
    ours = GLMWOCR(counts, data[["x"]], family=BINOMIAL).fit(fixed=UNSHRUNK)
    assert_agree(ours, reference("wins + losses ~ x", data))


def test_the_dot_leaves_out_the_columns_of_both_counts(data):
    names = model("wins + I(n - wins) ~ .", data.drop(columns=["losses", "g"])).exog_names
    assert names == ["Intercept", "x"]


def test_weights_multiply_the_trials(data):
    weights = np.linspace(0.5, 2, len(data))
    ours = model("wins + losses ~ x", data, weights=weights)
    theirs = reference("wins + losses ~ x", data, var_weights=weights)
    assert_agree(ours.fit(fixed=UNSHRUNK), theirs)
    assert_array_equal(ours._sample.trials, data["n"])
    assert model("I(wins / n) ~ x", data, weights="n")._sample.trials is None


@pytest.mark.parametrize("left", ["wins + losses", "wins + I(n - wins)"])
def test_rows_without_trials_or_counts_teach_the_terms_nothing(data, left):
    data = data.astype({"wins": float, "losses": float, "n": float})
    data.loc[[100, 101], ["wins", "losses", "n", "x", "g"]] = [0, 0, 0, 50.0, "only here"]
    data.loc[102, "wins"] = data.loc[103, ["losses", "n"]] = np.nan
    formula, rest = f"{left} ~ g + center(x)", data.iloc[4:]
    ours = model(formula, data, offset=data["x"] / 9).fit(fixed=UNSHRUNK)
    theirs = reference(formula, rest, offset=rest["x"] / 9)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert ours.fittedvalues.index.equals(rest.index)
    assert "Left out 2 rows with no trials" in str(ours.summary())


def test_arrays_lose_the_same_rows(data):
    counts, X = data[["wins", "losses"]].to_numpy(float, copy=True), data[["x"]].to_numpy()
    counts[0], counts[1, 1] = 0, np.nan
    with pytest.raises(DataError, match="missing values"):
        GLMWOCR(counts, X, family=BINOMIAL)
    ours = GLMWOCR(counts, X, family=BINOMIAL, missing="drop").fit(fixed=UNSHRUNK)
    assert_agree(ours, reference("wins + losses ~ x", data.iloc[2:]))
    with pytest.raises(DataError, match="no trials in 60"):
        GLMWOCR(np.zeros((60, 2)), X, family=BINOMIAL)


@pytest.mark.parametrize(
    "counts, message",
    [
        ([-1, 1], "row 105 has -1 successes"),
        ([3, -2], "row 105 has -2 failures"),
        ([np.inf, 1], "inf"),
        (["?", 1], "numbers mixed with"),
    ],
)
def test_impossible_counts_are_refused(data, counts, message):
    data = data.astype({"wins": object})
    data.loc[105, ["wins", "losses"]] = counts
    with pytest.raises(DataError, match=message):
        model("wins + losses ~ x", data)
    with pytest.raises(DataError, match=message):
        GLMWOCR(data[["wins", "losses"]], data[["x"]].to_numpy(), family=BINOMIAL)


@pytest.mark.parametrize(
    "formula, error, message",
    [
        ("wins + g ~ x", DataError, "must be numbers"),
        ("wins + np.c_[n, losses] ~ x", DataError, "2 columns"),
        ("wins + wins ~ x", FormulaError, "same column"),
        ("wins + losses ~ x + losses", FormulaError, "also a predictor"),
        ("wins + losses + n ~ x", FormulaError, "one response"),
        ("wins - losses ~ x", FormulaError, "one response"),
        ("wins + . ~ x", FormulaError, "one response"),
    ],
)
def test_other_left_sides_are_refused(data, formula, error, message):
    with pytest.raises(error, match=message):
        model(formula, data)


def test_a_row_of_totals_is_refused(data):
    data = data[["wins", "losses", "x"]]
    with pytest.raises(DataError, match="row of totals"):
        model("wins + losses ~ x", pd.concat([data, data.sum().to_frame("total").T]))


@pytest.mark.parametrize(
    "kind, options", [(KernelWOCR, {}), (GLMWOCR, {"family": sm.families.Poisson()})]
)
def test_only_the_binomial_family_takes_two_columns(data, kind, options):
    with pytest.raises(FormulaError, match="binomial GLMWOCR"):
        kind.from_formula("wins + losses ~ x", data, **options)
    with pytest.raises(DataError, match="binomial GLMWOCR"):
        kind(data[["wins", "losses"]], data[["x"]], **options)


def test_the_trials_are_saved_with_the_rows(data):
    results = model("wins + I(n - wins) ~ g + x", data, weights=np.linspace(1, 2, 60)).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.model.endog_names == "wins + I(n - wins)"
    assert_array_equal(loaded.model._sample.trials, data["n"])
    assert loaded.model.fit().llf == pytest.approx(results.llf)
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert loaded.model._sample.trials is None
    assert_allclose(loaded.predict(data[["x", "g"]]), results.fittedvalues)


def test_proportions_are_counts_whatever_the_family_was_used_for():
    family = sm.families.Binomial()
    theirs = smf.glm("wins + I(n - wins) ~ x1", TRIALS, family=family).fit()
    model = GLMWOCR.from_formula("I(wins / n) ~ x1", TRIALS, family=family, weights="n")
    expected = [theirs.deviance, theirs.llf, theirs.aic]
    family.link = sm.families.links.Probit()
    ours = model.fit(fixed=OLS)
    assert_allclose([ours.deviance, ours.llf, ours.aic], expected)
    assert ours.llf == pytest.approx(
        binom.logpmf(TRIALS["wins"], TRIALS["n"], ours.predict()).sum()
    )
    assert_allclose(family.n, TRIALS["n"])


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("I(y > 3)", sm.families.Binomial()),
        ("wins + n", sm.families.Binomial()),
        ("wins", sm.families.Poisson()),
    ],
)
@pytest.mark.slow
def test_sampling_weights_get_a_warning_whose_remedy_has_no_units(left, family):
    def fit(weights, **options):
        return GLMWOCR.from_formula(
            f"{left} ~ x1 + x2", TRIALS, family=family, weights=weights
        ).fit(**options)

    weights = np.random.default_rng(0).uniform(2000, 15000, 120)
    for given in weights, weights / weights.sum():
        with pytest.warns(DataWarning, match="divide them by their mean, and use cov_type='HC0'"):
            fit(given)
    found = fit(weights / weights.mean(), cov_type="HC0")
    assert_allclose(found.bse, fit(weights.round(), cov_type="HC0").bse, rtol=0.05)
