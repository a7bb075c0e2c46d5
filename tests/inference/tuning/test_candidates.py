"""The test for the candidates that cannot be told from the best, and the intervals made of it."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

from tests.support import ALL, as_frame, flat, real_data, simulate, spectrum, standardized
from wocrstats import GLMWOCR, WOCR, KernelWOCR
from wocrstats._fit.uncertainty import held_out
from wocrstats._inference.tuning.candidates import pvalues_of_best
from wocrstats._postfit.paths import confidence_set
from wocrstats._sample import fold_rows
from wocrstats.exceptions import NotAvailableError

Y, X = simulate(120, 12, noise=5)
LABELS = np.arange(120) // 4


def some_losses(seed, n=400, g=6):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, g)).cumsum(axis=1)) ** 2


def test_two_candidates_get_the_paired_t_test():
    losses = some_losses(0, 12, 2)
    losses[:, 1] += np.mean(losses[:, 0] - losses[:, 1]) + 0.08
    expected = stats.ttest_rel(losses[:, 1], losses[:, 0], alternative="greater").pvalue
    assert 0.01 < expected < 0.4
    assert_allclose(pvalues_of_best(losses), [1, expected], atol=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_it_is_the_multiplier_bootstrap_done_row_by_row(seed):
    losses, multipliers = some_losses(seed), np.random.default_rng(1).normal(size=(20_000, 400))
    found = pvalues_of_best(losses)
    for j in np.flatnonzero(found < 1):
        excess = losses[:, [j]] - np.delete(losses, j, axis=1)
        errors = excess.std(axis=0, ddof=1) * 20
        draws = multipliers @ (excess - excess.mean(axis=0)) / errors
        expected = np.mean(draws.max(axis=1) > np.max(excess.sum(axis=0) / errors))
        assert found[j] == pytest.approx(expected, abs=3 * np.sqrt(expected / 2000) + 0.002)


@pytest.mark.parametrize("units", [6, 200])
@pytest.mark.slow
def test_one_of_many_equal_candidates_stays_at_the_nominal_rate(units):
    rng = np.random.default_rng(0)
    stays = [pvalues_of_best(rng.normal(size=(units, 5)))[0] > 0.05 for _ in range(500)]
    assert 0.925 <= np.mean(stays) <= 0.975


@pytest.mark.parametrize("seed", range(5))
def test_no_order_unit_or_hopeless_candidate_changes_it(seed):
    losses, rng = some_losses(seed), np.random.default_rng(seed)
    expected = pvalues_of_best(losses)
    assert_allclose(pvalues_of_best(rng.permutation(losses) * 1e40), expected)
    assert_allclose(pvalues_of_best(np.c_[losses, losses[:, 0] * np.inf]), [*expected, 0])
    assert pvalues_of_best(losses[:, [0, 0]]).tolist() == [1, 1]


def test_a_larger_cluster_is_not_evidence_by_its_size():
    sizes = np.array([1.0, 50] * 5)
    assert pvalues_of_best(np.outer(sizes, [1, 1.1]), sizes)[1] < 1e-6


def counts_that_stay(losses, sizes=None):
    kept = np.flatnonzero(pvalues_of_best(losses, sizes) > 0.05)
    return [kept.min(), kept.max()]


@pytest.mark.parametrize(
    "splitter",
    [KFold(5), TimeSeriesSplit(4), ShuffleSplit(6, test_size=0.3, random_state=0), GroupKFold(5)],
)
@pytest.mark.slow
def test_the_interval_for_k_is_the_test_on_scikit_learns_errors(splitter):
    y, X = (part[:120] for part in real_data("meats"))
    groups = LABELS if isinstance(splitter, GroupKFold) else None
    losses, sizes = np.zeros((120, 16)), np.zeros(120)
    for train, test in splitter.split(X, y, groups):
        fits = (PLSRegression(k).fit(X[train], y[train]) for k in range(1, 16))
        predicted = [np.full(len(test), y[train].mean()), *(x.predict(X[test]) for x in fits)]
        losses[test] += np.transpose((y[test] - predicted) ** 2)
        sizes[test] += 1
    if groups is not None:
        losses, sizes = losses.reshape(30, 4, -1).sum(axis=1), np.full(30, 4.0)
    results = WOCR(y, X, "PLS.k").fit(cv_folds=splitter, cv_groups=groups, max_components=15)
    low, high = counts_that_stay(losses[sizes > 0], sizes[sizes > 0])
    assert results.random_x and results.tuning_conf_int().loc["k"].tolist() == [low, high]

    # The EDF's interval, and the plot, are of the same set.
    path, pieces = results.criterion_path(), confidence_set(results._fit, by_count=True)
    kept = pvalues_of_best(losses[sizes > 0], sizes[sizes > 0]) > 0.05
    assert_allclose(results.edf_conf_int(), path["edf"][kept].agg(["min", "max"]))
    assert [np.any((pieces[:, 0] < k) & (k < pieces[:, 1])) for k in range(16)] == list(kept)


def test_a_logistic_fits_losses_are_scikit_learns():
    binary, points = Y > 3, np.log([[0.3], [30.0]])
    model = GLMWOCR(binary, X, family=sm.families.Binomial(), standardize=False)
    fit = model.fit(cv_folds=KFold(4))._fit
    found = fit.held_out.row_losses(points, fit.sample.block("a test"))
    for train, test in KFold(4).split(X):
        for j, penalty in enumerate(np.exp(points[:, 0]) * 89 / 119, 1):
            peer = LogisticRegression(C=1 / penalty, tol=1e-10, max_iter=1000)
            logs = peer.fit(X[train], binary[train]).predict_log_proba(X[test])
            assert_allclose(found[test, j], -2 * logs[range(30), binary[test] * 1], rtol=1e-3)


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.parametrize("criterion", ["cv", "loo"])
@pytest.mark.slow
def test_the_rows_losses_add_up_to_the_criterion(variant, criterion):
    variant = variant if criterion == "cv" or ".d." in variant else "RR.d.lambda"
    model = WOCR(Y, X, variant, weights=np.linspace(1, 3, 120), unpenalized=[2])
    fit = model.fit(criterion)._fit
    objective = fit.objective.at_setting(fit.tuned.setting)
    count, total = objective.row_losses(fit.tuned.theta[None], fit.sample.block("a test")).sum(0)
    assert total / count == pytest.approx(fit.tuned.value)


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
@pytest.mark.slow
def test_the_error_under_cv_is_near_the_jackknifes(family):
    y, folds = np.round(np.exp(Y / 8)) if family else Y, np.arange(120) % 5

    def fit(rows, **options):
        model = GLMWOCR(y[rows], X[rows], family=family) if family else WOCR(y[rows], X[rows])
        masks = [folds[rows] == k for k in range(5)]
        pairs = [(np.flatnonzero(~x), np.flatnonzero(x)) for x in masks]
        return model.fit(cv_folds=pairs, **options)

    results = fit(slice(None))
    near = {"lambda": results.tuning_params["lambda"] * np.array([0.5, 2])}  # a shorter search
    logs = np.log([fit(np.arange(120) != i, bounds=near).tuning_params for i in range(120)])
    assert results.tuning_bse_log["lambda"] == pytest.approx(np.sqrt(119) * logs.std(), rel=0.2)


def test_the_count_by_bic_is_the_test_on_refits_without_each_cluster():
    def log_mean_squares(rows):
        _, gamma, rss0 = spectrum(Y[rows], X[rows])
        sse = rss0 + np.append(np.cumsum(gamma[::-1] ** 2)[::-1], 0)
        return 120 * np.log(sse / (rows.sum() - 1 - np.arange(13)))

    curves = np.array([log_mean_squares(label != LABELS) for label in range(30)])
    results = WOCR(Y, X, "PCR.d.c").fit("bic", cov_type="cluster", cov_kwds={"groups": LABELS})
    bic = results.criterion_path().sort_values("edf")["criterion"].to_numpy()
    losses = bic / 30 + (curves - curves.mean(axis=0)) * 29 / 30
    assert results.random_x and results.edf_conf_int().tolist() == counts_that_stay(losses)


def test_groups_are_deleted_from_cross_products_or_not_at_all(monkeypatch):
    y, X = simulate(10_000, 20, noise=30)
    by_rows = WOCR.from_formula("y ~ .", dd.from_pandas(as_frame(y, X), 3), "PCR.d.c").fit()
    results = WOCR(y, X, "PCR.d.c").fit()
    monkeypatch.setattr(type(results._fit.sample), "decompose", None)
    assert results.random_x and results.edf_conf_int().equals(by_rows.edf_conf_int())
    monkeypatch.setattr(held_out, "_MOST_WORK", 1e5)
    slow = results.model.fit()
    assert not slow.random_x and "would be slow" in flat(slow.summary())
    with pytest.raises(NotAvailableError, match="would be slow"):
        results.model.fit(random_x=True)


def test_huge_data_take_their_folds_as_the_units(monkeypatch):
    y, X = simulate(10_000, 20, noise=30)
    by_rows = WOCR(y, X).fit("cv")
    monkeypatch.setattr(fold_rows, "_HUGE_CELLS", 0)
    by_folds = WOCR(y, X).fit("cv")
    assert by_folds._fit.objective.rows.are_stand_ins
    assert_allclose(by_folds.tuning_bse, by_rows.tuning_bse, rtol=1e-4)
    assert 0.7 < np.ptp(by_folds.edf_conf_int()) / np.ptp(by_rows.edf_conf_int()) < 2


def test_copies_of_the_rows_add_no_evidence_once_they_are_clustered():
    def fit(copies, **options):
        rows = np.arange(120).repeat(copies)
        pairs = [(np.flatnonzero(rows % 5 != k), np.flatnonzero(rows % 5 == k)) for k in range(5)]
        model = WOCR(Y[rows], standardized(X)[rows], "PLS.k", standardize=False)
        return model.fit(cv_folds=pairs, **options).tuning_conf_int().loc["k"].tolist()

    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120).repeat(9)}}
    assert fit(9, **clustered) == fit(1) != fit(9)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (WOCR(*simulate(30, 50)), {"criterion": "loo"}),
        (WOCR(*simulate(30, 50)), {"cv_groups": np.arange(30) // 2}),
        (WOCR(*simulate(30, 50)), {"criterion": "cv", "cov_type": "HC3"}),
        (WOCR(Y, X), {"criterion": "cv", "cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
        (WOCR(Y, X, "PCR.d.c"), {"criterion": "loo"}),
        (WOCR(Y, X, "PCR.d.c"), {"criterion": "cv", "fixed": {"a": 2}}),
        (WOCR(Y, X, "PCR.d.c"), {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
        (WOCR(Y, X, "CR.alpha.k"), {"criterion": "cv", "fixed": {"k": 2}}),
        (WOCR(Y, X, "PLS.a.c"), {"criterion": "cv"}),
        (GLMWOCR(Y > 3, X[:, :4], "PCR.d.c", sm.families.Binomial()), {"criterion": "cv"}),
        (GLMWOCR(Y > 3, X, family=sm.families.Binomial()), {"cv_groups": LABELS, "cv_folds": 3}),
    ],
)
@pytest.mark.slow
def test_it_is_reported_and_survives_saving_without_the_rows(model, options):
    results = model.fit(random_x=True, **options)
    summary, wide, narrow = str(results.summary()), *map(results.edf_conf_int, (0.05, 0.3))
    assert "cannot be told from the best" in flat(summary)
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.random_x and str(loaded.summary()) == summary
    assert wide["lower"] <= narrow["lower"] <= loaded.edf <= narrow["upper"] <= wide["upper"]


def test_the_linear_kernels_set_is_ridges():
    kernel, ridge = (
        x.fit("cv") for x in (KernelWOCR(Y, X, kernel=lambda a, b: a @ b.T), WOCR(Y, X))
    )
    assert_allclose(kernel.tuning_conf_int(), ridge.tuning_conf_int(), rtol=1e-3)
    assert_allclose(kernel.tuning_bse, ridge.tuning_bse, rtol=1e-3)
