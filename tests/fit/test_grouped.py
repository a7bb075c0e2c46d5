"""A penalty for each group of predictors."""

import copy
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tests.support import CONCRETE, as_frame, flat, real_data, reference, simulate, standardized
from wocrstats import GLMWOCR, WOCR, datasets
from wocrstats.exceptions import NotAvailableError, OptionError
from wocrstats.sklearn import WOCRClassifier, WOCRRegressor

GROUPS = {"a": ["x1", "x2", "x3"], "b": ["x4", "x5", "x6", "x7"]}
SIZES = [3, 4, 3]
FRAME = as_frame(*simulate(150, 10, seed=3))
COUNTS = FRAME.assign(y=np.random.default_rng(0).poisson(np.exp(FRAME["y"] / 6)))
WIDE = as_frame(*simulate(30, 50, seed=4, noise=4.0))


def fitted(frame=FRAME, criterion="auto", family=None, groups=GROUPS, **options):
    kind, extra = (WOCR, {}) if family is None else (GLMWOCR, {"family": family})
    return kind.from_formula("y ~ .", frame, penalty_groups=groups, **extra).fit(
        criterion, **options
    )


def textbook(criterion, y, Z, penalties):
    """Return the criterion, the slopes and each slope's DF, from the n x n covariance."""
    y, n, covariance = y - y.mean(), len(y), np.eye(len(y)) + Z / penalties @ Z.T
    rest = np.linalg.inv(covariance)
    slopes, df = y @ rest @ Z / penalties, np.sum(Z * (rest @ Z), axis=0) / penalties
    if criterion == "gcv":
        return n * np.sum((rest @ y) ** 2) / (n - 1 - df.sum()) ** 2, slopes, df
    return (n - 1) * np.log(y @ rest @ y) + np.linalg.slogdet(covariance)[1], slopes, df


def objective_of(results):
    return results._fit.uncertainty.objective(results._fit)


@pytest.mark.parametrize(("criterion", "key"), [("reml", "REML"), ("gcv", "GCV.Cp")])
def test_concrete_is_mgcvs(criterion, key):
    entry = reference("r_groups")["concrete"]
    model = WOCR.from_formula(CONCRETE, datasets.load_concrete(), penalty_groups=entry["groups"])
    results = model.fit(criterion)
    assert list(results.tuning_params.index) == ["lambda[binder]", "lambda[water]", "lambda[rest]"]
    assert_allclose(results.tuning_params, entry[key]["lambda"], rtol=1e-5)
    assert_allclose(results.params_standardized, entry[key]["beta_standardized"], atol=1e-6)
    assert results.edf == pytest.approx(entry[key]["edf"], abs=1e-6)
    if criterion == "reml":  # mgcv's error is from the curvature alone
        curvature = objective_of(results).curvature(results._fit.groups.theta)
        errors = np.sqrt(2 * np.linalg.inv(curvature).diagonal())
        assert_allclose(errors, entry[key]["se_log_lambda"], rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_the_fit_is_the_textbook_one_and_no_search_beats_it(seed):
    rng = np.random.default_rng(seed)
    (n, p), criterion = [(70, 12), (30, 45)][seed % 4 == 3], ["gcv", "reml"][seed % 2]
    y, X = simulate(n, p, seed, noise=5.0)
    label = rng.permutation(np.arange(p) % rng.integers(2, 5))
    groups = {g: np.flatnonzero(label == g).tolist() for g in range(label.max() + 1)}
    results, Z = WOCR(y, X, penalty_groups=groups).fit(criterion), standardized(X)
    penalties = results.tuning_params.to_numpy().clip(1e-6, 1e14)
    value, slopes, df = textbook(criterion, y, Z, penalties[label])
    assert_allclose(results.params_standardized, slopes, atol=1e-4)
    assert_allclose(results.penalty_table()["edf"], np.bincount(label, df), atol=1e-4)
    assert results.criterion_value == pytest.approx(value, rel=1e-5)
    for start in rng.uniform(-1, 7, (2, len(groups))):
        ends = [(-5, 14)] * len(start)
        rival = minimize(
            lambda x: textbook(criterion, y, Z, np.exp(x)[label])[0], start, bounds=ends
        )
        assert value <= rival.fun + 1e-5 * abs(value)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_one_group_is_plain_ridge(criterion, cov_type):
    y, X = real_data("concrete")
    plain = WOCR(y, X).fit(criterion, cov_type=cov_type)
    grouped = WOCR(y, X, penalty_groups={"all": range(8)}).fit(criterion, cov_type=cov_type)
    assert_allclose(grouped.params, plain.params, rtol=1e-7)
    assert_allclose(grouped.tuning_bse, plain.tuning_bse, rtol=1e-4)
    assert_allclose(grouped.tuning_conf_int(), plain.tuning_conf_int(), rtol=5e-3)
    assert_allclose(grouped.edf_conf_int(), plain.edf_conf_int(), rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "criterion"),
    [
        (None, "gcv"),
        (None, "reml"),
        (None, "aicc"),
        (sm.families.Poisson(), "aic"),
        (sm.families.Poisson(), "reml"),
        (sm.families.NegativeBinomial(alpha=0.3), "gcv"),
    ],
)
@pytest.mark.slow
def test_derivatives_match_finite_differences(family, criterion):
    objective = objective_of(fitted(COUNTS, criterion, family))
    theta, steps = objective.scale.theta(np.array([20.0, 90.0, 5.0])), 1e-3 * np.eye(3)
    _, gradient, hessian = objective.expansion(theta)
    up, down = ([objective.expansion(theta + sign * x) for x in steps] for sign in (1, -1))
    by_value, by_gradient = (
        [(a[i] - b[i]) / 2e-3 for a, b in zip(up, down, strict=True)] for i in (0, 1)
    )
    assert_allclose(gradient, by_value, atol=1e-4 * np.abs(gradient).max())
    tolerance = 1e-4 if family is None else 0.1  # a GLM's only steers the search
    assert_allclose(hessian, by_gradient, atol=tolerance * np.abs(hessian).max())


@pytest.mark.slow
def test_the_joint_covariance_is_that_of_the_delta_method():
    """Retune after a nudge to each response. With a strong signal, first order is enough."""
    y, X = simulate(60, 9, seed=1, noise=0.02)
    groups, step = {"a": [0, 1, 2], "b": [3, 4, 5]}, 1e-4
    nudged = y[:, None] + step * np.hstack([np.eye(60), -np.eye(60)])
    up, down = np.split(WOCR(nudged, X, penalty_groups=groups).fit().tuning_params.to_numpy(), 2)
    slopes, noise = (up - down) / (2 * step), sm.OLS(y, sm.add_constant(X)).fit().scale
    # The part that passes through rss0 is a quadratic form, whose variance first order doubles.
    resid = sm.OLS(y, sm.add_constant(X)).fit().resid
    through_rss = resid @ slopes / np.linalg.norm(resid)
    expected = noise * (slopes.T @ slopes - np.outer(through_rss, through_rss) / 2)
    results = WOCR(y, X, penalty_groups=groups).fit(random_x=False)
    assert_allclose(results.cov_tuning(), expected, rtol=0.01)


@pytest.mark.slow
def test_the_gaussian_family_agrees_with_the_linear_model():
    linear, glm = fitted(), fitted(family=sm.families.Gaussian())
    assert_allclose(glm.penalty_table(), linear.penalty_table(), rtol=2e-3)
    tests = [results.test_equal_penalties("a", "b").pvalue for results in (glm, linear)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-3)


def test_fixed_penalties_in_a_glm_solve_the_penalised_score_equations():
    fixed = {"lambda[a]": 3.0, "lambda[b]": 40.0, "lambda[other]": 0.0}
    results = fitted(COUNTS, family=sm.families.Poisson(), fixed=fixed)
    score = results.resid_response.to_numpy() @ standardized(COUNTS.to_numpy()[:, :10])
    assert_allclose(score, np.repeat([3, 40, 0], SIZES) * results.params_standardized, atol=1e-6)
    assert results.tuning_status == "fixed" and "fixed" in str(results.summary())


@pytest.mark.parametrize("frame", [FRAME, WIDE])
def test_the_coefficients_tests_ignore_the_groups(frame):
    plain, grouped = WOCR.from_formula("y ~ .", frame).fit(), fitted(frame)
    assert_allclose(grouped.conf_int(), plain.conf_int())
    assert (grouped.f_pvalue, grouped.inference) == (plain.f_pvalue, plain.inference)


def test_a_group_with_no_effect_is_left_out_and_still_tested():
    columns = FRAME.to_numpy()[:, :7]
    noise = np.random.default_rng(0).normal(size=(150, 3))
    known = np.column_stack([np.ones(150), columns, FRAME["y"]])
    noise -= 0.9 * known @ np.linalg.lstsq(known, noise, rcond=None)[0]
    frame = as_frame(FRAME["y"], np.hstack([columns, noise]))
    results = fitted(frame, cov_type="HC3")
    assert results.tuning_params["lambda[other]"] == np.inf and not results.params[-3:].any()
    assert results.tuning_bse.notna().tolist() == [True, True, False]
    assert results.tuning_status == "boundary" and "inf left out" in flat(results.summary())
    ols = sm.OLS(frame["y"], sm.add_constant(frame.drop(columns="y"))).fit(cov_type="HC3")
    assert_allclose(results.bse, ols.bse)
    with pytest.raises(NotAvailableError, match="'other', the effects are shrunk to zero"):
        results.tuning_conf_int(method="wald")


@pytest.mark.parametrize("value", [0.0, np.inf])
def test_every_penalty_at_one_end(value):
    plain = WOCR.from_formula("y ~ .", FRAME).fit(fixed={"lambda": value})
    results = fitted(fixed={"lambda": value})
    assert_allclose(results.params, plain.params, atol=1e-10)
    assert "fixed" in str(results.summary())


def test_bounds_and_fixed_hold_single_groups():
    results = fitted(fixed={"lambda[a]": 7}, bounds={"lambda[b]": (500, 900)})
    assert results.tuning_params[:2].tolist() == [7, 500]
    ends = results.tuning_conf_int()
    assert ends.iloc[0].tolist() == [7, 7] and 500 <= ends.iloc[1, 0] <= ends.iloc[1, 1] <= 900
    with pytest.raises(NotAvailableError, match="freely tuned"):
        results.test_equal_penalties("a", "other")


def test_the_test_of_equality_is_symmetric_and_sees_a_real_difference():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 10))
    results = fitted(as_frame(X @ np.repeat([1, 0.1, -1], SIZES) + rng.normal(size=300), X))
    assert results.test_equal_penalties("a", "b").pvalue < 1e-4
    one, other = (results.test_equal_penalties(*pair) for pair in (("a", "other"), ("other", "a")))
    assert one.pvalue == pytest.approx(other.pvalue, rel=1e-4) and one.pvalue > 0.05


def test_terms_weights_unpenalised_columns_and_the_factors_that_result():
    frame = FRAME.assign(g=np.tile(list("abcde"), 30), w=np.linspace(1, 3, 150), one=1.0)
    how = {"formula": "y ~ x1 + g + x2 + x3 + one", "data": frame, "weights": "w"}
    results = WOCR.from_formula(**how, unpenalized=["x2"], penalty_groups="terms").fit()
    table = results.penalty_table()
    assert table["size"].to_dict() == {"x1": 1, "g": 4, "x3": 1, "one": 1}
    assert table.loc["one", "lambda"] == np.inf and results.penalty_factors["x2"] == 0
    again = WOCR.from_formula(**how, penalty_factor=results.penalty_factors).fit("reml")
    assert_allclose(again.params, results.params, rtol=1e-5)


@pytest.mark.slow
def test_dask_and_the_estimators_give_the_same_fit():
    results = fitted(cov_type="HC1")
    lazy = fitted(dd.from_pandas(FRAME, npartitions=3), cov_type="HC1")
    assert_allclose(lazy.penalty_table(), results.penalty_table(), rtol=1e-5)
    X = FRAME.drop(columns="y")
    regressor = WOCRRegressor(penalty_groups=GROUPS).fit(X, FRAME["y"])
    assert_allclose(regressor.alpha_, results.tuning_params)
    assert_allclose(regressor.predict(X), results.fittedvalues)
    binary = FRAME.assign(y=(FRAME["y"] > 3).astype(float))
    classifier = WOCRClassifier(penalty_groups=GROUPS).fit(X, binary["y"])
    assert_allclose(
        classifier.predict_proba(X)[:, 1], fitted(binary, family=sm.families.Binomial()).mu
    )


@pytest.mark.slow
def test_a_group_that_separates_a_binary_response_stays_finite():
    results = fitted(
        FRAME.assign(y=(FRAME["x1"] > FRAME["x1"].median()) * 1.0), family=sm.families.Binomial()
    )
    assert results.converged and np.abs(results.params_standardized).max() < 30
    assert "Group (size)" in str(results.summary())


@pytest.mark.parametrize(
    ("frame", "family", "cov_type"),
    [(FRAME, None, "HC3"), (WIDE, None, "nonrobust"), (COUNTS, sm.families.Poisson(), "HC0")],
)
@pytest.mark.slow
def test_saving_and_plots(frame, family, cov_type):
    results = fitted(frame, family=family, cov_type=cov_type)
    bare = copy.copy(results)
    bare.remove_data()
    whole, bare = (pickle.loads(pickle.dumps(x)) for x in (results, bare))
    for loaded in (whole, bare):
        assert str(loaded.summary()) == str(results.summary())
        assert_allclose(loaded.predict(frame), results.fittedvalues)
    later = whole if family else bare  # a GLM's new intervals need its rows
    assert_allclose(later.tuning_conf_int(0.5), results.tuning_conf_int(0.5), rtol=1e-4)
    assert results.criterion_path()["criterion"].min() == pytest.approx(results.criterion_value)
    for name in ("criterion", "path", "weights", "components", "coefficients", "diagnostics"):
        assert getattr(results, f"plot_{name}")().axes[0].has_data()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_groups": {"a": ["x1"], "b": ["x2", "x1"]}}, "'x1' is in both the groups"),
        ({"penalty_groups": {"a": ["x11"]}}, "not a predictor"),
        ({"penalty_groups": {"a": []}}, "no predictor to shrink"),
        ({"penalty_groups": {1: ["x1"], "1": ["x2"]}}, "named '1'"),
        ({"penalty_groups": [["x1"], ["x2"]]}, "or a dict"),
        ({"penalty_groups": "term"}, "Did you mean 'terms'"),
        ({"penalty_groups": GROUPS, "variant": "PLS.k"}, "is for ridge"),
        ({"penalty_groups": GROUPS, "screen": 3}, "screening"),
        ({"penalty_groups": GROUPS, "penalty_factor": "adaptive"}, "not both"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises(OptionError, match=message):
        WOCR.from_formula("y ~ .", FRAME, **options)


def test_what_is_refused():
    with pytest.raises(OptionError, match="51 groups, and at most 50"):
        WOCR(
            WIDE["y"],
            pd.concat([WIDE, WIDE["x1"].rename("z")], axis=1).drop(columns="y"),
            penalty_groups="terms",
        )
    for options in ({"criterion": "loo"}, {"max_components": 2}, {"fixed": {"lambda[c]": 1}}):
        with pytest.raises(OptionError, match="penalty"):
            fitted(**options)
    results = fitted()
    with pytest.raises(OptionError, match="no group 'c'"):
        results.test_equal_penalties("a", "c")
    for call in (results.bootstrap, lambda: results.cov_params("sampling")):
        with pytest.raises(NotAvailableError, match="several penalties"):
            call()
    with pytest.raises(NotAvailableError, match="no groups"):
        WOCR.from_formula("y ~ .", FRAME).fit().penalty_table()


@pytest.mark.parametrize("family", [None, sm.families.Gaussian()])
@pytest.mark.slow
def test_the_error_follows_unequal_variances_and_survives_saving(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 10))
    frame = as_frame(X.sum(axis=1) + X.sum(axis=1) ** 2 * rng.normal(size=500) / 3, X)
    results, fixed = fitted(frame, family=family), fitted(frame, family=family, random_x=False)
    errors = fitted(frame, family=family).tuning_bse
    results.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(results)).tuning_bse, errors)
    assert (errors / fixed.tuning_bse).max() > 1.3


@pytest.mark.parametrize("random_x", [None, False])
@pytest.mark.slow
def test_another_covariance_forgets_what_the_first_one_found(random_x):
    first, labels = fitted(random_x=random_x), np.arange(150) // 5
    first.summary()
    again = first.get_robustcov_results("cluster", groups=labels)
    fresh = fitted(random_x=random_x, cov_type="cluster", cov_kwds={"groups": labels})
    assert again.notes == fresh.notes
    assert_allclose(again.tuning_conf_int(), fresh.tuning_conf_int())
    assert not np.allclose(again.tuning_conf_int(), first.tuning_conf_int())


def test_levels_of_one_row_get_a_caution():
    frame = FRAME.assign(g=[f"g{i if i < 4 else 9}" for i in range(150)])
    assert "rows have extreme leverage" in fitted(frame).notes[0]
    with pytest.raises(OptionError, match="It is the response"):
        fitted(groups={"numbers": list(FRAME)})


@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.WOCRWarning")
def test_a_separated_fit_has_no_edf_by_group():
    binary = FRAME.assign(y=(FRAME["x1"] > FRAME["x1"].median()) * 1.0)
    results = fitted(binary, family=sm.families.Binomial(), fixed={"lambda": 0})
    assert results.penalty_table()["edf"].isna().all()
    assert "separate the response" in flat(results.summary())


@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.WOCRWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_aicc_near_its_pole(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(8, 5))
    y = X @ rng.normal(size=5) + 1e-8 * rng.normal(size=8)
    results = WOCR(y, X, penalty_groups={"a": [0, 1], "b": [2, 3]}).fit("aicc")
    assert results.penalty_table()["edf"].sum() == pytest.approx(results.edf, abs=1e-3)
    assert results.criterion_value <= WOCR(y, X).fit("aicc").criterion_value + 1e-6


@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.WOCRWarning")
@pytest.mark.parametrize("family", [None, sm.families.Gaussian()])
@pytest.mark.slow
def test_at_no_noise_the_end_of_the_search_gives_no_error_and_no_bound(family):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(30, 50))
    y = X @ (rng.normal(size=50) * np.repeat([1.0, 0.3], [3, 47]))
    results = fitted(as_frame(y, X), family=family, groups={"a": GROUPS["a"]})
    table = results.penalty_table()
    assert results.df_resid < 0.01 and results.tuning_status == "boundary"
    assert table["bse"].isna().all() and (table["lower"] == 0).all()
    assert "least with no noise" in flat(results.summary())
