"""The scikit-learn wrappers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.datasets import load_iris, load_wine
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold, cross_val_predict
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_estimator

from tests.support import TRIALS, as_frame, simulate, standardized
from wocrstats import GLMWOCR, WOCR
from wocrstats.exceptions import (
    DataWarning,
    NotAvailableError,
    OptionError,
)
from wocrstats.sklearn import WOCRClassifier, WOCRRegressor, named_results

COUNTS_OF_ROWS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "A weight does not add to the rows' count."
    for kind in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.gamma.c", "PLS.k"])
@pytest.mark.slow
def test_scikit_learns_own_checks(variant):
    checks = check_estimator(WOCRRegressor(variant), expected_failed_checks=COUNTS_OF_ROWS)
    outcomes = [check["status"] for check in checks]
    assert outcomes.count("passed") > 40 and "failed" not in outcomes


def test_a_pipeline_with_a_column_of_ones():
    y, X = simulate(p=3)
    pipeline = make_pipeline(PolynomialFeatures(2), WOCRRegressor()).fit(X, y)
    expected = WOCR(y, PolynomialFeatures(2, include_bias=False).fit_transform(X)).fit()
    assert_allclose(pipeline.predict(X), expected.fittedvalues)
    assert_allclose(pipeline[-1].coef_, np.append(0, expected.params[1:]))
    assert_allclose(pipeline[-1].results_.tuning_bse, expected.tuning_bse)


def test_a_grid_search_keeps_the_features_names():
    frame = as_frame(*simulate())
    search = GridSearchCV(
        WOCRRegressor(unpenalized=["x2"]), {"variant": ["RR.d.lambda", "PCR.d.c"]}, cv=3
    )
    best = search.fit(frame.drop(columns="y"), frame["y"]).best_estimator_
    assert list(best.results_.params.index[1:]) == list(frame.columns[:-1])
    assert best.results_.df_model == pytest.approx(best.results_.edf + 1)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.ConvergenceWarning")  # separated blobs
@pytest.mark.filterwarnings("ignore:The weights are not whole numbers")
@pytest.mark.slow
def test_scikit_learns_own_checks_of_a_classifier():
    classifier = WOCRClassifier(fixed={"lambda": 1.0})  # tuning would take most of the time
    checks = check_estimator(classifier, expected_failed_checks=COUNTS_OF_ROWS)
    outcomes = [check["status"] for check in checks]
    assert outcomes.count("passed") > 40 and "failed" not in outcomes


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("labels", [["yes", "no"], [-1, 1], [False, True], ["c", "a", "b"]])
def test_at_a_fixed_penalty_the_classifier_is_logistic_regression(labels, fit_intercept):
    y, X = simulate()
    y = np.array(labels)[y.argsort().argsort() * len(labels) // len(y)]
    ours = WOCRClassifier(fixed={"lambda": 4}, standardize=False, fit_intercept=fit_intercept)
    theirs = OneVsRestClassifier(
        LogisticRegression(C=1 / 4, fit_intercept=fit_intercept, solver="newton-cg", tol=1e-10)
    )
    ours, theirs = ours.fit(X, y), theirs.fit(X, y)
    assert_array_equal(ours.classes_, theirs.classes_)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert_allclose(ours.coef_, np.vstack([e.coef_ for e in theirs.estimators_]), atol=1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-5)
    assert np.isfinite(ours.predict_log_proba(1e6 * X)).all()


def test_the_classifier_is_tuned_as_the_glm_is():
    y, X = simulate()
    frame, high = as_frame(y, X).drop(columns="y"), y > np.median(y)
    found = WOCRClassifier(criterion="cv", unpenalized="x2", cv_folds=3, seed=5).fit(frame, high)
    expected = GLMWOCR(high, frame, family=sm.families.Binomial(), unpenalized="x2")
    expected = expected.fit("cv", cv_folds=3, seed=5)
    assert_allclose(found.results_.params, expected.params)
    assert_allclose(found.predict_proba(frame)[:, 1], expected.fittedvalues)


def test_a_separated_class_among_three_is_fitted():
    X, y = load_iris(return_X_y=True)
    found = WOCRClassifier().fit(X, y)
    assert len(found.results_) == 3 and found.score(X, y) > 0.94


def test_weights_targets_and_alpha_are_those_of_ridge():
    y, X = simulate()
    Y, weights = np.c_[y, X[:, 0] + y[::-1]], np.linspace(1, 3, len(y))
    ours = WOCRRegressor(standardize=False).fit(X, Y, sample_weight=weights)
    theirs = Ridge(ours.alpha_).fit(X, Y, sample_weight=weights)
    assert_allclose(ours.coef_, theirs.coef_, rtol=1e-7)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-7)
    assert ours.alpha_[0] != ours.alpha_[1] == pytest.approx(ours.fit(X, Y[:, 1], weights).alpha_)
    assert not hasattr(ours.set_params(variant="PLS.k").fit(X, y), "alpha_")


@pytest.mark.parametrize("estimator", [WOCRRegressor, WOCRClassifier])
@pytest.mark.slow
def test_a_sparse_pipeline_with_folds_by_group(estimator):
    y, X = simulate(p=2)
    levels, y, groups = (
        np.c_[X.round().clip(-2, 2), np.ones(120)],
        1.0 * (y > 3),
        np.arange(120) // 9,
    )
    fits = [
        make_pipeline(OneHotEncoder(sparse_output=kind), estimator(cv_folds=GroupKFold(3))).fit(
            levels, y, **{f"{estimator.__name__.lower()}__groups": groups}
        )
        for kind in (True, False)
    ]
    assert_allclose(*(fit[-1].coef_ for fit in fits), atol=1e-9)
    assert_allclose(*(fit.predict(levels) for fit in fits))
    assert "3 folds" in str(fits[0][-1].results_.summary())


@pytest.mark.parametrize(
    "options", [{"fit_intercept": False}, {"unpenalized": [1]}, {"unpenalized": ["const"]}]
)
def test_a_feature_called_const_is_a_feature(options):
    X = sm.add_constant(TRIALS[["x1", "x2"]])
    named = WOCRRegressor(fixed={"lambda": 50}, **options).fit(X, TRIALS["y"])
    options = {"unpenalized": [0]} if options.get("unpenalized") == ["const"] else options
    plain = WOCRRegressor(fixed={"lambda": 50}, **options).fit(X.to_numpy(), TRIALS["y"])
    assert_allclose([named.intercept_, *named.coef_], [plain.intercept_, *plain.coef_])


def test_a_sparse_matrix_keeps_its_precision():
    y, X = simulate(200, 3)
    X = np.c_[X, 0.3 * X[:, 0] + 0.7 * X[:, 1]].astype("float32")
    assert WOCRRegressor().fit(sparse.csr_array(X), y).results_.rank == 3


def test_an_option_that_picks_another_column_than_in_wocr_gets_a_warning():
    y, X = simulate(60, 4)
    for features, free in ((X, ["x1"]), (pd.DataFrame(X, columns=[1, 2, 3, 4]), [1])):
        with pytest.warns(DataWarning, match="feature at position 1"):
            found = WOCRRegressor(unpenalized=free).fit(features, y)
        assert found.results_.penalty_factors.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("as_table", [False, True])
def test_dask_data_stay_lazy_or_are_refused(as_table):
    import dask.array as da

    y, X = simulate(200, 3)
    X = np.c_[X, np.ones(200)]
    lazy, target = da.from_array(X, (50, 4)), da.from_array(y, 50)
    lazy = lazy.to_dask_dataframe(columns=list("abcd")) if as_table else lazy
    found, expected = WOCRRegressor().fit(lazy, target), WOCRRegressor().fit(X, y)
    assert_allclose(found.predict(lazy).compute(), expected.predict(X))
    for call in (lambda: found.results_.model.exog, lambda: WOCRClassifier().fit(lazy, y > 3)):
        with pytest.raises(NotAvailableError, match="Dask"):
            call()


def test_what_is_constant_gets_slopes_of_zero():
    (y, X), flat = simulate(60, 3), np.full((60, 2), 0.7)
    for features, target in ((X, flat[:, 0]), (flat, y), (X, np.c_[flat[:, 0], y])):
        found, expected = (x.fit(features, target) for x in (WOCRRegressor(), RidgeCV()))
        assert not np.atleast_2d(found.coef_)[0].any()
        assert_allclose(np.ravel(found.intercept_)[0], np.ravel(expected.intercept_)[0])
    assert_allclose(WOCRClassifier().fit(flat, y > 3).predict_proba(flat)[:, 1], np.mean(y > 3))


def test_a_class_too_rare_for_the_folds_is_named():
    y, X = simulate(60, 3)
    with pytest.raises(OptionError, match="The class 2 has 1 row"):
        WOCRClassifier(criterion="cv", cv_folds=3).fit(X, np.r_[2, y[1:] > 3])


def wine():
    X, y = load_wine(return_X_y=True)
    return standardized(X), y


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"multi_class": "multinomial", "fixed": {"lambda": 1.0}},
        {"variant": "PLS.k", "cv_folds": 2},
    ],
)
@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:The weights are not whole numbers")
@pytest.mark.slow
def test_scikit_learns_own_checks_of_joint_classifiers(options):
    checks = check_estimator(WOCRClassifier(**options), expected_failed_checks=COUNTS_OF_ROWS)
    assert [check["status"] for check in checks].count("passed") > 40


@pytest.mark.parametrize("multi_class", ["multinomial", "ovr"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3, 1: 1, 2: 0.5}])
@pytest.mark.filterwarnings("ignore:The weights are not whole numbers")
def test_a_weighted_classifier_is_logistic_regression(multi_class, class_weight):
    X, y = wine()
    X, y = (X, y) if multi_class == "multinomial" else (X[y < 2], y[y < 2])
    if isinstance(class_weight, dict):
        class_weight = {label: class_weight[label] for label in np.unique(y)}
    options, weights = {"class_weight": class_weight}, np.linspace(0.5, 2, len(y))
    ours = WOCRClassifier(fixed={"lambda": 4}, standardize=False, multi_class=multi_class)
    ours.set_params(**options).fit(X, y, weights)
    weights = weights * compute_sample_weight(
        None if class_weight == "balanced" else class_weight, y
    )
    if class_weight == "balanced":
        weights *= (np.bincount(y, weights).mean() / np.bincount(y, weights))[y]
    theirs = LogisticRegression(C=1 / 4, solver="newton-cg", tol=1e-10).fit(X, y, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=2e-5)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=2e-5)


@pytest.mark.slow
def test_a_softmax_is_tuned_to_the_least_held_out_log_loss():
    X, y = wine()
    X, folds = X[:, :5], list(StratifiedKFold(4).split(X, y))
    ours = WOCRClassifier(multi_class="multinomial", standardize=False, cv_folds=folds).fit(X, y)

    def loss(alpha):
        model = LogisticRegression(C=4 / 3 / alpha, max_iter=1000)
        return log_loss(y, cross_val_predict(model, X, y, cv=folds, method="predict_proba"))

    assert loss(ours.alpha_) < 1.003 * min(map(loss, np.geomspace(0.02, 20, 15)))
    assert ours.results_ is None and ours.coef_.shape == (3, 5)


def test_pls_da_is_a_discriminant_on_shared_pls_scores():
    X, y = wine()
    ours = WOCRClassifier("PLS.k", fixed={"k": 3}).fit(X, y)
    scores = (
        PLSRegression(3, scale=False, tol=1e-20, max_iter=9999).fit(X, np.eye(3)[y]).transform(X)
    )
    assert_allclose(np.abs(ours.transform(X)), np.abs(scores), atol=1e-6)
    means = np.array([scores[y == code].mean(axis=0) for code in range(3)])
    within = (scores - means[y]).T @ (scores - means[y]) / (len(y) - 3)
    densities = np.array([multivariate_normal(x, within).pdf(scores) for x in means]).T
    densities *= np.bincount(y)
    assert_allclose(ours.predict_proba(X), densities / densities.sum(1, keepdims=True), atol=1e-5)
    tuned = WOCRClassifier("PLS.k").fit(X[::2], y[::2])
    assert tuned.score(X[1::2], y[1::2]) > 0.93 and not hasattr(WOCRClassifier(), "transform")


@pytest.mark.parametrize(
    "options", [{"criterion": "reml"}, {"variant": "PCR.d.c"}, {"one_se": True}]
)
def test_a_softmax_refuses_what_it_would_ignore(options):
    with pytest.raises(OptionError, match="does not apply"):
        WOCRClassifier(multi_class="multinomial", **options).fit(*wine())


@pytest.mark.slow
def test_a_pickled_classifier_holds_no_rows():
    y, X = simulate(3000, 20)
    fitted = WOCRClassifier().fit(X, np.digitize(y, np.quantile(y, [0.3, 0.6])))
    loaded = pickle.loads(saved := pickle.dumps(fitted))
    assert len(saved) < X.nbytes / 2 and len(fitted.results_[0].resid_pearson) == 3000
    assert_array_equal(loaded.predict_proba(X), fitted.predict_proba(X))
    assert_allclose(loaded.results_[1].bse, fitted.results_[1].bse)


@pytest.mark.parametrize("shape", ["one", "several", "classes"])
def test_a_sparse_pipeline_names_its_features(shape):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.choice(list("abc"), (90, 2)), columns=["town", "shift"])
    y = (frame["town"] == "a").to_numpy() + rng.normal(size=90)
    y = {"one": y, "several": np.c_[y, y**2], "classes": y > 0.3}[shape]
    last = WOCRClassifier() if shape == "classes" else WOCRRegressor()
    results = named_results(make_pipeline(OneHotEncoder(drop="first"), last).fit(frame, y))
    assert list(results.params.index[1:]) == ["town_b", "town_c", "shift_b", "shift_c"]
    assert_allclose(results.params[1:].T.squeeze(), last.coef_.squeeze())
    assert "town_b" in str((results[0] if shape == "several" else results).summary())


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.slow
def test_weights_that_sum_to_one_are_not_one_row(classes):
    y, X = simulate()
    labels = pd.qcut(y, classes, labels=False)
    shares = WOCRClassifier().fit(X, labels, np.full(120, 1 / 120))
    assert_allclose(shares.coef_, WOCRClassifier().fit(X, labels).coef_, rtol=1e-6)


def test_pls_da_names_its_scores():
    frame = as_frame(*simulate()).rename(index=str)
    labels = frame.pop("y") > 3
    pipeline = make_pipeline(WOCRClassifier("PLS.k"), WOCRClassifier()).set_output(
        transform="pandas"
    )
    fitted = clone(pipeline).fit(frame, labels)
    scores = fitted[0].transform(frame)
    assert scores.index.equals(frame.index) and scores.columns[0] == "wocrclassifier0"
    assert list(named_results(fitted).params.index[1:]) == list(scores.columns)
    assert not hasattr(WOCRClassifier(), "set_output")


def test_a_multinomial_fit_to_constant_features_is_shrunk_entirely():
    model = WOCRClassifier(multi_class="multinomial").fit(np.zeros((30, 2)), np.arange(30) % 3)
    assert model.alpha_ == np.inf
