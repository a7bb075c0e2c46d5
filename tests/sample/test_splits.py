"""The caller's folds, the one-SE rule and a fixed count, against refits by scikit-learn."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, PredefinedSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.support import ALL, as_frame, flat, orthonormal, simulate
from wocrstats import GLMWOCR, WOCR, compare
from wocrstats.exceptions import NotAvailableError, OptionError, WOCRError

N = 80
Y, X = simulate(N, 6, noise=3)
GROUPS = np.arange(N) // 7
FRAME = as_frame(Y, X)
SERIES = list(TimeSeriesSplit(4, gap=3, max_train_size=40).split(X))


def errors(make, splits):
    """Return each fold's squared errors."""
    fits = (make_pipeline(StandardScaler(), *make(len(a))).fit(X[a], Y[a]) for a, _ in splits)
    return [(Y[b] - fit.predict(X[b])) ** 2 for fit, (_, b) in zip(fits, splits, strict=True)]


def ridge_errors(penalty, splits):
    return errors(lambda n: [Ridge(penalty * n / (N - 1))], splits)


def pcr_errors(count, splits):
    return errors(lambda n: [PCA(count), LinearRegression()], splits)


def one_se_limit(folds):
    means, sizes = np.array([(fold.mean(), len(fold)) for fold in folds]).T
    mean = np.average(means, weights=sizes)
    return mean + np.sqrt(np.average((means - mean) ** 2, weights=sizes) / (len(folds) - 1))


@pytest.mark.parametrize(
    ("options", "splits"),
    [
        ({"cv_folds": TimeSeriesSplit(4, gap=3, max_train_size=40)}, SERIES),
        ({"cv_folds": SERIES}, SERIES),
        ({"cv_folds": GroupKFold(6), "cv_groups": GROUPS}, list(GroupKFold(6).split(X, Y, GROUPS))),
    ],
)
@pytest.mark.parametrize("kind", [WOCR, GLMWOCR])
@pytest.mark.slow
def test_the_criterion_pools_the_callers_folds(kind, options, splits):
    results = pickle.loads(pickle.dumps(kind(Y, X).fit(**options)))
    penalty = results.tuning_params["lambda"]
    values = [np.concatenate(ridge_errors(penalty * by, splits)).mean() for by in (0.9, 1, 1.1)]
    assert results.criterion_value == pytest.approx(values[1]) and np.argmin(values) == 1
    assert results.criterion_path()["criterion"].min() == pytest.approx(values[1])
    assert "folds that were specified" in flat(results.summary())


def test_groups_stay_whole_whatever_the_order_of_the_rows():
    data = FRAME.assign(firm=GROUPS)
    fits = [
        WOCR.from_formula("y ~ . - firm", rows).fit(cv_folds=4, cv_groups="firm")
        for rows in (data, data.sample(frac=1, random_state=0))
    ]
    assert fits[0].criterion_value == pytest.approx(fits[1].criterion_value)
    held_out = [set(GROUPS[test]) for _, test in fits[0]._fit.options.splits]
    assert len(held_out) == 4 and sorted(g for fold in held_out for g in fold) == list(range(12))


def test_positions_count_the_rows_that_were_dropped():
    data = FRAME.assign(y=FRAME["y"].mask(FRAME.index == 5))
    shifted = [tuple(rows[rows != 5] - (rows[rows != 5] > 5) for rows in pair) for pair in SERIES]
    found = WOCR.from_formula("y ~ .", data).fit(cv_folds=SERIES)
    expected = WOCR.from_formula("y ~ .", data.dropna()).fit(cv_folds=shifted)
    assert found.criterion_value == expected.criterion_value
    with pytest.raises(OptionError, match="loaded model"):
        pickle.loads(pickle.dumps(found.model)).fit(cv_folds=SERIES)


@pytest.mark.parametrize("kind", [WOCR, GLMWOCR])
@pytest.mark.slow
def test_one_se_takes_the_largest_penalty_within_the_limit(kind):
    best, simple = (kind(Y, X).fit(cv_folds=SERIES, one_se=rule) for rule in (False, True))
    limit = one_se_limit(ridge_errors(best.tuning_params["lambda"], SERIES))
    at_simple = np.concatenate(ridge_errors(simple.tuning_params["lambda"], SERIES)).mean()
    assert_allclose([at_simple, simple.criterion_value], limit, rtol=1e-6)
    assert simple.edf < best.edf and simple.tuning_status == "one-SE"
    assert_allclose(simple.bse, best.bse)
    with pytest.raises(NotAvailableError, match="one_se"):
        simple.tuning_conf_int()
    by_rows = [kind(Y, X).fit("loo", one_se=True).edf for kind in (WOCR, GLMWOCR)]
    assert by_rows[0] == pytest.approx(by_rows[1], rel=1e-4)


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.slow
def test_one_se_is_simpler_for_every_variant(variant):
    model = WOCR(Y, X, variant)
    best, simple = model.fit("cv"), model.fit(one_se=True)
    sizes = [r._fit.tuned.filters @ r._fit.spectrum.gamma**2 for r in (best, simple)]
    assert sizes[1] < sizes[0] and best.criterion_value < simple.criterion_value
    simple.remove_data()
    assert "within one standard error" in flat(pickle.loads(pickle.dumps(simple)).summary())


def test_one_se_on_noise_is_the_mean():
    noise = np.random.default_rng(3).normal(size=N)
    assert WOCR(noise, X).fit(one_se=True).tuning_params["lambda"] == np.inf


@pytest.mark.parametrize("count", [1, 4, 6])
def test_a_fixed_count_is_principal_components_regression(count):
    model = WOCR(Y, X, "PCR.d.c")
    theirs = make_pipeline(StandardScaler(), PCA(count), LinearRegression()).fit(X, Y)
    plain, by_folds = (model.fit(fixed={"k": count}, cv_folds=f) for f in (10, SERIES))
    for results in (plain, by_folds, model.fit(fixed={"c": plain.tuning_params["c"]})):
        assert_allclose(results.fittedvalues, theirs.predict(X))
        assert results.tuning_params["c"] == plain.tuning_params["c"]
    assert by_folds.criterion_value == pytest.approx(np.mean(pcr_errors(count, SERIES)))
    assert f"components {count} fixed" in flat(plain.summary())
    assert WOCR(Y, X, "PCR.gamma.c").fit(fixed={"k": count}).n_components == count
    counts = GLMWOCR(Y > 3, X, "PCR.d.c", sm.families.Binomial()).fit(fixed={"k": count})
    assert counts.n_components == count


@pytest.mark.parametrize("fixed", [{"k": 7}, {"k": -1}, {"k": 1.5}, {"k": 2, "c": 1}])
def test_a_count_that_cannot_be_kept(fixed):
    with pytest.raises(OptionError, match=r"'k'|at most 6"):
        WOCR(Y, X, "PCR.d.c").fit(fixed=fixed)


def test_compare_and_screening_take_the_folds():
    table = compare("y ~ .", FRAME, ["RR.d.lambda"], criterion="cv", cv=SERIES)
    folds = ridge_errors(0, SERIES)
    assert table.loc["OLS", "cv_mse"] == pytest.approx(np.mean(folds))
    assert table.loc["OLS", ["cv_mse", "cv_se"]].sum() == pytest.approx(one_se_limit(folds))
    assert table["lambda"].iloc[0] == WOCR(Y, X).fit(cv_folds=SERIES).tuning_params["lambda"]
    assert compare("y ~ .", FRAME, "PLS.k", cv_groups=GROUPS)["cv_mse"].notna().all()
    screened = WOCR(Y, X, screen=1).fit(cv_folds=SERIES, fixed={"lambda": 0})
    best = [np.abs(np.corrcoef(Y[a], X[a].T)[0, 1:]).argmax() for a, _ in SERIES]
    fitted = [
        np.polyval(np.polyfit(X[a, j], Y[a], 1), X[b, j]) - Y[b]
        for (a, b), j in zip(SERIES, best, strict=True)
    ]
    assert screened.criterion_value == pytest.approx(np.mean(np.square(fitted)))
    best, simple = (WOCR(Y, X, screen="cv").fit(cv_folds=SERIES, one_se=r) for r in (False, True))
    assert simple.edf < best.edf and (simple.params != 0).equals(best.params != 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv_folds": "5"}, "whole number"),
        ({"cv_folds": []}, "no folds"),
        ({"cv_folds": GROUPS}, "cv_groups"),
        ({"cv_folds": [(GROUPS > 2, GROUPS <= 2)]}, "flatnonzero"),
        ({"cv_folds": [(range(50), [80])]}, "0 to 79"),
        ({"cv_folds": [(range(50), [49, 50])]}, "also holds it out"),
        ({"cv_folds": [([0, 1], [2])]}, "at least 3"),
        ({"cv_folds": GroupKFold(3)}, "cv_groups"),
        ({"cv_folds": KFold}, "instance"),
        ({"cv_folds": KFold(3), "cv_groups": GROUPS}, "both sides"),
        ({"cv_folds": SERIES, "cv_groups": GROUPS}, "Leave out cv_groups"),
        ({"cv_groups": np.ones(N)}, "only one group"),
        ({"cv_groups": GROUPS[1:]}, "79 values"),
        ({"cv_groups": np.where(GROUPS, GROUPS, np.nan)}, "missing"),
        ({"cv_groups": GROUPS, "criterion": "gcv"}, "does not use"),
        ({"one_se": True, "criterion": "gcv"}, "held-out"),
        ({"one_se": True, "fixed": {"lambda": 1}}, "no tuning to move"),
        ({"one_se": "yes"}, "one_se"),
        ({"one_se": True, "cv_folds": SERIES[:1]}, "two folds"),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_bad_folds(options, message):
    with pytest.raises(WOCRError, match=message):
        WOCR(Y, X).fit(**options)


def test_a_count_cannot_part_tied_components():
    with pytest.raises(OptionError, match="Keep 0 or 3"):
        WOCR(Y, orthonormal(N, 3), "PCR.d.c").fit(fixed={"k": 2})


def test_a_splitter_gets_the_callers_own_labels():
    class Embargo:
        def split(self, X, y, groups):
            for start in (300, 400):
                yield np.flatnonzero(groups < start - 30), np.flatnonzero(groups >= start)

    days = np.arange(N) * 7
    found = WOCR(Y, X).fit(cv_folds=Embargo(), cv_groups=days)
    expected = WOCR(Y, X).fit(cv_folds=list(Embargo().split(X, Y, days)))
    assert found.criterion_value == pytest.approx(expected.criterion_value)


def test_a_fold_keeps_its_repeated_rows():
    draws = np.random.default_rng(0).integers(N, size=(5, N))
    folds = [(train, np.setdiff1d(np.arange(N), train)) for train in draws]
    errors = [Y[b] - Ridge(5).fit(X[a], Y[a]).predict(X[b]) for a, b in folds]
    found = WOCR(Y, X, standardize=False).fit(cv_folds=folds, fixed={"lambda": 5})
    assert found.criterion_value == pytest.approx(np.mean(np.concatenate(errors) ** 2))


def test_a_predefined_split_counts_the_rows_as_they_were_given():
    model, folds = WOCR(Y, X, weights=np.arange(N) != 3), PredefinedSplit(np.arange(N) % 5)
    found, expected = (model.fit(cv_folds=x) for x in (folds, list(folds.split())))
    assert found.criterion_value == expected.criterion_value


@pytest.mark.parametrize("options", [{}, {"cv_folds": LeaveOneOut()}, {"cv_groups": range(2000)}])
def test_too_many_folds_are_refused(options, monkeypatch):
    monkeypatch.setattr("wocrstats._sample.splits._MOST_POSITIONS", 2_500_000)
    with pytest.raises(OptionError, match="limit is 2,500,000 .*'loo'"):
        WOCR(*simulate(2000, 2)).fit("cv", **{"cv_folds": 2000} | options)
